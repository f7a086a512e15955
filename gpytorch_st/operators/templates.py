"""Conditional neighbours on a station network, chosen once for each station instead of once for each row.

A station's template is a ranked list of (station, lag) pairs, chosen on a copy of the network that has no
missing rows. Each row takes the first pairs of its station's template that were observed.
"""

import numpy as np
import torch
from torch import Tensor

from .._compiled.rankings import Rankings, walk
from ..kernels import Covariance
from ..neighbors import NeighborIndex
from ..neighbors.pools import Pools
from ..neighbors.ranking import packed_columns
from .greedy import choose_conditional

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
