"""The features ``U = K_nm L^-T`` of the low-rank part ``U U' = K_nm K_mm^-1 K_mn``."""

from typing import Any, NamedTuple

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .._autograd import Function, twin_gradients
from ..kernels import Covariance
from .products import gram, lower_product, square_product, triangular_product
from .recompute import cross_covariance

# Shares of the variance added to the diagonal of K_mm, tried in turn. The first is too small to show in a
# likelihood, and is enough for coinciding inducing points and for the smoothest kernels.
_JITTERS = {torch.float64: (1e-11, 1e-9, 1e-7), torch.float32: (1e-5, 1e-4, 1e-3)}


def inverse_root(factor: Tensor) -> Tensor:
    """``C^-T``, a root of the covariance whose precision is ``C C'``."""
    eye = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor.mT, eye, upper=True)


class _FactorChange(Function):
    """``chol(I + S) - I`` for a symmetric ``S`` whose value is zero."""

    @staticmethod
    def forward(ctx: Any, shift: Tensor) -> Tensor:
        ctx.save_for_backward(shift)
        return torch.zeros_like(shift)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor | None:
        eye = torch.eye(len(grad), dtype=grad.dtype, device=grad.device)
        if torch.is_grad_enabled():
            return twin_gradients(lambda shift: torch.linalg.cholesky(eye + shift), ctx.saved_tensors, grad)[
                0
            ]
        return grad.tril() * (1 - eye / 2)


class _Whiten(Function):
    """``cross inverse' (I + change)^-T`` for a lower triangular ``change`` whose value is zero."""

    @staticmethod
    def forward(ctx: Any, cross: Tensor, inverse: Tensor, change: Tensor) -> Tensor:
        features = triangular_product(cross, inverse.mT, upper=True)
        ctx.save_for_backward(features, inverse, change)
        return features

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, Tensor | None]:
        features, inverse, change = ctx.saved_tensors
        if torch.is_grad_enabled():
            factor = change + torch.eye(len(change), dtype=change.dtype, device=change.device)
            solved = torch.linalg.solve_triangular(factor, grad, upper=False, left=False)
            return solved @ inverse, None, -(solved.mT @ features).tril()
        by_cross = triangular_product(grad, inverse, upper=False)
        return by_cross, None, -lower_product(grad, features) if ctx.needs_input_grad[2] else None


class InducingBasis(NamedTuple):
    """``M`` inducing points with ``K_mm = L L'``."""

    points: Tensor  # [M, D]
    inverse: Tensor  # [M, M]: L^-1, without a gradient
    change: Tensor  # [M, M]: zero, but with the derivatives of L^-1 dL, so that chunks need no M^3 work

    @classmethod
    def at(cls, covariance: Covariance, points: Tensor) -> "InducingBasis":
        """Factor the covariance of the inducing points."""
        points = points.to(covariance.dtype, copy=True)
        matrix = cross_covariance(covariance, points, points)
        eye = torch.eye(len(points), dtype=matrix.dtype, device=matrix.device)
        for jitter in _JITTERS[covariance.dtype]:
            factor, failed = torch.linalg.cholesky_ex(matrix.detach() * (1 + jitter * eye))
            if not failed:
                break
        else:
            raise NotPSDError(
                "The covariance of the inducing points is not positive definite. Check that the kernel is "
                "valid and its parameters finite."
            )
        inverse, change = torch.linalg.solve_triangular(factor, eye, upper=False), torch.zeros_like(eye)
        if matrix.requires_grad:
            shift = inverse @ ((matrix - matrix.detach()) * (1 + jitter * eye)) @ inverse.mT
            change = _FactorChange.apply(shift)
        return cls(points, inverse, change)

    def frozen(self) -> "InducingBasis":
        """A copy that passes no gradient on."""
        return InducingBasis(*(tensor.detach() for tensor in self))

    def features(self, covariance: Covariance, x: Tensor) -> Tensor:
        """``[n, M]`` for ``[n, D]`` points."""
        return _Whiten.apply(cross_covariance(covariance, x, self.points), self.inverse, self.change)


def _plain_moments(left: Tensor, right: Tensor, variances: Tensor) -> Tensor:
    both = torch.cat([left, right], 1)
    return both.mT @ (both / variances.unsqueeze(1))


class _Moments(Function):
    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor, variances: Tensor, hollow: bool) -> Tensor:
        ctx.save_for_backward(left, right, variances)
        if hollow:
            return left.new_zeros(()).expand(2 * [left.size(1) + right.size(1)])
        scales = variances.rsqrt()
        weighted = (right / variances.unsqueeze(1)).mT
        mixed = weighted @ left
        return torch.cat(
            [torch.cat([gram(left, scales), mixed.mT], 1), torch.cat([mixed, weighted @ right], 1)]
        )

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return *twin_gradients(_plain_moments, ctx.saved_tensors, grad), None
        left, right, variances = ctx.saved_tensors
        symmetric, split, precisions = grad + grad.mT, left.size(1), variances.reciprocal().unsqueeze(1)
        by_left = square_product(left, symmetric[:split, :split]).addmm_(right, symmetric[split:, :split])
        by_right = (left @ symmetric[:split, split:]).addmm_(right, symmetric[split:, split:])
        by_left, by_right = by_left.mul_(precisions), by_right.mul_(precisions)
        along = (by_left.unsqueeze(1) @ left.unsqueeze(2)).flatten() + (by_right * right).sum(1)
        return by_left, by_right, -0.5 * along / variances, None


def moments(left: Tensor, right: Tensor, variances: Tensor, hollow: bool = False) -> Tensor:
    """``Y' D^-1 Y`` for ``Y = (left, right)`` and ``[n]`` variances. If ``hollow``, only its gradient."""
    return _Moments.apply(left, right, variances, hollow)
