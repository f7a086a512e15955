"""Vecchia's factors: ``A_i = K_iN K_NN^-1`` and ``D_i = K_ii - A_i K_Ni`` for each block of a graph.

Blocks are built in chunks and built again in the backward pass, so they never exist all at once. With
``b = (-A_i, 1)`` and ``p = Dbar_i b + (K_NN^-1 Abar_i, 0)``, the gradient of a block is ``sym(p b')``.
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
from .backend import array, chunks, gradients
from .recompute import Attached, torch_cross

# The least noise, as a share of the variance. It keeps duplicate points and smooth kernels factorable.
NOISE_FLOOR = {torch.float64: 1e-10, torch.float32: 1e-5}


class _CompiledFactors(Function):
    @staticmethod
    def forward(
        ctx: Any, values: Tensor, x: Tensor, noise: Tensor, features: Tensor, terms: Terms, graph: Graph
    ) -> Any:
        blocks, threads = (array(graph.block_rows), array(graph.block_neighbors)), torch.get_num_threads()
        low_rank = grams(array(features), *blocks, threads) if features.size(1) else np.zeros((0, 0, 0))
        formula, problem = (
            terms.formula(graph.time_step, graph.ticks),
            loops.Blocks(array(x), array(noise), *blocks, low_rank),
        )
        if graph.families is None:
            results = loops.factor(formula, problem, threads)
        else:
            results = families.factor(formula, problem, graph.families, graph.time_step, threads)
        weights, variances = map(torch.from_numpy, results)
        ctx.save_for_backward(values, x, noise, features, weights, torch.from_numpy(low_rank))
        ctx.formula, ctx.blocks, ctx.graph, ctx.terms = formula, blocks, graph, terms
        return weights, variances

    @staticmethod
    def backward(ctx: Any, by_weights: Tensor, by_variances: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():

            def twin(values: Tensor, x: Tensor, noise: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
                return _plain_factors(partial(torch_cross, ctx.terms, values), ctx.graph, x, noise, features)

            return *twin_gradients(twin, ctx.saved_tensors[:4], by_weights, by_variances), None, None
        x, noise, features, weights, low_rank = map(array, ctx.saved_tensors[1:])
        problem = loops.Blocks(x, noise, ctx.blocks[0], ctx.blocks[1], low_rank)
        given = weights, array(by_weights), array(by_variances)
        to_points, threads, by_features = ctx.needs_input_grad[1], torch.get_num_threads(), None
        graph = ctx.graph
        if graph.families is None:
            *grads, p = loops.factor_adjoint(ctx.formula, problem, given, to_points, threads)
        else:
            *grads, p = families.factor_adjoint(
                ctx.formula, problem, graph.families, graph.time_step, given, threads
            )
        if ctx.needs_input_grad[3] and features.size:
            b = np.column_stack([-weights, np.ones(len(weights))])
            by_features = torch.from_numpy(
                grams_adjoint(features, problem.rows, problem.neighbors, p, b, threads)
            )
        by_values, by_noise, by_x = map(torch.from_numpy, grads)
        return by_values, by_x if to_points else None, by_noise, by_features, None, None


def block_members(graph: Graph, blocks: slice) -> tuple[Tensor, Tensor]:
    """``[p, m + 1]`` points, neighbours first, and whether each is present. The row fills any gap."""
    rows = graph.block_rows[blocks, None]
    members = torch.cat([graph.block_neighbors[blocks], rows], 1)
    return torch.where(members < 0, rows, members).long(), members >= 0


def factor_blocks(block: Tensor, noise: Tensor, present: Tensor) -> Tensor:
    """The Cholesky factors of ``[p, m + 1, m + 1]`` blocks plus noise; NaN where there is none."""
    block = block * (present.unsqueeze(2) & present.unsqueeze(1))
    block.diagonal(dim1=1, dim2=2).add_(torch.where(present, noise, 1.0))
    factor, failed = torch.linalg.cholesky_ex(block)
    # Autograd needs the factor as it was.
    factor = factor.clone() if factor.requires_grad else factor
    factor[:, -1, -1].masked_fill_(failed > 0, torch.nan)
    return factor


def read_factors(factor: Tensor) -> tuple[Tensor, Tensor]:
    """Weights and variances from the blocks' Cholesky factors."""
    weights = torch.linalg.solve_triangular(factor[:, :-1, :-1], factor[:, -1:, :-1], upper=False, left=False)
    return weights.squeeze(1), factor[:, -1, -1].square()


def adjoint_vectors(
    factor: Tensor, weights: Tensor, by_weights: Tensor, by_variances: Tensor
) -> list[Tensor]:
    """The ``[p, m + 1]`` vectors ``p`` and ``b``."""
    lower = factor[:, :-1, :-1]
    half = torch.linalg.solve_triangular(lower, by_weights.unsqueeze(2), upper=False)
    solved = torch.linalg.solve_triangular(lower.mT, half, upper=True).squeeze(2)
    b = torch.nn.functional.pad(-weights, (0, 1), value=1.0)
    return [torch.nn.functional.pad(solved, (0, 1)) + by_variances.unsqueeze(1) * b, b]


