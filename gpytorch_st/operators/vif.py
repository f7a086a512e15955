"""Low rank plus Vecchia on what is left. With no neighbours this is FITC."""

import torch
from torch import Tensor

from ..kernels import working_dtype
from ..neighbors.patterns import Graph
from .stacked import SingleLinearOperator
from .vecchia import Ordering, VecchiaLinearOperator


class VIFLinearOperator(SingleLinearOperator):
    """``K = U U' + R R'``, where ``R R'`` is a `VecchiaLinearOperator` with the remaining arguments.

    With ``G = R^-1 U`` and ``I + G'G = C C'``, the square root is ``R (I + G (I + C)^-1 G')``, and the
    inverse of its second factor is ``I - G (I + C)^-T C^-1 G'``. Both stay well defined however singular
    ``G`` is.

    Args:
        features: ``[n, M]``: ``U``, in the user's row order.
    """

    def __init__(
        self, features: Tensor, weights: Tensor, variances: Tensor, *, graph: Graph, ordering: Ordering
    ) -> None:
        super().__init__(features, weights, variances, graph=graph, ordering=ordering)
        self.features = features
        self.residual = VecchiaLinearOperator(weights, variances, graph=graph, ordering=ordering)
        self._constant: tuple[Tensor, Tensor] | None = None

    def _size(self) -> torch.Size:
        return self.residual.shape

    def _whitened(self) -> tuple[Tensor, Tensor]:
        """``G`` and ``C``. They are kept only without a graph, which a backward pass would free."""
        tracked = torch.is_grad_enabled() and self.requires_grad
        if self._constant is not None and not tracked:
            return self._constant
        g = self.residual.transform(self.features, inverse=True)
        inner = g.mT @ g + torch.eye(g.size(1), dtype=g.dtype, device=g.device)
        result = g, torch.linalg.cholesky(inner)
        self._constant = None if tracked else result
        return result

    def _mix(self, rhs: Tensor, inverse: bool, transposed: bool) -> Tensor:
        g, c = self._whitened()
        shifted, inner = c + torch.eye(len(c), dtype=c.dtype, device=c.device), g.mT @ rhs
        steps = [(c, False), (shifted.mT, True)] if inverse else [(shifted, False)]
        for matrix, upper in reversed(steps) if transposed else steps:
            inner = torch.linalg.solve_triangular(
                matrix.mT if transposed else matrix, inner, upper=upper != transposed
            )
        return torch.addmm(rhs, g, inner, alpha=-1 if inverse else 1)

    def _transform(self, rhs: Tensor, inverse: bool, transposed: bool) -> Tensor:
        if inverse == transposed:
            return self.residual.transform(self._mix(rhs, inverse, transposed), inverse, transposed)
        return self._mix(self.residual.transform(rhs, inverse, transposed), inverse, transposed)

    def _matmul(self, rhs: Tensor) -> Tensor:
        features = self.features.to(working_dtype(rhs.device))
        return self.residual._matmul(rhs) + (features @ (features.mT @ rhs.to(features.dtype))).to(rhs.dtype)

    def _log_determinant(self) -> Tensor:
        return self.residual._log_determinant() + 2 * self._whitened()[1].diagonal().log().sum()


class FITCLinearOperator(VIFLinearOperator):
    """``K = U U' + D``: a `VIFLinearOperator` whose graph has no neighbours."""

    def _diagonal(self) -> Tensor:
        residual = self.residual
        return self.features.square().sum(1) + residual.ordering.unsort(residual.variances)
