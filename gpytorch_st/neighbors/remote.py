"""The exact search among the rows of all ranks.

Each rank searches its own rows first. A covariance never exceeds its value at the same place, which falls
with the lag, so only queries near another rank's span of time have to ask there too.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .._compiled.formula import WEIGHTS
from ..graph.conditioning import look_up
from ..kernels import Covariance, Terms
from .backends.ranking import listed_log_covariances, ranking_terms
from .halo import Timeline, shift
from .index import NeighborIndex

# In the log covariance, between the search's own arithmetic and torch's.
_ROUNDING = 1e-6


def _ceiling(terms: Terms, lags: Tensor) -> Tensor:
    """The highest log covariance at each of ``[q]`` lags or more."""
    values, columns = terms.values.clone(), len(terms.columns)
    values[:, WEIGHTS + columns :] = 0
    distinct, numbers = lags.unique_consecutive(return_inverse=True)
    points = torch.nn.functional.pad(distinct.unsqueeze(1), (columns - 1, 0))
    return replace(terms, values=values).log_covariance(points, points.new_zeros(1, columns))[numbers, 0]


@torch.no_grad()
def search_ranks(
    timeline: Timeline,
    index: NeighborIndex,
    given: Tensor,
    covariance: Covariance,
    k: int,
    queries: Tensor | None,
    limit: Tensor | None,
    metric: str,
) -> Tensor:
    """`NeighborIndex.search` with results as positions on the timeline.

    ``index`` holds this rank's rows in order, and ``given`` holds them as the user gave them. A query with a
    limit sees all rows of earlier ranks, and none of later ones.
    """
    found, ranks, x = index.search(covariance, k, queries, limit, metric), timeline.ranks, index.reference
    if ranks.size == 1 or not k:
        return found
    if queries is None:
        queries, limit = x, torch.arange(len(x), device=x.device)
    others = [rank for rank in range(ranks.size if limit is None else ranks.rank) if rank != ranks.rank]
    asking = [found.new_empty(0, dtype=torch.int64)] * ranks.size
    terms, times = ranking_terms(covariance, metric, x), queries[:, covariance.time_column]
    weakest = None
    if terms is not None and others:
        weakest = listed_log_covariances(terms, queries, x, found[:, -1:]).squeeze(1)
    for rank in others:
        hopeful = torch.ones_like(times, dtype=torch.bool)
        if terms is not None and weakest is not None:
            lags = (times - times.clamp(*timeline.spans[rank])).abs()
            hopeful = _ceiling(terms, lags) >= weakest - _ROUNDING * (1 + weakest.abs())
        asking[rank] = hopeful.nonzero().squeeze(1)

    def offer(asked: Tensor) -> Tensor:
        best = index.search(covariance, k, asked, metric=metric).unique()
        return best[best >= 0] + timeline.start

    offers = ranks.exchange([offer(asked) for asked in ranks.exchange([queries[rows] for rows in asking])])
    shift(found, timeline.start)
    edge = torch.cat(asking).unique()
    route, _ = timeline.route(torch.cat([*offers, found[edge].flatten()]).unsqueeze(1))
    positions, by_position = route.positions.sort()
    candidates = route.fetch(given)[by_position].to(x.dtype)
    if len(edge):
        below = None if limit is None else torch.searchsorted(positions, limit[edge] + timeline.start)
        best = NeighborIndex(candidates).search(covariance, k, queries[edge], below, metric)
        found[edge] = look_up(positions, best)
    return found
