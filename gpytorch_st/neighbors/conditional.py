"""Candidates for conditional neighbours: the most correlated rows, and some at every larger scale.

Conditional neighbours: from a pool, each time the candidate that most lowers the row's variance.

Conditional neighbours on a station network, chosen once for each station instead of once for each row.

A station's template is a ranked list of (station, lag) pairs, chosen on a copy of the network that has no
missing rows. Each row takes the first pairs of its station's template that were observed.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy
import torch
from torch import Tensor

from .._compiled import greedy as loops
from .._compiled.rankings import Rankings, walk
from ..graph.conditioning import Graph, compact, look_up
from ..graph.layout import Layout
from ..graph.spans import split
from ..kernels import Covariance
from ..kernels.covariance import packed_columns
from ..operators import backend
from ..operators.backend import array, chunks
from ..operators.factors import floor_noise
from ..operators.kriging import make_graph
from ..operators.lowrank import InducingBasis
from .index import NeighborIndex, checked_queries

# Candidates for each neighbour that is wanted, the most correlated, and the closest places at the closest
# times, and the most correlated under one term. Each thinned set of places adds one.
_NEAR, _CLOSE, _TERM = 4, 3, 2
_THINNING, _FEWEST_PLACES = 4, 8


class Pools:
    """Searches among all rows, and among the rows of a random quarter, sixteenth, ... of the places.

    The most correlated rows repeat each other, and say little about large scales, which last longest.
    Thinning places and not rows lets distant data enter while a day's pools stay a shift of the day before's.

    ``wide`` pools also guard against one term or one place that fills them. They add the rows that are most
    correlated under each term of a sum and the closest rows, and they thin the rows of a single place.
    """

    def __init__(self, index: NeighborIndex, covariance: Covariance, seed: int, wide: bool = False) -> None:
        x, self._wide = index.reference, wide
        self._columns = packed_columns(covariance)
        self._layout = layout = Layout(x[:, self._columns].cpu().numpy())
        count, units = len(layout.coordinates), layout.places
        if wide and count == 1:
            count, units = len(x), np.arange(len(x))
        ranks = torch.as_tensor(np.random.default_rng(seed).permutation(count)[units], device=x.device)
        self.index, self.levels = index, []
        while (count := count // _THINNING) >= _FEWEST_PLACES:
            rows = (ranks < count).nonzero().squeeze(1)
            self.levels.append((rows, NeighborIndex(x[rows])))

    def search(self, covariance: Covariance, k: int, queries: Tensor, limit: Tensor) -> Tensor:
        """``[q, p]`` candidates for ``k`` neighbours, with -1 and repeats anywhere."""
        parts = [self.index.search(covariance, min(_NEAR * k, len(self.index.reference)), queries, limit)]
        for rows, index in self.levels:
            found = index.search(covariance, min(k, len(rows)), queries, torch.searchsorted(rows, limit))
            parts.append(look_up(rows, found))
        x, time = self.index.reference, covariance.time_column
        for term in covariance.summands() if self._wide else ():
            if time in term.active_columns:
                parts.append(self.index.search(term, min(_TERM * k, len(x)), queries, limit))
        some = parts[0][:, :: max(parts[0].size(1) // 16, 1)]
        simultaneous = (x[:, time][some] == queries[:, time, None]) & (some >= 0)
        crowded = 2 * simultaneous.sum(1) > some.size(1)
        if self._wide:
            space = self._columns[:-1]
            crowded |= 4 * (x[some][..., space] == queries[:, None, space]).all(2).sum(1) > some.size(1)
        crowded = crowded.nonzero().squeeze(1)
        if len(crowded) and self._lattice is not None:
            scales, index = self._lattice
            parts.append(parts[0].new_full((len(queries), min(_CLOSE * k, len(x))), -1))
            asked = queries[crowded] * scales
            parts[-1][crowded] = index.search(
                covariance, parts[-1].size(1), asked, limit[crowded], "euclidean"
            )
        return torch.cat(parts, 1)

    @cached_property
    def _lattice(self) -> tuple[Tensor, NeighborIndex] | None:
        """The rows, with space scaled so that the places of one time lie about a step of time apart.

        In a smooth field, a row's own time can fill its pool. Yet the closest places at other times, though
        less correlated, together show what lasts of the smallest scales.
        """
        points, x = self._layout.points, self.index.reference
        times = np.sort(points[:, -1])
        gaps, places = np.diff(np.unique(times)), points[points[:, -1] == times[len(times) // 2], :-1]
        if not (len(gaps) and places.size and len(places) > _FEWEST_PLACES):
            return None
        # On a lattice of d dimensions, 3^d - 1 points lie about a step away. This is the middle one.
        rank = min(3 ** places.shape[1] // 2 + 1, len(places))
        spacing = np.median(scipy.spatial.KDTree(places).query(places[:: -(-len(places) // 1000)], [rank])[0])
        scales = x.new_ones(x.size(1))
        scales[self._columns[:-1]] = float(np.median(gaps) / (spacing or 1.0))
        return scales, NeighborIndex(x * scales)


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
    basis: InducingBasis | None = None,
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
    basis: InducingBasis | None,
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


# The complete copy has about this many rows, and at least this many times.
_ROWS, _LEAST_TIMES = 2**15, 12
# Lags 0 and 1 alone leave the decay in time open, so such templates get the station's rows at these lags.
_OWN_LAGS = (2, 4)
# The share of the rows with neighbours at longer lags that is enough to determine it.
ENOUGH_ROWS = 0.25
# On a sparser network the templates would have to be too long.
_LEAST_DENSITY = 0.5


class Templates:
    """The complete copy of the network that ``index`` holds in the order of time."""

    def __init__(self, index: NeighborIndex, covariance: Covariance, seed: int) -> None:
        columns = packed_columns(covariance)
        view = index.view(columns)
        assert view.network is not None
        self._network, places = view.network, view.network.stations.points
        count = min(self._network.num_ticks, max(_ROWS // len(places), _LEAST_TIMES))
        ticks = np.arange(self._network.num_ticks - count, self._network.num_ticks).repeat(len(places))
        points = np.zeros((len(ticks), index.reference.size(1)))
        points[:, columns] = np.tile(places, (count, 1))
        points[:, columns[-1]] = view.layout.time_origin + view.layout.time_step * ticks
        complete = NeighborIndex(torch.from_numpy(points).to(index.reference))
        self._pools = Pools(complete, covariance, seed, wide=True)

    @staticmethod
    def suit(index: NeighborIndex, covariance: Covariance) -> bool:
        """Whether the rows form a network that is dense enough, and much longer than its templates."""
        network = index.view(packed_columns(covariance)).network
        return (
            network is not None
            and network.density >= _LEAST_DENSITY
            and network.num_ticks > 2 * _OWN_LAGS[-1]
        )

    def search(self, covariance: Covariance, noise: Tensor, k: int, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ``[r, k]`` neighbours of ``[r]`` rows, and the positions of the rows that are short.

        A row is short if too few pairs of its template were observed, as at the start of the record. Its
        neighbours are then undefined.
        """
        network, x, limits = self._network, self._pools.index.reference, rows.cpu().numpy()
        stations, cells = len(network.stations.points), network.cells[limits].astype(np.int64)
        used = np.bincount(cells % stations, minlength=stations) > 0
        own = torch.from_numpy(len(x) - stations + np.flatnonzero(used)).to(x.device)
        # Spare pairs stand in for the missing ones, up to four standard deviations of their number.
        length = int((k + 4 * np.sqrt(k * (1 - network.density))) / network.density) + 2
        pool = self._pools.search(covariance, round(k / network.density), x[own], own)
        chosen = choose_conditional(covariance, x, noise.mean(0, True), x[own], pool, length)
        templates = _with_own_lags(chosen.cpu().numpy(), own.cpu().numpy(), stations, k)
        lists = (used.cumsum() - 1)[cells % stations]
        ranks = np.tile(-np.arange(templates.shape[1], dtype=np.float64), (len(templates), 1))
        padded, shifts = templates[:, -1] < 0, cells - own.cpu().numpy()[lists]
        found = np.empty((len(rows), k), dtype=np.int32)
        short = walk(
            Rankings(templates, ranks, padded, lists, shifts),
            network.table,
            limits,
            np.arange(len(rows)),
            found,
            torch.get_num_threads(),
        )
        short = np.union1d(short, np.flatnonzero(found[:, -1] < 0)) if padded.any() else short
        return torch.from_numpy(found).to(x.device), torch.from_numpy(short).to(x.device)


def _with_own_lags(templates: np.ndarray, own: np.ndarray, stations: int, k: int) -> np.ndarray:
    """Put `_OWN_LAGS` at the head of the templates, unless enough of them reach that far by themselves."""
    lags, first = np.array(_OWN_LAGS[: k // 8], dtype=np.int64), templates[:, :k]
    reach = own // stations - np.where(first < 0, own[:, None], first).min(1) // stations
    if np.mean(reach >= _OWN_LAGS[0]) >= ENOUGH_ROWS:
        return templates
    joined = np.column_stack([own[:, None] - stations * lags, templates]).astype(np.int32)
    repeated = (joined[:, :, None] == joined[:, None, : len(lags)]).any(2)
    repeated[:, : len(lags)] = False
    return np.take_along_axis(joined, repeated.argsort(axis=1, kind="stable")[:, : templates.shape[1]], 1)
