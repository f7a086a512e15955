"""The shortcut for station networks: rank (station, lag) pairs once a place, not once a row.

The kernel is stationary, so all rows of one place rank those pairs alike. Each row only has to walk down
the list and keep the pairs that were observed.
"""

import numpy as np
import torch

from .._compiled.descent import Queries, search_tree
from .._compiled.formula import Formula
from .._compiled.rankings import Rankings, walk
from .layout import Layout
from .tree import Forest

_ABSENT = np.iinfo(np.int32).max
_MIN_DENSITY = 1 / 16
_MAX_ENTRIES = 1 << 24


def _cost(length: int) -> float:
    """The work of finding ``length`` best points, in units of the work of putting one point in a tree."""
    return 8 + length * (0.5 + length / 1000)


class Network:
    """Which row, if any, each station has at each tick."""

    def __init__(self, layout: Layout, ticks: np.ndarray, table: np.ndarray) -> None:
        self.table, self.places, self.num_ticks = table, layout.places, layout.num_ticks
        self.stations = Forest(np.column_stack([layout.coordinates, np.zeros(len(layout.coordinates))]))
        self.newest = np.maximum.accumulate(np.append(0, ticks))  # by limit

    @classmethod
    def of(cls, layout: Layout) -> "Network | None":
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
        return cls(layout, ticks, table) if np.count_nonzero(table != _ABSENT) == len(ticks) else None

    def search(
        self, formula: Formula, queries: np.ndarray, places: np.ndarray, limits: np.ndarray, found: np.ndarray
    ) -> np.ndarray:
        """Fill ``found [q, k]`` where that is quicker than the tree, and return the queries left for it.

        The times of ``queries [q, C]`` are ticks, and ``places [q]`` numbers their distinct places.
        """
        ticks, stations = queries[:, -1].astype(np.int64), len(self.stations.points)
        k, threads = found.shape[1], torch.get_num_threads()
        # Queries share a list if they share a place and the shortest lag that their limit allows.
        gaps = np.maximum(ticks - self.newest[limits], -1)
        kinds = int(gaps.max() - gaps.min()) + 1
        keys = places.astype(np.int64) * kinds + (gaps - gaps.min())
        pending, left = np.arange(len(queries)), []
        lists, shifts = np.empty_like(pending), np.empty_like(pending)
        length = int(2.2 * k * len(self.table) / len(self.places)) + 8
        while len(pending):
            leaders, lists[pending] = _groups(keys[pending])
            leaders = pending[leaders]
            oldest, newest = int(ticks[pending].min()), int(ticks[pending].max())
            first = np.where(gaps[leaders] < 0, oldest - self.num_ticks + 1, gaps[leaders])
            last = np.where(gaps[leaders] < 0, min(newest, self.num_ticks - 1), first + self.num_ticks - 1)
            last = np.minimum(last, newest)
            by_tree = len(pending) * _cost(k) + limits[pending].max()
            by_lists = len(leaders) * _cost(length) + stations
            too_long = len(leaders) * length > _MAX_ENTRIES or (last - first + 1).max() * stations >= _ABSENT
            if by_lists > by_tree or too_long:
                break
            sweeps = Queries(
                queries[leaders], np.full_like(leaders, stations), np.column_stack([first, last])
            )
            cells = np.empty((len(leaders), length), dtype=np.int32)
            tree = self.stations.tree(formula, stations)
            scores = search_tree(formula, tree, sweeps, np.arange(len(leaders)), cells, threads)
            shifts[pending] = (ticks[pending] - last[lists[pending]]) * stations
            pending = walk(
                Rankings(cells, scores, lists, shifts), self.table, limits, pending, found, threads
            )
            # The first rows fail whatever the length, as most lags reach before the start. A small tree
            # serves them.
            ordered = np.sort(limits[pending])
            cut = ordered[ordered <= 8 * np.arange(1, len(ordered) + 1)].max(initial=0)
            left.append(pending[limits[pending] <= cut])
            pending, length = pending[limits[pending] > cut], 3 * length
        return np.concatenate([*left, pending])


def _groups(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One position for each distinct key, and the group of every position."""
    if keys.max() > 4 * len(keys):
        return np.unique(keys, return_index=True, return_inverse=True)[1:]
    positions = np.full(keys.max() + 1, -1)
    positions[keys] = np.arange(len(keys))
    return positions[positions >= 0], (np.cumsum(positions >= 0) - 1)[keys]
