"""Typical distances and time gaps of the inputs, which make a fit independent of their units."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._ranks import ALONE, Ranks

_SAMPLED_PLACES = 200


class Scales(NamedTuple):
    """A typical range in space and a typical gap in time, in the units of the data."""

    distance: float
    gap: float


def column_spreads(x: Tensor, ranks: Ranks) -> Tensor:
    """The `[d]` standard deviations of `[..., n, d]` inputs: exactly zero for a constant column."""
    rows = x.flatten(end_dim=-2)
    rows = rows - ranks.gather(rows[:1])[0]
    return ranks.average(rows.sub_(ranks.average(rows)).square_()).sqrt()


def typical_distance(spreads: Tensor) -> float:
    """A first guess at a range, from the `[d]` spreads: a fraction of the radius of the data."""
    return 0.4 * float(spreads.norm()) or 1.0


def space_time_scales(x: Tensor, time_dim: int, ranks: Ranks = ALONE) -> Scales:
    """The scales of `[..., n, d + 1]` inputs with time in column `time_dim`."""
    rows = x.flatten(end_dim=-2)
    space = [column for column in range(rows.size(1)) if column != time_dim % rows.size(1)]
    values = rows.cpu().numpy()
    gap = _typical_gap(values[:, space], values[:, time_dim], ranks)
    return Scales(typical_distance(column_spreads(rows, ranks)[space]), gap)


def _typical_gap(places: np.ndarray, times: np.ndarray, ranks: Ranks) -> float:
    """The median time between visits to a place, for `[n, d]` places and `[n]` times."""
    count, dimensions = places.shape
    # A sample of places, each with all of its visits, spares a sort of every row.
    first = places[:, 0] if dimensions else np.zeros(count)
    chosen = np.isin(first, first[np.random.default_rng(0).integers(count, size=_SAMPLED_PLACES)])
    visits = np.column_stack([times[chosen], places[chosen]])
    steps = np.diff(visits[np.lexsort(visits.T)], axis=0)
    gaps = steps[(steps[:, 1:] == 0).all(axis=1) & (steps[:, 0] > 0), 0]
    if ranks.count(4 * len(gaps) - len(visits)) > 0:
        return _median(gaps, ranks)
    # Places do not repeat: take the spacing of a regular grid with as many points.
    distinct = np.unique(times)
    extent = np.ptp(ranks.collect(distinct[[0, -1]]))
    if not extent:
        return 1.0
    return float(
        max(_median(np.diff(distinct), ranks), extent / ranks.count(count) ** (1 / (dimensions + 1)))
    )


def _median(values: np.ndarray, ranks: Ranks) -> float:
    """The median of the ranks' medians, or zero without any values."""
    medians = np.concatenate(ranks.collect([np.median(values)] if len(values) else []))
    return float(np.median(medians)) if len(medians) else 0.0
