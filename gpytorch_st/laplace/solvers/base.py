"""The posterior precision ``H = B' D^-1 B + W`` of a latent Vecchia process, and its solvers' interface."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from torch import Tensor

from ...graph.conditioning import Graph
from ...operators.vecchia import multiply


class NotConvergedError(RuntimeError):
    """An iterative method stopped before it reached its tolerance."""


@dataclass(frozen=True)
class Precision:
    """``H``, in the order of conditioning. Nothing here is differentiated."""

    weights: Tensor  # [P, m]
    variances: Tensor  # [n]: D
    graph: Graph
    curvature: Tensor  # [n]: W

    def prior(self, x: Tensor) -> Tensor:
        """``B' D^-1 B x`` for ``[n, k]``."""
        errors = multiply(self.weights, self.graph, x) / self.variances.unsqueeze(1)
        return multiply(self.weights, self.graph, errors, transposed=True)


class SelectedInverse(NamedTuple):
    """The parts of ``S = H^-1`` that the gradient of ``log det H`` needs."""

    diagonal: Tensor  # [n]: of S
    errors: Tensor  # [n]: the diagonal of B S B'
    crossed: Tensor  # [P, m]: D^-1 B S at the neighbours, summed over the rows that share a pattern


class Solver(Protocol):
    """A way to work with one `Precision`. Costly parts are computed on first use and kept."""

    exact: bool

    def solve(self, rhs: Tensor, tolerance: float) -> Tensor:
        """``H^-1 rhs`` for ``[n, k]``, to at least the given relative accuracy."""

    def log_determinant(self) -> Tensor:
        """``log det H``."""

    def selected(self) -> SelectedInverse:
        """Exact, or unbiased."""


class DiagonalSolver:
    """For a graph without neighbours."""

    exact = True

    def __init__(self, precision: Precision) -> None:
        self._weights = precision.weights
        self._inverse = precision.variances / (1 + precision.variances * precision.curvature)

    def solve(self, rhs: Tensor, tolerance: float) -> Tensor:
        return rhs * self._inverse.unsqueeze(1)

    def log_determinant(self) -> Tensor:
        return -self._inverse.log().sum()

    def selected(self) -> SelectedInverse:
        return SelectedInverse(self._inverse, self._inverse, self._weights.new_zeros(self._weights.shape))
