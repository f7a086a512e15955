"""The covariance that Vecchia's factors imply."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..kernels import working_dtype
from ..neighbors.patterns import Graph
from .sparse import multiply
from .stacked import SingleLinearOperator


@dataclass(frozen=True, eq=False)
class Ordering:
    """A permutation. It is no argument of an operator as a tensor, because ``.to`` would make it float."""

    order: Tensor  # [n]: the user's row at each position

    @cached_property
    def positions(self) -> Tensor:
        """``[n]``: the position of each of the user's rows."""
        return torch.empty_like(self.order).scatter_(
            0, self.order, torch.arange(len(self.order), device=self.order.device)
        )

    def sort(self, values: Tensor) -> Tensor:
        """Rows from the user's order to Vecchia's."""
        return values.index_select(0, self.order.to(values.device))

    def unsort(self, values: Tensor) -> Tensor:
        """Rows from Vecchia's order to the user's."""
        return values.index_select(0, self.positions.to(values.device))


class VecchiaLinearOperator(SingleLinearOperator):
    """``K = B^-1 D B^-T`` with ``B = I - A``, in the user's row order. Every operation is linear in ``n``.

    Args:
        weights: ``[P, m]``: the rows of ``A``, one for each block of the graph.
        variances: ``[P]``: the diagonal of ``D``, likewise.
        graph: The neighbours, as positions in the ordering.
        ordering: The order in which the rows are conditioned.
    """

    def __init__(self, weights: Tensor, variances: Tensor, *, graph: Graph, ordering: Ordering) -> None:
        super().__init__(weights, variances, graph=graph, ordering=ordering)
        self.weights, self.variances, self.graph, self.ordering = weights, variances, graph, ordering

    def _size(self) -> torch.Size:
        return torch.Size([self.graph.points] * 2)

    def _transform(self, rhs: Tensor, inverse: bool, transposed: bool) -> Tensor:
        weights, graph = self.weights.to(rhs.dtype), self.graph.on(rhs.device)
        scale = graph.per_row(self.variances.to(rhs.dtype) ** (-0.5 if inverse else 0.5)).unsqueeze(1)
        if inverse == transposed:
            return self.ordering.unsort(
                multiply(weights, graph, scale * rhs, inverse=not inverse, transposed=transposed)
            )
        return scale * multiply(
            weights, graph, self.ordering.sort(rhs), inverse=not inverse, transposed=transposed
        )

    def _log_determinant(self) -> Tensor:
        return self.graph.on(self.device).per_row(self.variances.to(working_dtype(self.device)).log()).sum()
