"""Training rows with their neighbours, ready for an evaluation."""

from typing import NamedTuple

from torch import Tensor

from ..kernels import Covariance
from ..neighbors.patterns import Graph
from ..operators.factors import vecchia_factors
from ..operators.sparse import multiply
from .conditioning import Conditioning
from .plan import Plan


class Arranged(NamedTuple):
    """A training set in the order of conditioning, or the points that some of its rows need."""

    x: Tensor  # [N, D]
    noise: Tensor  # [1] or [N]
    conditioning: Conditioning
    plan: Plan
    moved: bool  # whether `x` has changed since the plan was made

    def graph(self) -> Graph:
        """Who conditions on whom, with repeated blocks shared."""
        return self.conditioning.graph(self.x, self.noise, self.moved)

    def errors(self, covariance: Covariance, values: Tensor) -> tuple[Tensor, Tensor]:
        """The ``[r, k]`` errors in predicting the rows from ``[N, k]`` values, and their variances."""
        graph = self.graph()
        weights, variances = vecchia_factors(covariance, self.x, self.noise, graph)
        return multiply(weights, graph, values), graph.per_row(variances)
