"""Vecchia's factors for any kernel, from its values on the distinct pairs of points.

The kernel is evaluated on each span of a `PairTable`, under autograd. `_TableFactors` knows nothing of the
kernel: it gathers the blocks from those values, factors them, and adds their gradients back onto the values.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._autograd import Function, twin_gradients
from .._compiled import factors as loops
from .._compiled import families as family_loops
from .._compiled.block_families import Families
from .._compiled.factors import NO_FORMULA
from ..graph.conditioning import Graph
from ..graph.pairs import PairSpan, PairTable, pair_table
from ..kernels import Covariance
from ..kernels.covariance import packed_columns
from . import backend, blocks
from .backend import array, chunks
from .blocks import NOISE_FLOOR
from .precision import block_dtype
from .recompute import sums_of_rows

# Up to this many pairs, autograd keeps the kernel's intermediate results. Beyond it they are computed again.
KEPT_PAIRS = 2**21


def pair_covariances(covariance: Covariance, x: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Return the ``[p]`` covariances of ``x[first]`` with ``x[second]``, for ``[N, D]`` points."""
    return covariance.pairs(x, first, second, backend.compiled(x))


def table_factors(
    covariance: Covariance, x: Tensor, noise: Tensor, graph: Graph, features: Tensor, compiled: bool
) -> tuple[Tensor, Tensor]:
    """Return the weights ``[P, m]`` and the variances ``[P]``, by the ``compiled`` loops or else in torch.

    The other arguments are `vecchia_factors`'. The loops take no features: see `residual`.
    """
    x, columns = x.to(covariance.dtype), packed_columns(covariance)
    shifts = bool(graph.time_step) and covariance.stationary_in_time
    shifts &= not (x.requires_grad and torch.is_grad_enabled())
    table = pair_table(graph, x, columns, shifts, families=compiled)
    with torch.no_grad():
        diagonal = covariance.diagonal(x if table.places is None else x[table.places[1]])
    noise, results = floor_table_noise(diagonal, noise.to(covariance.dtype), table), []
    dtype = block_dtype(diagonal, noise)
    if table.families is not None:
        results = _family_factors(covariance, x, noise, graph, table)
        if not results:
            table = pair_table(graph, x, columns, shifts, families=False)

    def span_factors(
        span: PairSpan, kernel: Covariance, tensors: Sequence[Tensor], known: Sequence[Tensor] = ()
    ) -> tuple[Tensor, Tensor]:
        x, noise, features = tensors
        values = kernel.pairs(x, span.first, span.second, compiled, time_grid(covariance, graph))
        values, noise, features, *known = (t.to(dtype) for t in (values, noise, features, *known))
        weights, variances = _TableFactors.apply(values, noise, features, span, known, compiled)
        return weights.to(x.dtype), variances.to(x.dtype)

    kept: list[tuple[Tensor, ...]] = []
    pairs, inputs = 0, (x, noise, features)
    while len(kept) < len(table.parts) and pairs < KEPT_PAIRS:
        span = table.span(len(kept))
        kept.append(span_factors(span, covariance, inputs))
        pairs += len(span.first)
    if len(kept) < len(table.parts):
        edges = np.cumsum([0, *map(len, table.parts[len(kept) :])]).tolist()
        # Once these are there, the backward pass evaluates the kernel again, but does not factor twice.
        finished: list[Tensor] = []
        skipped = len(kept)

        def piece(i: int, kernel: Covariance, *tensors: Tensor) -> tuple[Any, ...]:
            rows = slice(edges[i], edges[i + 1])
            known = [result[rows] for result in finished]
            return rows, *span_factors(table.span(skipped + i), kernel, tensors, known)

        shapes = [(edges[-1], graph.neighbors.size(1)), (edges[-1],)]
        results.insert(0, sums_of_rows(piece, range(len(edges) - 1), shapes, covariance, *inputs))
        finished.extend(result.detach() for result in results[0])
    results = [*kept, *results]
    weights, variances = (
        torch.cat(part).index_select(0, table.positions) for part in zip(*results, strict=True)
    )
    return weights, variances


