"""What is known of the rows to search before any parameter is, and one search among them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..kernels import Covariance, Terms
from .layout import Layout
from .network import Network
from .tree import Forest

_MAX_TICKS = 2**31


def to_points(x: Tensor, columns: list[int]) -> np.ndarray:
    """A float64 copy of some columns of ``x [n, D]``, on the CPU."""
    values = x.detach().cpu().double().numpy()
    return values.copy() if columns == list(range(x.size(1))) else np.take(values, columns, axis=1)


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
    def network(self) -> Network | None:
        """The table of stations and ticks, if the rows have one."""
        return Network.of(self.layout)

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
class Job:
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