def _residual(block: Tensor, features: Tensor) -> Tensor:
    return torch.baddbmm(block, features, features.mT, alpha=-1) if features.size(2) else block


def _plain_factors(
    kernel: Callable[[Tensor, Tensor], Tensor],
    graph: Graph,
    x: Tensor,
    noise: Tensor,
    features: Tensor,
    blocks: slice = slice(None),
) -> tuple[Tensor, Tensor]:
    """The weights and variances of some blocks, by operations that autograd differentiates to any order."""
    members, present = block_members(graph, blocks)
    points = x[members]
    block = _residual(kernel(points, points), features[members])
    return read_factors(factor_blocks(block, noise.expand(len(x))[members], present))


class _TorchFactors(Function):
    @staticmethod
    def forward(
        ctx: Any, covariance: Covariance, graph: Graph, x: Tensor, noise: Tensor, features: Tensor, *_: Tensor
    ) -> Any:
        count, m = graph.block_neighbors.shape
        weights, variances = x.new_empty(count, m), x.new_empty(count)
        ctx.chunks = list(chunks(count, (m + 1) * max(m + 1, features.size(1) // 4), x.device))
        for blocks in ctx.chunks:
            weights[blocks], variances[blocks] = _plain_factors(covariance, graph, x, noise, features, blocks)
        ctx.save_for_backward(weights, x, noise, features)
        ctx.covariance, ctx.graph = covariance, graph
        return weights, variances

    @staticmethod
    def backward(ctx: Any, by_weights: Tensor, by_variances: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            covariance, data = Attached(ctx.covariance), [t.view_as(t) for t in ctx.saved_tensors[1:]]
            found: list[Tensor | None] = [None] * (len(data) + len(covariance.tensors))
            factors = _plain_factors(covariance, ctx.graph, data[0], data[1], data[2])
            gradients(list(factors), [*data, *covariance.tensors], [by_weights, by_variances], found)
            return None, None, *found
        (weights, x, noise, features), covariance = ctx.saved_tensors, ctx.covariance.detached()
        by_x, by_noise, by_features = torch.zeros_like(x), x.new_zeros(len(x)), torch.zeros_like(features)
        totals: list[Tensor | None] = [None] * (len(covariance.tensors) + 1)
        for blocks in ctx.chunks:
            members, present = block_members(ctx.graph, blocks)
            points, local = x[members].requires_grad_(ctx.needs_input_grad[2]), features[members]
            with torch.enable_grad():
                block = covariance(points, points)
            factor = factor_blocks(_residual(block.detach(), local), noise[members], present)
            given = weights[blocks], by_weights[blocks] * present[:, :-1], by_variances[blocks]
            p, b = adjoint_vectors(factor, *given)
            by_noise.index_add_(0, members.flatten(), (p * b).flatten())
            if features.size(1):
                pulled = torch.stack([p, b], 2) @ (torch.stack([b, p], 1) @ local)
                by_features.index_add_(0, members.flatten(), pulled.flatten(0, 1), alpha=-1)
            gradients([block], [*covariance.tensors, points], [p.unsqueeze(2) * b.unsqueeze(1)], totals)
            if totals[-1] is not None:
                by_x.index_add_(0, members.flatten(), totals[-1].flatten(0, 1))
                totals[-1] = None
        return None, None, by_x, by_noise, by_features, *totals[:-1]


class _RowSquares(Function):
    """Each row's sum of squares, in one pass each way."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        ctx.save_for_backward(matrix)
        return torch.linalg.vector_norm(matrix, dim=1).square()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return ctx.saved_tensors[0] * (2 * grad.unsqueeze(1))


def floor_noise(covariance: Covariance, x: Tensor, noise: Tensor) -> Tensor:
    """Raise ``[1]`` or ``[N]`` noise variances to `NOISE_FLOOR`."""
    with torch.no_grad():
        variance = covariance.diagonal(x if covariance.terms is None else x[:1])
    return noise.to(covariance.dtype).clamp_min(NOISE_FLOOR[covariance.dtype] * variance.detach())


def check_factors(variances: Tensor) -> None:
    """Refuse factors of a covariance that is not positive definite."""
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
    """Weights ``[P, m]`` and variances ``[P]`` for ``[N, D]`` points with ``[1]`` or ``[N]`` noise.

    With ``[N, M]`` features ``U`` they are those of ``K - U U'``, and the graph must share no blocks. A
    loop over spans turns `checked` off and calls `check_factors` once, so that a GPU need not stop for each.
    """
    noise, terms = floor_noise(covariance, x, noise), covariance.terms
    features = noise.new_zeros(len(x), 0) if features is None else features
    if not graph.neighbors.size(1):
        own = graph.block_rows if len(graph.block_rows) < len(x) else slice(None)
        left = covariance.diagonal(x[own]) - _RowSquares.apply(features[own])
        weights, variances = left.new_zeros(len(left), 0), left.clamp_min(0) + noise.expand(len(x))[own]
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