def time_grid(covariance: Covariance, graph: Graph) -> tuple[float, int]:
    """Return the ``grid`` for `Covariance.pairs`. Only the compiled formula uses one."""
    return (0.0, 0) if covariance.terms is None else (graph.time_step, graph.ticks)


def floor_table_noise(diagonal: Tensor, noise: Tensor, table: PairTable) -> Tensor:
    """Do as `floor_noise` does, from each place's variance, and leave a common noise common if possible."""
    floor = NOISE_FLOOR[noise.dtype] * diagonal
    # On a GPU the comparison would cost a synchronisation, and a noise for each row costs nothing.
    if backend.compiled(noise) and bool(noise.min() >= floor.max()):
        return noise
    return noise.clamp_min(floor if table.places is None else floor[table.places[0]])


def _family_factors(
    covariance: Covariance, x: Tensor, noise: Tensor, graph: Graph, table: PairTable
) -> list[tuple[Tensor, ...]]:
    """Return the factors of the families' blocks, or nothing if they must be factored one by one."""
    families, span = table.families, table.family_span
    assert families is not None
    if len(noise) > 1 and noise.requires_grad:
        return []
    points = torch.from_numpy(families.points.ravel()).long()
    x, noise = x.detach()[points], noise[points] if len(noise) > 1 else noise
    x[:, covariance.time_column] = graph.time_step * torch.from_numpy(families.lags.ravel()).to(x)
    own = families._replace(blocks=np.arange(len(families.blocks)))
    values = pair_covariances(covariance, x, span.first, span.second)
    *factors, usable = _FamilyFactors.apply(values, noise, _FamilySpan(span, own, graph.neighbors.size(1)))
    return [tuple(factors)] if usable.all() else []


def compiled_blocks(span: PairSpan, values: Tensor, noise: Tensor) -> loops.Blocks:
    """Return a span's blocks in the format of the compiled loops, given the ``values`` at its pairs."""
    rows, neighbors = array(span.members[:, -1]), array(span.members[:, :-1])
    return loops.Blocks(np.zeros((0, 0)), array(noise), rows, neighbors, array(span.slots), array(values))


def _square(size: int, device: torch.device) -> Tensor:
    """Return the ``[size, size]`` positions of a symmetric matrix's entries in its packed lower triangle."""
    i = torch.arange(size, device=device)
    return torch.maximum(i[:, None], i) * (torch.maximum(i[:, None], i) + 1) // 2 + torch.minimum(
        i[:, None], i
    )


def gather_blocks(values: Tensor, slots: Tensor, size: int) -> Tensor:
    """Return the ``[p, size, size]`` blocks."""
    return values.index_select(0, slots.flatten()).view(slots.shape)[:, _square(size, values.device)]


