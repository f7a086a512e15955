"""Vecchia's factors of VIF's residual ``K - U U'``, in the compiled loops.

The products of the features ``U`` are taken once for each distinct pair of points. Their gradient is taken
block by block instead: a block's gradient has rank two, so it needs only two weighted sums of its features.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autograd import Function, twin_gradients
from .._compiled import factors as loops
from .._compiled.grams import grams, grams_adjoint
from .._compiled.runtime import scratch
from ..graph.conditioning import Graph
from ..graph.pairs import PairSpan, PairTable, pair_table
from ..kernels import Covariance
from ..kernels.covariance import packed_columns
from . import blocks, pairs
from .backend import array
from .precision import narrowed
from .recompute import sum_of_rows

# Listing the pairs again costs little beside their features' products, and the features need the memory.
_KEPT_SHARE = 0.25


@dataclass(frozen=True)
class ResidualBlocks:
    """A graph's ``r`` blocks of ``K - U U'``, as a table and its spans. No method is differentiable."""

    table: PairTable
    spans: list[PairSpan]

    def joined(self, parts: Sequence[Sequence[Tensor]]) -> list[Tensor]:
        """Join each span's weights and variances, in the order of the rows."""
        return [torch.cat(part).index_select(0, self.table.positions) for part in zip(*parts, strict=True)]

    def factor(
        self, noise: Tensor, features: Tensor, values: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Return the weights, the variances and the residual at each span's pairs, given ``K`` at them."""
        matrix, threads, residuals, parts = array(features), torch.get_num_threads(), [], []
        for span, total in zip(self.spans, values, strict=True):
            explained = torch.from_numpy(grams(matrix, array(span.first), array(span.second), threads))
            residual = explained.neg_().add_(total)
            factors = loops.factor(loops.NO_FORMULA, pairs.compiled_blocks(span, residual, noise), threads)
            residuals.append(residual)
            parts.append([*map(torch.from_numpy, factors)])
        weights, variances = self.joined(parts)
        return weights, variances, residuals

    def adjoint(
        self,
        noise: Tensor,
        features: Tensor,
        residuals: Sequence[Tensor],
        upstream: Sequence[Tensor],
        grad_product: Tensor,
    ) -> list[Tensor]:
        """Return the gradients of the noise, of the features, and of ``K`` at each span's pairs.

        Args:
            noise: As given to `factor`.
            features: The same, or rounded to float32. Their gradient has their dtype.
            residuals: From `factor`.
            upstream: The weights, their gradient and the gradient of the variances.
            grad_product: The ``[r, M]`` gradient of ``B U``, or an empty matrix. Its part in the features'
                gradient goes to the same entries as the blocks' part, so one pass adds both.
        """
        matrix, threads = array(features), torch.get_num_threads()
        grad_features = scratch(*matrix.shape, dtype=matrix.dtype)
        grad_noise, grad_values = torch.zeros_like(noise), []
        for span, rows, residual in zip(self.spans, self.table.parts, residuals, strict=True):
            weights, *grads = (tensor.index_select(0, rows) for tensor in upstream)
            problem, p = pairs.compiled_blocks(span, residual, noise), np.empty(span.members.shape)
            given = array(weights), array(grads[0]), array(grads[1])
            found = loops.factor_adjoint(loops.NO_FORMULA, problem, given, False, threads, p)
            grad_values.append(torch.from_numpy(found[0]))
            grad_noise += torch.from_numpy(found[1])
            # The products are subtracted from the blocks, so their gradient is -p b'.
            vectors = -torch.from_numpy(p), torch.nn.functional.pad(-weights, (0, 1), value=1.0)
            minus_p, b = (array(narrowed(vector, features.dtype)) for vector in vectors)
            members = array(blocks.points_of(span.members))
            grams_adjoint(matrix, members, minus_p, b, array(grad_product), grad_features, threads)
        return [grad_noise, torch.from_numpy(grad_features), *grad_values]


def residual_blocks(
    covariance: Covariance, x: Tensor, noise: Tensor, graph: Graph
) -> tuple[ResidualBlocks, Tensor, list[Tensor]]:
    """Return the graph's blocks, the noise with its floor, and ``K`` at each span's pairs."""
    x = x.to(covariance.dtype)
    # The residual is not stationary, so no pair is a shift of another.
    table = pair_table(graph, x, packed_columns(covariance), shifts=False, families=False)
    spans = [table.span(i, _KEPT_SHARE) for i in range(len(table.parts))]
    with torch.no_grad():
        diagonal = covariance.diagonal(x)

    def evaluate(span: PairSpan, kernel: Covariance, x: Tensor) -> tuple[slice, Tensor]:
        return slice(None), kernel.pairs(x, span.first, span.second, True, pairs.time_grid(kernel, graph))

    # The compiled formula has no intermediate results for autograd to keep.
    if covariance.terms is not None or sum(len(span.first) for span in spans) <= pairs.KEPT_PAIRS:
        values = [evaluate(span, covariance, x)[1] for span in spans]
    else:
        values = [sum_of_rows(evaluate, [span], span.first.shape, covariance, x) for span in spans]
    noise = pairs.floor_table_noise(diagonal, noise.to(covariance.dtype), table)
    return ResidualBlocks(table, spans), noise, values


def residual_factors(
    covariance: Covariance, x: Tensor, noise: Tensor, graph: Graph, features: Tensor
) -> tuple[Tensor, Tensor]:
    """Do as `vecchia_factors` does, on a CPU and with at least one feature."""
    residual, noise, values = residual_blocks(covariance, x, noise, graph)
    return _ResidualFactors.apply(residual, noise, features, *values)


class _ResidualFactors(Function):
    @staticmethod
    def forward(ctx: Any, residual: ResidualBlocks, noise: Tensor, features: Tensor, *values: Tensor) -> Any:
        weights, variances, residuals = residual.factor(noise, features, values)
        ctx.residual = residual
        ctx.save_for_backward(weights, noise, features, *values, *residuals)
        return weights, variances

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        residual, (weights, noise, features, *tables) = ctx.residual, ctx.saved_tensors
        values, residuals = tables[: len(residual.spans)], tables[len(residual.spans) :]
        if not torch.is_grad_enabled():
            return None, *residual.adjoint(noise, features, residuals, (weights, *grads), features[:0])

        def twin(noise: Tensor, features: Tensor, *values: Tensor) -> list[Tensor]:
            parts = []
            for span, total in zip(residual.spans, values, strict=True):
                gathered = pairs.gather_blocks(total, span.slots, span.members.size(1))
                parts.append(blocks.factors(gathered, span.members, noise, features))
            return residual.joined(parts)

        return None, *twin_gradients(twin, (noise, features, *values), *grads)
