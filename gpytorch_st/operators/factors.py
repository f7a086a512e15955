"""Vecchia's factors, with their gradients.

For a row ``i`` with neighbours ``N``, and ``K`` including the noise, the weights are ``A_i = K_iN K_NN^-1``
and the conditional variance is ``D_i = K_ii - A_i K_Ni``.

The blocks of ``K`` are built in chunks and rebuilt in the backward pass, so they are never all in memory. A
block's gradient has rank two: it is the symmetric part of ``p b'``, where ``b = (-A_i, 1)`` and
``p = grad_D_i b + (K_NN^-1 grad_A_i, 0)``.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .._autograd import Function, twin_gradients
from .._compiled import factors as loops
from .._compiled import families
from .._compiled.grams import grams, grams_adjoint
from ..graph.conditioning import Graph
from ..kernels import Covariance, Terms
from . import backend
from .backend import accumulate_gradients, array, chunks
from .recompute import HigherOrderCovariance, torch_cross

# The smallest noise, relative to the variance. It keeps duplicates and smooth kernels positive definite.
NOISE_FLOOR = {torch.float64: 1e-10, torch.float32: 1e-5}


class _CompiledFactors(Function):
    """The factors of a kernel that has `Terms`, from the compiled loops."""

    @staticmethod
    def forward(
        ctx: Any, values: Tensor, x: Tensor, noise: Tensor, features: Tensor, terms: Terms, graph: Graph
    ) -> Any:
        blocks, threads = (array(graph.block_rows), array(graph.block_neighbors)), torch.get_num_threads()
        low_rank = grams(array(features), *blocks, threads) if features.size(1) else np.zeros((0, 0, 0))
        formula = terms.formula(graph.time_step, graph.ticks)
        problem = loops.Blocks(array(x), array(noise), *blocks, low_rank)
        if graph.families is None:
            results = loops.factor(formula, problem, threads)
        else:
            results = families.factor(formula, problem, graph.families, graph.time_step, threads)
        weights, variances = map(torch.from_numpy, results)
        ctx.save_for_backward(values, x, noise, features, weights, torch.from_numpy(low_rank))
        ctx.formula, ctx.blocks, ctx.graph, ctx.terms = formula, blocks, graph, terms
        return weights, variances

    @staticmethod
    def backward(ctx: Any, grad_weights: Tensor, grad_variances: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():

            def twin(values: Tensor, x: Tensor, noise: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
                return _autograd_factors(
                    partial(torch_cross, ctx.terms, values), ctx.graph, x, noise, features
                )

            return *twin_gradients(twin, ctx.saved_tensors[:4], grad_weights, grad_variances), None, None
        x, noise, features, weights, low_rank = map(array, ctx.saved_tensors[1:])
        problem = loops.Blocks(x, noise, ctx.blocks[0], ctx.blocks[1], low_rank)
        adjoint_inputs = weights, array(grad_weights), array(grad_variances)
        needs_grad_x, grad_features = ctx.needs_input_grad[1], None
        graph, threads = ctx.graph, torch.get_num_threads()
        if graph.families is None:
            *grads, p = loops.factor_adjoint(ctx.formula, problem, adjoint_inputs, needs_grad_x, threads)
        else:
            *grads, p = families.factor_adjoint(
                ctx.formula, problem, graph.families, graph.time_step, adjoint_inputs, threads
            )
        if ctx.needs_input_grad[3] and features.size:
            b = np.column_stack([-weights, np.ones(len(weights))])
            grad_features = torch.from_numpy(
                grams_adjoint(features, problem.rows, problem.neighbors, p, b, threads)
            )
        grad_values, grad_noise, grad_x = map(torch.from_numpy, grads)
        return grad_values, grad_x if needs_grad_x else None, grad_noise, grad_features, None, None


def _block_members(graph: Graph, blocks: slice) -> tuple[Tensor, Tensor]:
    """Return the ``[p, m + 1]`` point indices of some blocks, and a mask that is False at padding.

    The neighbours come first and the row comes last. Padding is replaced by the row's own index.
    """
    rows = graph.block_rows[blocks, None]
    members = torch.cat([graph.block_neighbors[blocks], rows], 1)
    return torch.where(members < 0, rows, members).long(), members >= 0


def _factor_blocks(block: Tensor, noise: Tensor, present: Tensor) -> Tensor:
    """Return the Cholesky factors of ``[p, m + 1, m + 1]`` blocks plus noise. A failed one ends in NaN."""
    block = block * (present.unsqueeze(2) & present.unsqueeze(1))
    block.diagonal(dim1=1, dim2=2).add_(torch.where(present, noise, 1.0))
    factor, failed = torch.linalg.cholesky_ex(block)
    # Autograd saved the factor for its backward pass, so it must not be changed in place.
    factor = factor.clone() if factor.requires_grad else factor
    factor[:, -1, -1].masked_fill_(failed > 0, torch.nan)
    return factor


def _read_factors(factor: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ``[p, m]`` weights and ``[p]`` variances, given the blocks' Cholesky factors."""
    weights = torch.linalg.solve_triangular(factor[:, :-1, :-1], factor[:, -1:, :-1], upper=False, left=False)
    return weights.squeeze(1), factor[:, -1, -1].square()