class _TableFactors(Function):
    """The factors of one span, from the ``[c]`` covariances of its pairs, unless ``known`` holds them.

    The ``compiled`` loops take no features.
    """

    @staticmethod
    def forward(
        ctx: Any,
        values: Tensor,
        noise: Tensor,
        features: Tensor,
        span: PairSpan,
        known: list[Tensor] | None,
        compiled: bool,
    ) -> Any:
        (count, size), threads = span.members.shape, torch.get_num_threads()
        ctx.span, ctx.compiled = span, compiled
        if not compiled:
            ctx.chunks = list(chunks(count, size * max(size // 2, features.size(1) // 4), values.device))
        if known:
            weights, variances = (result.clone() for result in known)
        elif ctx.compiled:
            factors = loops.factor(NO_FORMULA, compiled_blocks(span, values, noise), threads)
            weights, variances = map(torch.from_numpy, factors)
        else:
            parts = [
                blocks.factors(
                    gather_blocks(values, span.slots[some], size), span.members[some], noise, features
                )
                for some in ctx.chunks
            ]
            weights, variances = (torch.cat(part) for part in zip(*parts, strict=True))
        ctx.save_for_backward(values, noise, features, weights)
        return weights, variances

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        (values, noise, features, weights), span = ctx.saved_tensors, ctx.span
        size, threads = span.members.size(1), torch.get_num_threads()
        if torch.is_grad_enabled():

            def twin(values: Tensor, noise: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
                return blocks.factors(gather_blocks(values, span.slots, size), span.members, noise, features)

            return *twin_gradients(twin, (values, noise, features), *grads), None, None, None
        if ctx.compiled:
            problem = compiled_blocks(span, values, noise)
            arrays = array(weights), array(grads[0]), array(grads[1])
            found = loops.factor_adjoint(NO_FORMULA, problem, arrays, False, threads)[:2]
            return *map(torch.from_numpy, found), None, None, None, None
        grad_values, grad_noise, grad_features = map(torch.zeros_like, (values, noise, features))
        i, j = torch.tril_indices(size, size, device=values.device)
        for some in ctx.chunks:
            block = gather_blocks(values, span.slots[some], size)
            upstream = (t[some] for t in (weights, *grads))
            p, b = blocks.adjoint(
                block, span.members[some], noise, features, upstream, grad_noise, grad_features
            )
            entries = p[:, i] * b[:, j] + (i != j) * p[:, j] * b[:, i]
            grad_values.index_add_(0, span.slots[some].flatten(), entries.flatten())
        return grad_values, grad_noise, grad_features, None, None, None


class _FamilySpan(NamedTuple):
    span: PairSpan  # one block for each family, of all its candidates
    families: Families  # with their blocks numbered from zero
    num_neighbors: int

    def run(self, values: Tensor, noise: Tensor, arrays: tuple, backward: bool) -> list[np.ndarray]:
        whole, variance = compiled_blocks(self.span, values, noise), float(values.max())
        threads = torch.get_num_threads()
        return family_loops.run(NO_FORMULA, whole, self.families, variance, arrays, threads, backward)

    def factors(self, values: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Factor each block by itself, in plain torch."""
        members, (_, _, edges, _, slots) = self.span.members, self.families
        family = torch.repeat_interleave(torch.from_numpy(np.diff(edges)))[:, None]
        chosen = torch.from_numpy(slots[:, : self.num_neighbors]).long()
        chosen = torch.nn.functional.pad(chosen, (0, 1), value=members.size(1) - 1)
        block = gather_blocks(values, self.span.slots, members.size(1))[
            family[:, :, None], chosen[:, :, None], chosen[:, None]
        ]
        return blocks.factors(block, members[family, chosen], noise, values.new_zeros(members.numel(), 0))


class _FamilyFactors(Function):
    """The factors of the families' blocks, and whether each family's inverse was accurate enough for them."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, noise: Tensor, span: _FamilySpan) -> Any:
        count = len(span.families.blocks)
        weights, variances = values.new_empty(count, span.num_neighbors), values.new_empty(count)
        usable = span.run(values, noise, (weights.numpy(), weights.numpy()[:0], variances.numpy()), False)[0]
        ctx.span = span
        ctx.save_for_backward(values, noise, weights)
        return weights, variances, torch.from_numpy(usable)

    @staticmethod
    def backward(ctx: Any, grad_weights: Tensor, grad_variances: Tensor, _: Any) -> tuple[Tensor | None, ...]:
        values, noise, weights = ctx.saved_tensors
        if torch.is_grad_enabled():
            return *twin_gradients(ctx.span.factors, (values, noise), grad_weights, grad_variances), None
        upstream = tuple(map(array, (weights, grad_weights, grad_variances)))
        _, grad_values, grad_noise = ctx.span.run(values, noise, upstream, True)
        return torch.from_numpy(grad_values), noise.new_full((1,), float(grad_noise)).expand_as(noise), None
