"""The features ``U = K_nm L^-T`` of the low-rank part ``U U' = K_nm K_mm^-1 K_mn``."""

from typing import Any, NamedTuple

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..kernels import Covariance
from .cross import cross_covariance

# Shares of the variance added to the diagonal of K_mm, tried in turn. The first is too small to show in a
# likelihood, and is enough for coinciding inducing points and for the smoothest kernels.
_JITTERS = {torch.float64: (1e-11, 1e-9, 1e-7), torch.float32: (1e-5, 1e-4, 1e-3)}


def _panels(size: int, device: torch.device) -> list[slice]:
    """Cutting a product into panels skips most of a triangle's zeros, for which torch has no routine."""
    width = 128 if device.type == "cpu" else max(size, 1)
    return [slice(start, min(start + width, size)) for start in range(0, size, width)]


def lower_product(left: Tensor, right: Tensor) -> Tensor:
    """The lower triangle of ``left' right``, for two ``[n, M]`` matrices."""
    out = left.new_zeros(left.size(1), left.size(1))
    for panel in _panels(len(out), out.device):
        out[panel, : panel.stop] = left[:, panel].mT @ right[:, : panel.stop]
    return out.tril_()


def gram(matrix: Tensor) -> Tensor:
    """``matrix' matrix``. Not differentiable."""
    lower = lower_product(matrix, matrix)
    return lower + lower.tril(-1).mT


class _Whiten(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, cross: Tensor, inverse: Tensor, change: Tensor) -> Tensor:
        features = torch.empty_like(cross)
        for panel in _panels(len(inverse), cross.device):
            torch.mm(cross[:, : panel.stop], inverse[panel, : panel.stop].mT, out=features[:, panel])
        ctx.save_for_backward(features, inverse)
        return features

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, Tensor | None]:
        features, inverse = ctx.saved_tensors
        by_cross = torch.empty_like(features)
        for panel in _panels(len(inverse), grad.device):
            torch.mm(grad[:, panel.start :], inverse[panel.start :, panel], out=by_cross[:, panel])
        return by_cross, None, -lower_product(grad, features) if ctx.needs_input_grad[2] else None


class Basis(NamedTuple):
    """``M`` inducing points with ``K_mm = L L'``."""

    points: Tensor  # [M, D]
    inverse: Tensor  # [M, M]: L^-1, without a gradient
    change: Tensor  # [M, M]: zero, but with the derivative of L^-1 dL, so that chunks need no M^3 work

    @classmethod
    def at(cls, covariance: Covariance, points: Tensor) -> "Basis":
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
            change = (inverse @ ((matrix - matrix.detach()) * (1 + jitter * eye)) @ inverse.mT).tril() * (
                1 - eye / 2
            )
        return cls(points, inverse, change)

    def frozen(self) -> "Basis":
        """A copy that passes no gradient on."""
        return Basis(*(tensor.detach() for tensor in self))

    def features(self, covariance: Covariance, x: Tensor) -> Tensor:
        """``[n, M]`` for ``[n, D]`` points."""
        return _Whiten.apply(cross_covariance(covariance, x, self.points), self.inverse, self.change)


class _Moments(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor, variances: Tensor, hollow: bool) -> Tensor:
        ctx.save_for_backward(left, right, variances)
        split, size = left.size(1), left.size(1) + right.size(1)
        if hollow:
            return left.new_zeros(()).expand(size, size)
        scale, scaled = variances.rsqrt().unsqueeze(1), left.new_empty(len(left), size)
        torch.mul(left, scale, out=scaled[:, :split])
        torch.mul(right, scale, out=scaled[:, split:])
        return gram(scaled)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        left, right, variances = ctx.saved_tensors
        symmetric, split, precisions = grad + grad.mT, left.size(1), variances.reciprocal().unsqueeze(1)
        by_left, by_right = (
            (left @ columns[:split]).addmm_(right, columns[split:]).mul_(precisions)
            for columns in (symmetric[:, :split], symmetric[:, split:])
        )
        along = (by_left.unsqueeze(1) @ left.unsqueeze(2)).flatten() + (by_right * right).sum(1)
        return by_left, by_right, -0.5 * along / variances, None


def moments(left: Tensor, right: Tensor, variances: Tensor, hollow: bool = False) -> Tensor:
    """``Y' D^-1 Y`` for ``Y = (left, right)`` and ``[n]`` variances. If ``hollow``, only its gradient."""
    return _Moments.apply(left, right, variances, hollow)
