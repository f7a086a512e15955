"""The shortcut for station networks: rank (station, lag) pairs once a place, not once a row.

The kernel is stationary, so all rows of one place rank those pairs alike. Each row only has to walk down
the list and keep the pairs that were observed.
"""

import numpy as np
import torch

from ..._compiled.bounds import Score
from ..._compiled.rankings import Rankings, walk
from ..._compiled.tree_search import Queries, search_tree
from ...graph.layout import Layout
from .tree import Forest

_ABSENT = np.iinfo(np.int32).max
_MIN_DENSITY = 1 / 16
_MAX_ENTRIES = 1 << 24


def _cost(length: int) -> float:
    """The work of finding ``length`` best points, in units of the work of putting one point in a tree."""
    return 8 + length * (0.4 + length / 4000)


def _daily_order(table: np.ndarray) -> np.ndarray:
    """The stations of ``table [ticks, S]`` in the order that they tend to have within a tick."""
    present = table != _ABSENT
    positions = (table - table.min(axis=1, keepdims=True)).astype(np.float32)
    positions *= present
    scales = (1 / np.maximum(present.sum(axis=1), 1)).astype(np.float32)
    return np.argsort(np.einsum("t,ts->s", scales, positions) / present.sum(axis=0))


class StationTable:
    """Which row, if any, each station has at each tick."""

    def __init__(self, layout: Layout, ticks: np.ndarray, table: np.ndarray) -> None:
        # Any numbering is right. In this one a limit cuts a tick's stations in two, and lists can leave
        # out the second part.
        stations = _daily_order(table)
        self.table, self.num_ticks = np.take(table, stations, axis=1).ravel(), layout.num_ticks
        self.stations = Forest(np.column_stack([layout.coordinates[stations], np.zeros(len(stations))]))
        self.density = len(ticks) / table.size
        self.cells = (ticks * len(stations) + np.argsort(stations)[layout.places]).astype(np.int32)
        self.last_cells = np.zeros(len(ticks) + 1, dtype=np.int32)  # the highest that each limit allows
        np.maximum.accumulate(self.cells, out=self.last_cells[1:])

    @classmethod
    def of(cls, layout: Layout) -> "StationTable | None":
        """The network, unless the rows are off any grid, too sparse on it, or share a place and a time."""
        ticks = layout.ticks
        if ticks is None:
            return None
        stations = len(layout.coordinates)
        cells = stations * layout.num_ticks
        if cells * _MIN_DENSITY > len(ticks) or 2 * cells >= _ABSENT:
            return None
        table = np.full(cells, _ABSENT, dtype=np.int32)
        table[ticks * stations + layout.places] = np.arange(len(ticks), dtype=np.int32)
        if np.count_nonzero(table != _ABSENT) < len(ticks):
            return None
        return cls(layout, ticks, table.reshape(-1, stations))

    def search(
        self, score: Score, queries: np.ndarray, places: np.ndarray, limits: np.ndarray, found: np.ndarray
    ) -> np.ndarray:
        """Fill ``found [q, k]`` where that is quicker than the tree, and return the queries left for it.

        The times of ``queries [q, C]`` are ticks, and ``places [q]`` numbers their distinct places.
        """
        k, threads, stations = found.shape[1], torch.get_num_threads(), len(self.stations.points)
        ticks = queries[:, -1].astype(np.int64)
        newest, last_stations = np.divmod(self.last_cells[limits], np.int32(stations))
        # Queries share a list if they share a place and the shortest lag that their limit allows.
        gaps = np.maximum(ticks - newest, -1)
        leaders, lists = _groups(places * (np.ptp(gaps) + 1) + (gaps - gaps.min()))
        sweeps = self._sweeps(queries[leaders], gaps[leaders], int(ticks.min()), int(ticks.max()))
        np.maximum.at(sweeps.limits, lists, last_stations + np.int64(1))
        shifts = (ticks - sweeps.lags[:, 1][lists]) * stations
        # The share of its list that a query's limit rules out sets the first length.
        waste = np.where(gaps < 0, 0.5, (sweeps.limits[lists] - last_stations - 1) / stations).mean()
        length = int(k * (1.1 + 2.5 * waste) / self.density) + 8
        pending, needed, left = np.arange(len(queries)), np.arange(len(leaders)), []
        if (np.ptp(sweeps.lags[:, :2], axis=1).max() + 1) * stations >= _ABSENT:
            return pending
        while len(pending):
            by_tree = len(pending) * _cost(k) + limits[pending].max()
            if len(needed) * _cost(length) + stations > by_tree or len(needed) * length > _MAX_ENTRIES:
                break
            cells = np.empty((len(needed), length), dtype=np.int32)
            some, tree = Queries(*(part[needed] for part in sweeps)), self.stations.tree(score, stations)
            scores, _ = search_tree(score, tree, some, np.arange(len(needed)), cells, threads)
            slots = np.empty_like(leaders)
            slots[needed] = np.arange(len(needed))
            ties = (scores[:, 1:] == scores[:, :-1]).any(axis=1) | (cells[:, -1] < 0)
            rankings = Rankings(cells, scores, ties, slots[lists], shifts)
            pending = walk(rankings, self.table, limits, pending, found, threads)
            length *= 3
            again = limits[pending] > _cut(lists[pending], limits[pending], _cost(k), _cost(length))
            left.append(pending[~again])
            pending = pending[again]
            needed = np.unique(lists[pending])
        return np.concatenate([*left, pending])

    def _sweeps(self, points: np.ndarray, gaps: np.ndarray, oldest: int, newest: int) -> Queries:
        """The lags for lists at ``points``. A negative gap stands for queries that see later ticks."""
        stations, span = len(self.stations.points), self.num_ticks - 1
        first = np.where(gaps < 0, oldest - span, gaps)
        last = np.minimum(np.maximum(gaps, 0) + span, newest)
        lags = np.column_stack([first, last, np.full_like(first, stations)])
        return Queries(points, np.where(gaps < 0, stations, 0), lags)


def _groups(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One position for each distinct key, and the group of every position."""
    if keys.max() > 4 * len(keys):
        return np.unique(keys, return_index=True, return_inverse=True)[1:]
    positions = np.full(keys.max() + 1, -1)
    positions[keys] = np.arange(len(keys))
    return positions[positions >= 0], (np.cumsum(positions >= 0) - 1)[keys]


def _cut(lists: np.ndarray, limits: np.ndarray, query_cost: float, list_cost: float) -> int:
    """The limit up to which failed queries best go to a tree, while the others get longer lists.

    The first rows fail whatever the length, as most lags reach before the start, but a small tree serves
    them. A late row would need a tree of all rows.
    """
    cuts = np.zeros(lists.max(initial=0) + 2, dtype=np.int64)
    np.maximum.at(cuts, lists, limits)
    cuts.sort()
    served = np.searchsorted(np.sort(limits), cuts, side="right")
    longer = len(cuts) - np.searchsorted(cuts, cuts, side="right")
    return int(cuts[np.argmin(cuts + served * query_cost + longer * list_cost)])
