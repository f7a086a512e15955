"""The search in plain torch: every pair is scored, in chunks. Any kernel, any device."""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from .reference import Job, Packed

_QUERIES, _NUMBERS = 128, 1 << 20
_MANY_PAIRS = 2e9


def _best(scores: Tensor, rows: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """The ``k`` best of ``[q, m]`` candidates, best first. Of equals, the leftmost comes first."""
    width = scores.size(1)
    if width > k:
        least = scores.topk(k, sorted=False).values.amin(1, keepdim=True)
        position = torch.arange(width, 0, -1, dtype=torch.int32, device=scores.device)
        chosen = torch.where(scores > least, position + width, position * (scores == least)).topk(k).indices
        scores, rows = scores.gather(1, chosen), rows.gather(1, chosen)
    scores, ranks = scores.sort(dim=1, descending=True, stable=True)
    return scores, rows.gather(1, ranks)


def scan(
    score: Callable[[Tensor, Tensor], Tensor], points: Tensor, queries: Tensor, limit: Tensor, k: int
) -> Tensor:
    """The ``[q, k]`` rows of highest ``score(queries, points)`` below each limit, padded with -1."""
    found = torch.full((len(queries), k), -1, dtype=torch.int32, device=points.device)
    width = max(k, _NUMBERS // (min(_QUERIES, len(queries)) * points.size(1)))
    for chunk in limit.argsort().split(_QUERIES):
        own, allowed = queries[chunk], limit[chunk, None]
        scores, rows = points.new_empty(len(chunk), 0), found.new_empty(len(chunk), 0)
        for stop in range(int(allowed.max()), 0, -width):
            start = max(stop - width, 0)
            new_rows = torch.arange(stop - 1, start - 1, -1, dtype=torch.int32, device=points.device)
            new = score(own, points[start:stop].flip(0))
            if new.isnan().any():
                raise ValueError(
                    "The kernel returned NaN, so neighbours cannot be ranked. Check its parameters."
                )
            new = new.clamp_min(torch.finfo(new.dtype).min).masked_fill_(new_rows >= allowed, -math.inf)
            candidates = torch.cat([rows, new_rows.expand(len(chunk), -1)], 1)
            scores, rows = _best(torch.cat([scores, new], 1), candidates, k)
        found[chunk, : rows.size(1)] = rows.masked_fill(rows >= allowed, -1)
    return found


def search_torch(job: Job, packed: Packed | None) -> Tensor:
    """Rank by log covariance where there are terms, and otherwise by the size of the correlation."""
    if int(job.limit.sum()) > _MANY_PAIRS:
        warnings.warn(
            "The neighbour search compares billions of pairs of rows, which is slow. The fast searches "
            "serve sums of scaled Gneiting, Matérn and RBF kernels, and any kernel with Euclidean "
            'neighbours (neighbors="euclidean"), on the CPU or with KeOps.',
            RuntimeWarning,
            stacklevel=2,
        )
    if packed is not None:
        return scan(packed.terms.log_covariance, *packed.tensors(), job.limit, job.k)
    covariance = job.covariance

    def with_deviation(x: Tensor) -> Tensor:
        variances = torch.cat([covariance.diagonal(part) for part in x.split(1024)])
        deviations = variances.clamp_min(torch.finfo(variances.dtype).tiny).sqrt()
        return torch.cat([x.to(deviations.dtype), deviations[:, None]], 1)

    def correlation(first: Tensor, second: Tensor) -> Tensor:
        return covariance(first[:, :-1], second[:, :-1]).abs() / second[:, -1] / first[:, -1:]

    return scan(correlation, with_deviation(job.x), with_deviation(job.queries), job.limit, job.k)
