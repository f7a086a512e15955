"""What is known of the rows to search before any parameter is, and one search among them.

The CPU backend: a network's ranked lists where they pay, and the tree for the rest.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...graph.layout import Layout
from ...kernels import Covariance, Terms
from .network import StationTable
from .ranking import make_score
from .tree import Forest

_MAX_TICKS = 2**31


class Reference:
    """The packed rows ``[n, C]`` to search, time last, with structures that are built on first use."""

    def __init__(self, points: np.ndarray) -> None:
        self.layout = Layout(points)
        self.raw = Forest(points)

    @cached_property
    def stepped(self) -> Forest:
        """The rows with times in ticks. Only for times on a grid."""
        points = self.layout.points.copy()
        points[:, -1] = self.layout.ticks
        return Forest(points)

    @cached_property
    def network(self) -> StationTable | None:
        """The table of stations and ticks, if the rows have one."""
        return StationTable.of(self.layout)

    def on_grid(self, queries: np.ndarray) -> np.ndarray | None:
        """``queries [q, C]`` with times in ticks, if they and the reference lie on one grid."""
        step, origin = self.layout.time_step, self.layout.time_origin
        if not step:
            return None
        if queries is self.layout.points:
            return self.stepped.points
        times = queries[:, -1]
        ticks = np.rint((times - origin) / step)
        # The step's own rounding error grows with the distance from the reference's span.
        reach = np.abs(ticks).max()
        size = max(np.abs(times).max(), abs(origin) + step * self.layout.num_ticks)
        rounding = 8 * np.spacing(size) * (1 + reach / self.layout.num_ticks)
        if reach >= _MAX_TICKS or np.abs(times - origin - ticks * step).max() > min(rounding, 1e-9 * step):
            return None
        return np.column_stack([queries[:, :-1], ticks])


@dataclass(frozen=True)
class SearchTask:
    """Find the ``k`` best of ``x[:limit[i]]`` for each query ``i``. Nothing is empty, and ``k <= n``."""

    x: Tensor  # [n, D]
    queries: Tensor  # [q, D]
    limit: Tensor  # [q], int64
    k: int
    covariance: Covariance


@dataclass(frozen=True)
class Packed:
    """A job as its ranking terms see it. With ``ticks`` set, times are whole and all lags are below it."""

    terms: Terms
    reference: Reference
    queries: np.ndarray  # [q, C]
    ticks: int

    @property
    def forest(self) -> Forest:
        """The rows to search, in the terms' unit of time."""
        return self.reference.stepped if self.ticks else self.reference.raw

    def tensors(self) -> tuple[Tensor, Tensor]:
        """The rows and the queries, on the terms' device."""
        like = self.terms.values
        return torch.from_numpy(self.forest.points).to(like), torch.from_numpy(self.queries).to(like)


def search_compiled(job: SearchTask, packed: Packed) -> Tensor:
    """The ``[q, k]`` neighbours, on the job's device."""
    score, reference = make_score(packed.terms, packed.ticks), packed.reference
    limits = job.limit.cpu().numpy()
    found = np.empty((len(limits), job.k), dtype=np.int32)
    if packed.ticks and reference.network is not None:
        layout = reference.layout if job.queries is job.x else Layout(packed.queries)
        left = reference.network.search(score, packed.queries, layout.places, limits, found)
    else:
        left = np.arange(len(limits))
    if len(left):
        packed.forest.search(score, packed.queries, limits, left, found)
    return torch.from_numpy(found).to(job.x.device)
