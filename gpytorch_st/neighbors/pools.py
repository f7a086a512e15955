"""Candidates for conditional neighbours: the most correlated rows, and some at every larger scale."""

import numpy as np
import torch
from torch import Tensor

from ..kernels import Covariance
from .halo import look_up
from .index import NeighborIndex
from .layout import Layout
from .ranking import packed_columns

# Candidates for each neighbour that is wanted, from all places. Each thinned set of them adds one.
_NEAR = 4
_THINNING, _FEWEST_PLACES = 4, 8


class Pools:
    """Searches among all rows, and among the rows of a random quarter, sixteenth, ... of the places.

    The most correlated rows repeat each other, and say little about large scales, which last longest.
    Thinning places and not rows lets distant data enter while a day's pools stay a shift of the day before's.
    """

    def __init__(self, index: NeighborIndex, covariance: Covariance, seed: int) -> None:
        x = index.reference
        layout = Layout(x[:, packed_columns(covariance)].cpu().numpy())
        count = len(layout.coordinates)
        ranks = torch.as_tensor(
            np.random.default_rng(seed).permutation(count)[layout.places], device=x.device
        )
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
        return torch.cat(parts, 1)
