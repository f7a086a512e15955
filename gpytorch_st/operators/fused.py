"""FITC's and VIF's sums over a span of rows, with a backward pass in one step and, where safe, in float32.

Two thirds of their multiplications are in the backward pass. An optimiser needs its objective to many digits
but its gradient to only a few, so `fit` turns on `float32_gradients`, and then `StreamedVIF` comes here.
"""

from typing import Any

import torch
from torch import Tensor

from .._autograd import Function
from ..graph.conditioning import Graph
from ..kernels import Covariance
from .backend import converted
from .factors import floor_noise
from .lowrank import InducingBasis, moment_gradients, moments
from .precision import gradient_dtype, narrowed
from .products import lower_product, triangular_product
from .recompute import cross_covariance
from .residual import ResidualBlocks, residual_blocks
from .vecchia import multiply, outer


def span_sums(
    covariance: Covariance,
    basis: InducingBasis,
    graph: Graph,
    x: Tensor,
    noise: Tensor,
    rhs: Tensor,
    gradient_only: bool,
) -> tuple[Tensor, Tensor]:
    """Return the `moments` of ``B U`` and ``B rhs``, and ``log det D``.

    ``x [N, D]``, the noise and ``rhs [N, k]`` are given at the points of the span's graph.
    """
    low_rank = cross_covariance(covariance, x, basis.points), basis.change, basis.inverse
    inputs = gradient_only, *low_rank, covariance.diagonal(x), rhs
    if not graph.neighbors.size(1):
        return _FITCSums.apply(*inputs, floor_noise(covariance, x, noise).expand(len(x)))
    blocks, noise, values = residual_blocks(covariance, x, noise, graph)
    return _VIFSums.apply(*inputs, graph, blocks, noise, *values)


def _refuse_second_derivatives() -> None:
    # `first_order_only` would keep the float64 ``K_nm`` of every span in memory.
    if torch.is_grad_enabled():
        raise NotImplementedError("Second derivatives need float32_gradients to be off.")


def _basis_gradients(features: Tensor, inverse: Tensor, grad: Tensor) -> tuple[Tensor, Tensor]:
    """Return the gradients of ``K_nm`` and of `InducingBasis.change`, and overwrite that of the features."""
    grad = narrowed(grad, features.dtype)
    grad_change = -lower_product(grad, features)
    grad_cross = triangular_product(grad, narrowed(inverse, features.dtype), upper=False, overwrite=True)
    return converted(grad_cross, inverse.dtype), grad_change.to(inverse)


class _FITCSums(Function):
    @staticmethod
    def forward(ctx: Any, gradient_only: bool, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        cross, _, inverse, diagonal, rhs, noise = inputs
        features = triangular_product(cross, inverse.mT, upper=True, overwrite=True)
        variances = (diagonal - torch.linalg.vector_norm(features, dim=1).square()).clamp_min(0) + noise
        dtype = gradient_dtype(diagonal, variances, inverse)
        ctx.save_for_backward(narrowed(features, dtype), rhs, variances, inverse)
        return moments(features, rhs, variances, gradient_only), variances.log().sum(0, keepdim=True)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, grad_log: Tensor) -> tuple[Tensor | None, ...]:
        _refuse_second_derivatives()
        features, rhs, variances, inverse = ctx.saved_tensors
        grad_features, grad_rhs, grad_variances = moment_gradients(features, rhs, variances, grad)
        grad_variances += grad_log / variances
        # The variances are the diagonal plus the noise, less the squares of the features.
        grad_features.addcmul_(features, grad_variances.to(features.dtype).unsqueeze(1), value=-2)
        grad_basis = _basis_gradients(features, inverse, grad_features)
        return None, *grad_basis, None, grad_variances, grad_rhs, grad_variances


class _VIFSums(Function):
    @staticmethod
    def forward(ctx: Any, gradient_only: bool, *inputs: Any) -> tuple[Tensor, Tensor]:
        cross, _, inverse, diagonal, rhs, ctx.graph, ctx.blocks, noise, *values = inputs
        features = triangular_product(cross, inverse.mT, upper=True, overwrite=True)
        weights, variances, residuals = ctx.blocks.factor(noise, features, values)
        left, right = (multiply(weights, ctx.graph, matrix) for matrix in (features, rhs))
        dtype = gradient_dtype(diagonal, variances, inverse)
        tall = narrowed(features, dtype), narrowed(left, dtype)
        ctx.save_for_backward(*tall, rhs, right, weights, variances, inverse, noise, *residuals)
        return moments(left, right, variances, gradient_only), variances.log().sum(0, keepdim=True)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, grad_log: Tensor) -> tuple[Tensor | None, ...]:
        _refuse_second_derivatives()
        features, left, rhs, right, weights, variances, inverse, noise, *residuals = ctx.saved_tensors
        graph: Graph = ctx.graph
        blocks: ResidualBlocks = ctx.blocks
        grad_left, grad_right, grad_variances = moment_gradients(left, right, variances, grad)
        grad_left = narrowed(grad_left, features.dtype)
        grad_weights = -outer(weights, graph, grad_left, features) - outer(weights, graph, grad_right, rhs)
        upstream = weights, grad_weights, grad_variances + grad_log / variances
        grad_noise, grad_features, *grad_values = blocks.adjoint(
            noise, features, residuals, upstream, grad_left
        )
        grad_basis = _basis_gradients(features, inverse, grad_features)
        grad_rhs = multiply(weights, graph, grad_right, transposed=True)
        return None, *grad_basis, None, None, grad_rhs, None, None, grad_noise, *grad_values
