"""Vecchia's factors of VIF's residual ``K - U U'``, in the compiled loops.

The products of the features ``U`` are taken once for each distinct pair of points. Their gradient is taken
block by block instead: a block's gradient has rank two, so it needs only two weighted sums of its features.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autograd import Function, twin_gradients
from .._compiled import factors as loops
from .._compiled.grams import grams, grams_adjoint
from ..graph.conditioning import Graph
from ..graph.pairs import PairSpan, pair_table
from ..kernels import Covariance
from ..kernels.covariance import packed_columns
from . import blocks, pairs
from .backend import array
from .recompute import sum_of_rows

# Listing the pairs again costs little beside their features' products, and the features need the memory.
_KEPT_SHARE = 0.25


def residual_factors(
    covariance: Covariance, x: Tensor, noise: Tensor, graph: Graph, features: Tensor
) -> tuple[Tensor, Tensor]:
    """Do as `vecchia_factors` does, on a CPU and with at least one feature."""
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
    noise = pairs.floor_table_noise(diagonal, noise, table)
    weights, variances = _ResidualFactors.apply(spans, noise, features, *values)
    return weights.index_select(0, table.positions), variances.index_select(0, table.positions)


class _ResidualFactors(Function):
    """The factors of all spans' blocks in turn, from the kernel's ``values`` at each span's pairs."""

    @staticmethod
    def forward(ctx: Any, spans: list[PairSpan], noise: Tensor, features: Tensor, *values: Tensor) -> Any:
        matrix, threads, problems = array(features), torch.get_num_threads(), []
        for span, total in zip(spans, values, strict=True):
            explained = torch.from_numpy(grams(matrix, array(span.first), array(span.second), threads))
            problems.append(pairs.compiled_blocks(span, explained.neg_().add_(total), noise))
        parts = [loops.factor(loops.NO_FORMULA, problem, threads) for problem in problems]
        weights, variances = (torch.from_numpy(np.concatenate(part)) for part in zip(*parts, strict=True))
        ctx.spans = spans
        residuals = (torch.from_numpy(problem.table) for problem in problems)
        ctx.save_for_backward(weights, noise, features, *values, *residuals)
        return weights, variances

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        spans, (weights, noise, features, *tables) = ctx.spans, ctx.saved_tensors
        if torch.is_grad_enabled():

            def twin(noise: Tensor, features: Tensor, *values: Tensor) -> list[Tensor]:
                parts = [
                    blocks.factors(
                        pairs.gather_blocks(total, span.slots, span.members.size(1)),
                        span.members,
                        noise,
                        features,
                    )
                    for span, total in zip(spans, values, strict=True)
                ]
                return [torch.cat(part) for part in zip(*parts, strict=True)]

            return None, *twin_gradients(twin, (noise, features, *tables[: len(spans)]), *grads)
        matrix, threads, start = array(features), torch.get_num_threads(), 0
        grad_features, grad_noise, grad_values = np.zeros(matrix.shape), torch.zeros_like(noise), []
        for span, residual in zip(spans, tables[len(spans) :], strict=True):
            rows, p = slice(start, start + len(span.members)), np.empty(span.members.shape)
            start = rows.stop
            upstream = array(weights[rows]), array(grads[0][rows]), array(grads[1][rows])
            problem = pairs.compiled_blocks(span, residual, noise)
            found = loops.factor_adjoint(loops.NO_FORMULA, problem, upstream, False, threads, p)
            grad_values.append(torch.from_numpy(found[0]))
            grad_noise += torch.from_numpy(found[1])
            # The products are subtracted from the blocks, so this is -b.
            minus_b = array(torch.nn.functional.pad(weights[rows], (0, 1), value=-1.0))
            grams_adjoint(matrix, array(blocks.points_of(span.members)), p, minus_b, grad_features, threads)
        return None, grad_noise, torch.from_numpy(grad_features), *grad_values