def _adjoint_vectors(
    factor: Tensor, weights: Tensor, grad_weights: Tensor, grad_variances: Tensor
) -> list[Tensor]:
    """Return the ``[p, m + 1]`` vectors ``p`` and ``b`` of the module docstring."""
    lower = factor[:, :-1, :-1]
    half = torch.linalg.solve_triangular(lower, grad_weights.unsqueeze(2), upper=False)
    solved = torch.linalg.solve_triangular(lower.mT, half, upper=True).squeeze(2)
    b = torch.nn.functional.pad(-weights, (0, 1), value=1.0)
    return [torch.nn.functional.pad(solved, (0, 1)) + grad_variances.unsqueeze(1) * b, b]


def _residual(block: Tensor, features: Tensor) -> Tensor:
    """Return ``K - U U'`` for each block."""
    return torch.baddbmm(block, features, features.mT, alpha=-1) if features.size(2) else block


def _autograd_factors(
    kernel: Callable[[Tensor, Tensor], Tensor],
    graph: Graph,
    x: Tensor,
    noise: Tensor,
    features: Tensor,
    blocks: slice = slice(None),
) -> tuple[Tensor, Tensor]:
    """Return some blocks' weights and variances, by operations that autograd differentiates to any order."""
    members, present = _block_members(graph, blocks)
    points = x[members]
    block = _residual(kernel(points, points), features[members])
    return _read_factors(_factor_blocks(block, noise.expand(len(x))[members], present))


