"""Candidates for conditional neighbours: the most correlated rows, and some at every larger scale."""

from functools import cached_property

import numpy as np
import scipy
import torch
from torch import Tensor

from ..kernels import Covariance
from .halo import look_up
from .index import NeighborIndex
from .layout import Layout
from .ranking import packed_columns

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
