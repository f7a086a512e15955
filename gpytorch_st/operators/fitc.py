"""FITC's sums over a span of rows, with a backward pass in one step and, where that is safe, in float32.

Two thirds of FITC's multiplications are in the backward pass. An optimiser needs its objective to many digits
but its gradient to only a few, so `fit` turns on `float32_gradients`, and then `StreamedVIF` comes here.
"""

from typing import Any

import torch
from torch import Tensor

from .._autograd import Function
from ..kernels import Covariance
from .factors import floor_noise
from .lowrank import InducingBasis, moment_gradients, moments
from .precision import gradient_dtype, narrowed
from .products import lower_product, triangular_product
from .recompute import cross_covariance


class _SpanSums(Function):
    @staticmethod
    def forward(
        ctx: Any,
        cross: Tensor,
        change: Tensor,
        diagonal: Tensor,
        noise: Tensor,
        rhs: Tensor,
        inverse: Tensor,
        gradient_only: bool,
    ) -> tuple[Tensor, Tensor]:
        features = triangular_product(cross, inverse.mT, upper=True, overwrite=True)
        variances = (diagonal - torch.linalg.vector_norm(features, dim=1).square()).clamp_min(0) + noise
        ctx.save_for_backward(
            narrowed(features, gradient_dtype(diagonal, variances, inverse)), rhs, variances, inverse
        )
        return moments(features, rhs, variances, gradient_only), variances.log().sum(0, keepdim=True)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, grad_log: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError("Second derivatives need float32_gradients to be off.")
        features, rhs, variances, inverse = ctx.saved_tensors
        grad_features, grad_rhs, grad_variances = moment_gradients(features, rhs, variances, grad)
        grad_variances += grad_log / variances
        # The variances are the diagonal plus the noise, less the squares of the features.
        grad_features.addcmul_(features, grad_variances.to(features.dtype).unsqueeze(1), value=-2)
        grad_features = narrowed(grad_features, features.dtype)
        grad_change, inverse = -lower_product(grad_features, features), narrowed(inverse, features.dtype)
        grad_cross = triangular_product(grad_features, inverse, upper=False, overwrite=True)
        return grad_cross.to(grad), grad_change.to(grad), grad_variances, grad_variances, grad_rhs, None, None


def span_sums(
    covariance: Covariance, basis: InducingBasis, x: Tensor, noise: Tensor, rhs: Tensor, gradient_only: bool
) -> tuple[Tensor, Tensor]:
    """Return the `moments` of the features and ``rhs [r, k]``, and ``log det D``, for ``[r, D]`` points."""
    cross, noise = cross_covariance(covariance, x, basis.points), floor_noise(covariance, x, noise)
    inputs = cross, basis.change, covariance.diagonal(x), noise.expand(len(x)), rhs
    return _SpanSums.apply(*inputs, basis.inverse, gradient_only)
