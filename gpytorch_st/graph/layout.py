"""The structure of a station network, as far as a set of points has it."""

from functools import cached_property

import numpy as np
from torch import Tensor

from .._compiled.hashing import distinct_rows

_MAX_TICKS = 2**30


class Layout:
    """The distinct places of ``[n, C]`` points, and the grid that their times (the last column) lie on."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = points

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        labels, firsts = distinct_rows(self.points[:, :-1])
        coordinates = self.points[firsts, :-1]
        order = np.lexsort(coordinates.T[::-1]) if coordinates.size else np.arange(len(firsts))
        rank = np.empty(len(order), dtype=np.int32)
        rank[order] = np.arange(len(order))
        return rank[labels], coordinates[order]

    @property
    def places(self) -> np.ndarray:
        """``[n]``: each row's place, numbered in lexicographic order."""
        return self._places[0]

    @property
    def coordinates(self) -> np.ndarray:
        """``[S, C - 1]``: the distinct places."""
        return self._places[1]

    @cached_property
    def times(self) -> np.ndarray:
        """The sorted distinct times."""
        times = self.points[:, -1]
        return np.unique(times[np.append(True, times[1:] != times[:-1])[: len(times)]])

    @cached_property
    def time_origin(self) -> float:
        """The earliest time."""
        return float(self.times[0]) if len(self.points) else 0.0

    @cached_property
    def time_step(self) -> float:
        """The spacing of the grid, or zero if the times miss every grid by more than rounding."""
        times = self.times
        if len(times) < 2:
            return 1.0
        elapsed, gap = times - times[0], np.diff(times).min()
        rounding = 4 * np.spacing(np.abs(times).max())
        for divisor in range(1, 7):
            if elapsed[-1] >= _MAX_TICKS * gap / divisor:
                break
            step = elapsed[-1] / round(elapsed[-1] / gap * divisor)
            if np.abs(np.rint(elapsed / step) * step - elapsed).max() <= min(rounding, 1e-9 * step):
                return float(step)
        return 0.0

    @cached_property
    def ticks(self) -> np.ndarray | None:
        """``[n]``: each row's time in steps since the origin, if there is a grid."""
        if not self.time_step:
            return None
        steps = self.points[:, -1] - self.time_origin
        steps /= self.time_step
        return np.rint(steps, out=steps).astype(np.int64)

    @cached_property
    def num_ticks(self) -> int:
        """The length of the grid, or zero."""
        return 0 if self.ticks is None else int(self.ticks.max(initial=0)) + 1


def to_points(x: Tensor, columns: list[int]) -> np.ndarray:
    """A float64 copy of some columns of ``x [n, D]``, on the CPU."""
    values = x.detach().cpu().double().numpy()
    return values.copy() if columns == list(range(x.size(1))) else np.take(values, columns, axis=1)
