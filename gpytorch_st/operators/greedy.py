"""Conditional neighbours: from a pool, each time the candidate that most lowers the row's variance."""

from dataclasses import replace

import torch
from torch import Tensor

from .._compiled import greedy as loops
from ..kernels import Covariance
from ..neighbors.halo import look_up
from ..neighbors.index import checked_queries
from ..neighbors.patterns import Graph, compact
from ..neighbors.pools import Pools
from ..neighbors.spans import split
from . import backend
from .backend import array, chunks
from .factors import floor_noise
from .local import make_graph
from .lowrank import Basis

# A term with less than this share of the variance would cost time and change no choice that matters.
_NEGLIGIBLE = 1e-6
# Neighbours that are chosen at a time, which bounds the memory of their pools.
_POOLED = 2**22


def _torch_choice(
    covariance: Covariance, x: Tensor, noise: Tensor, features: Tensor, rows: Tensor, pool: Tensor, k: int
) -> Tensor:
    ordered, where = pool.sort(dim=1, stable=True)
    repeated = torch.nn.functional.pad(ordered[:, 1:] == ordered[:, :-1], (1, 0))
    barred = torch.empty_like(repeated).scatter_(1, where, repeated) | (pool < 0)
    points, local, each = x[pool], features[pool], torch.arange(len(pool), device=x.device)

    def column(chosen: Tensor) -> Tensor:
        return covariance(x[chosen, None], points).squeeze(1) - (local @ features[chosen, :, None]).squeeze(2)

    variances = covariance.diagonal(points)
    cross, left = column(rows), variances + noise[pool] - local.square().sum(2)
    factor, out = x.new_zeros(len(pool), k, pool.size(1)), pool.new_empty(len(pool), k)
    for turn in range(k):
        useful = left > loops.EXHAUSTED * variances
        best = each, torch.where(useful, cross.square() / left, 0.0).masked_fill_(barred, -1).argmax(1)
        out[:, turn] = pool[best].masked_fill(barred[best], -1)
        barred[best] = torch.ones_like(each, dtype=torch.bool)
        scale = torch.where(useful[best], left[best].rsqrt(), 0.0).unsqueeze(1)
        known = (factor[each, :turn, best[1]].unsqueeze(1) @ factor[:, :turn]).squeeze(1)
        factor[:, turn] = entry = (column(pool[best]) - known) * scale
        cross, left = cross - entry * cross[best].unsqueeze(1) * scale, left - entry.square()
    return out


def _choose(
    covariance: Covariance, x: Tensor, noise: Tensor, features: Tensor, graph: Graph, k: int
) -> Tensor:
    """``[P, k]`` points for the blocks of a graph whose neighbours are the pools."""
    terms, rows, pools = covariance.terms, graph.block_rows, graph.block_neighbors
    if terms is not None and backend.compiled(x):
        kept = (terms.values[:, 0] > _NEGLIGIBLE * terms.values[:, 0].sum()).numpy()
        terms = replace(terms, values=terms.values[kept], forms=terms.forms[kept])
        choice = loops.Choice(*map(array, (terms.pack(x), noise, features, rows, pools)))
        return torch.from_numpy(
            loops.choose(terms.formula(graph.time_step, graph.ticks), choice, k, torch.get_num_threads())
        )
    parts = chunks(len(rows), pools.size(1) * max(k, features.size(1)) // 8, x.device)
    return torch.cat(
        [_torch_choice(covariance, x, noise, features, rows[part], pools[part], k) for part in parts]
    )


def _slots(pools: Tensor, chosen: Tensor) -> Tensor:
    """Where in its pool each chosen point is."""
    ordered, where = pools.sort(dim=1)
    return where.gather(1, torch.searchsorted(ordered, chosen).clamp_max_(pools.size(1) - 1))


@torch.no_grad()
def choose_conditional(
    covariance: Covariance,
    x: Tensor,
    noise: Tensor,
    queries: Tensor,
    pool: Tensor,
    k: int,
    basis: Basis | None = None,
) -> Tensor:
    """``[q, k]`` rows of the ``[n, D]`` data from ``[q, p]`` pools, in the order of choice, padded with -1.

    With a basis, the covariance is the residual of its inducing points.
    """
    members, lists = compact(pool, len(x))
    points = torch.cat([x[members], queries])
    noise = floor_noise(
        covariance, points, torch.cat([noise.expand(len(x))[members], noise.new_zeros(len(queries))])
    )
    if basis is None:
        graph = make_graph(covariance, points, noise, lists)
        chosen = _choose(covariance, points, noise, points[:, :0], graph, k)
        if len(chosen) < len(lists):
            # Rows whose pools are shifts of each other take the same slots of their own pools.
            slots = graph.per_row(_slots(graph.block_neighbors, chosen))
            chosen = lists.gather(1, slots).masked_fill_(graph.per_row(chosen) < 0, -1)
    else:
        chosen = lists.new_empty(len(lists), k)
        for span in split(
            Graph.unshared(lists, len(points)), points, covariance.time_column, len(basis.points)
        ):
            at = points[span.members]
            local = _choose(
                covariance, at, noise[span.members], basis.features(covariance, at), span.graph, k
            )
            chosen[span.rows] = span.members[local].int().masked_fill_(local < 0, -1)
    return look_up(members, chosen)


def search_conditional(
    covariance: Covariance,
    pools: Pools,
    noise: Tensor,
    k: int,
    queries: Tensor | None,
    limit: Tensor | None,
    basis: Basis | None,
) -> Tensor:
    """Find candidates and choose among them, with arguments as for `NeighborIndex.search`."""
    x = pools.index.reference
    queries, limit = checked_queries(x, queries, limit)
    if not (k and len(queries)):
        return limit.new_empty(len(queries), k, dtype=torch.int32)
    return torch.cat(
        [
            choose_conditional(covariance, x, noise, some, pools.search(covariance, k, some, below), k, basis)
            for some, below in zip(queries.split(_POOLED // k), limit.split(_POOLED // k), strict=True)
        ]
    )