class _TorchFactors(Function):
    """The factors of any kernel on any device, from batched Cholesky factorisations."""

    @staticmethod
    def forward(
        ctx: Any, covariance: Covariance, graph: Graph, x: Tensor, noise: Tensor, features: Tensor, *_: Tensor
    ) -> Any:
        count, m = graph.block_neighbors.shape
        weights, variances = x.new_empty(count, m), x.new_empty(count)
        ctx.chunks = list(chunks(count, (m + 1) * max(m + 1, features.size(1) // 4), x.device))
        for blocks in ctx.chunks:
            weights[blocks], variances[blocks] = _autograd_factors(
                covariance, graph, x, noise, features, blocks
            )
        ctx.save_for_backward(weights, x, noise, features)
        ctx.covariance, ctx.graph = covariance, graph
        return weights, variances

    @staticmethod
    def backward(ctx: Any, grad_weights: Tensor, grad_variances: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            # Higher derivatives are wanted, so let autograd differentiate all blocks at once.
            covariance, data = (
                HigherOrderCovariance.derived_from(ctx.covariance),
                [t.view_as(t) for t in ctx.saved_tensors[1:]],
            )
            grads: list[Tensor | None] = [None] * (len(data) + len(covariance.tensors))
            factors = _autograd_factors(covariance, ctx.graph, data[0], data[1], data[2])
            accumulate_gradients(
                list(factors), [*data, *covariance.tensors], [grad_weights, grad_variances], grads
            )
            return None, None, *grads
        (weights, x, noise, features), covariance = ctx.saved_tensors, ctx.covariance.detached()
        grad_x, grad_noise, grad_features = (
            torch.zeros_like(x),
            x.new_zeros(len(x)),
            torch.zeros_like(features),
        )
        totals: list[Tensor | None] = [None] * (len(covariance.tensors) + 1)
        for blocks in ctx.chunks:
            members, present = _block_members(ctx.graph, blocks)
            points, local = x[members].requires_grad_(ctx.needs_input_grad[2]), features[members]
            with torch.enable_grad():
                block = covariance(points, points)
            factor = _factor_blocks(_residual(block.detach(), local), noise[members], present)
            adjoint_inputs = weights[blocks], grad_weights[blocks] * present[:, :-1], grad_variances[blocks]
            p, b = _adjoint_vectors(factor, *adjoint_inputs)
            grad_noise.index_add_(0, members.flatten(), (p * b).flatten())
            if features.size(1):
                grad_local = torch.stack([p, b], 2) @ (torch.stack([b, p], 1) @ local)
                grad_features.index_add_(0, members.flatten(), grad_local.flatten(0, 1), alpha=-1)
            accumulate_gradients(
                [block], [*covariance.tensors, points], [p.unsqueeze(2) * b.unsqueeze(1)], totals
            )
            if totals[-1] is not None:
                grad_x.index_add_(0, members.flatten(), totals[-1].flatten(0, 1))
                totals[-1] = None
        return None, None, grad_x, grad_noise, grad_features, *totals[:-1]


class _RowSquares(Function):
    """Each row's sum of squares, with one pass over the matrix forward and one backward."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        ctx.save_for_backward(matrix)
        return torch.linalg.vector_norm(matrix, dim=1).square()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return ctx.saved_tensors[0] * (2 * grad.unsqueeze(1))


def floor_noise(covariance: Covariance, x: Tensor, noise: Tensor) -> Tensor:
    """Clamp ``[1]`` or ``[N]`` noise variances from below, at `NOISE_FLOOR` times the kernel's variance."""
    with torch.no_grad():
        variance = covariance.diagonal(x if covariance.terms is None else x[:1])
    return noise.to(covariance.dtype).clamp_min(NOISE_FLOOR[covariance.dtype] * variance.detach())


def check_factors(variances: Tensor) -> None:
    """Raise NotPSDError unless all conditional variances are positive and finite."""
    if not bool(((variances > 0) & (variances < torch.inf)).all()):
        raise NotPSDError(
            "The covariance of a point and its neighbours is not positive definite. Check that the kernel is "
            "valid and its parameters finite, or raise the noise."
        )


def vecchia_factors(
    covariance: Covariance,
    x: Tensor,
    noise: Tensor,
    graph: Graph,
    features: Tensor | None = None,
    checked: bool = True,
) -> tuple[Tensor, Tensor]:
    """Return the weights ``A [P, m]`` and the conditional variances ``D [P]`` of a graph's blocks.

    Args:
        covariance: The kernel.
        x: ``[N, D]`` points.
        noise: ``[1]`` or ``[N]`` noise variances.
        graph: The conditioning sets.
        features: ``[N, M]`` low-rank features ``U``. If given, the residual ``K - U U'`` is factored, and the
            graph must not share blocks.
        checked: Whether to call `check_factors`. A loop over spans turns this off and checks once at the end,
            so that a GPU does not synchronise for every span.
    """
    noise, terms = floor_noise(covariance, x, noise), covariance.terms
    features = noise.new_zeros(len(x), 0) if features is None else features
    if not graph.neighbors.size(1):
        # Without neighbours (FITC), D is the diagonal of the residual plus the noise.
        rows = graph.block_rows if len(graph.block_rows) < len(x) else slice(None)
        residual = covariance.diagonal(x[rows]) - _RowSquares.apply(features[rows])
        weights, variances = (
            residual.new_zeros(len(residual), 0),
            residual.clamp_min(0) + noise.expand(len(x))[rows],
        )
    elif terms is not None and backend.compiled(x):
        weights, variances = _CompiledFactors.apply(
            terms.values, terms.pack(x), noise, features, terms, graph
        )
    else:
        inputs = x.to(covariance.dtype), noise.expand(len(x)), features, *covariance.tensors
        weights, variances = _TorchFactors.apply(covariance, graph, *inputs)
    if checked:
        check_factors(variances)
    return weights, variances
