"""Inducing points by kMeans++: in space and time together, or in each apart."""

import math
from numbers import Integral

import numpy as np
import scipy
import torch
from torch import Tensor

from ._checks import as_floating, check_count, check_inputs

# The centres are fitted to a sample of this many distinct rows, or this many for each centre if that is more.
_SAMPLE, _SAMPLE_EACH = 20_000, 20
_ITERATIONS, _SCANNED = 30, 128
# Standardised values are rounded to this, so that a change of units does not break ties differently.
_RESOLUTION = 2.0**-32
# Rows that fill less than this share of the table of places and times are no station network.
_SCATTERED = 0.1


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct rows of ``[n, d]`` and their counts, several times faster than NumPy's."""
    keys, size = np.zeros(len(points), dtype=np.int64), 1
    for column in points.T:
        values, ranks = np.unique(column, return_inverse=True)
        if size * len(values) >= 2**63:
            keys, size = np.unique(keys, return_inverse=True)[1], len(points)
        keys, size = keys * len(values) + ranks, size * len(values)
    order = keys.argsort()
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    return points[order[starts]], np.diff(starts, append=len(points))


def _seeds(points: np.ndarray, weights: np.ndarray, m: int, rng: np.random.Generator) -> list[int]:
    """Up to ``m`` rows, each drawn in proportion to its squared distance from those before it."""
    columns, nearest, chances = points.T.copy(), np.full(len(points), np.inf), weights.cumsum()
    rows: list[int] = []
    while len(rows) < m and chances[-1] > 0:
        rows.append(int(chances.searchsorted((1 - rng.random()) * chances[-1])))
        np.minimum(nearest, np.square(columns - points[rows[-1], :, None]).sum(0), out=nearest)
        chances = (weights * nearest).cumsum()
    return rows


def _nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Each point's centre. Among few, a scan is ten times faster than a tree."""
    if len(centres) <= _SCANNED and points.size:
        return scipy.cluster.vq.vq(points, centres, check_finite=False)[0]
    return scipy.spatial.KDTree(centres).query(points)[1]


def _cluster(points: np.ndarray, weights: np.ndarray, m: int, seed: int, timed: bool) -> np.ndarray:
    """Up to ``m`` centres of weighted distinct rows. If ``timed``, the last column has its own scale."""
    if m >= len(points):
        return points
    rng, size = np.random.default_rng(seed), max(_SAMPLE, _SAMPLE_EACH * m)
    if len(points) > size:
        sample = rng.choice(len(points), size, replace=False)
        points, weights = points[sample], weights[sample]
    origin = points.min(0)
    variances = (points - origin).var(0)
    space = slice(-1 if timed else None)
    variances[space] = variances[space].mean() if len(variances[space]) else 0
    scale = np.sqrt(np.where(variances > 0, variances, 1))
    unit = np.rint((points - origin) / scale / _RESOLUTION) * _RESOLUTION
    centres, labels = unit[_seeds(unit, weights, m, rng)], np.full(len(unit), -1)

    def means(values: np.ndarray, if_empty: np.ndarray) -> np.ndarray:
        mass = np.bincount(labels, weights, len(centres))[:, None]
        sums = np.column_stack([np.bincount(labels, weights * column, len(centres)) for column in values.T])
        return np.divide(sums, mass, out=if_empty, where=mass > 0)

    for _ in range(_ITERATIONS):
        previous, labels = labels, _nearest(unit, centres)
        if np.array_equal(previous, labels):
            break
        centres = means(unit, centres)
    return origin + means(points - origin, centres * scale)


def with_time_last(x: Tensor, time_dim: int) -> tuple[Tensor, list[int]]:
    """Checked floating-point inputs with time moved to the last column, and the columns that undo that."""
    check_inputs(x := as_floating(x))
    count = x.size(1)
    if isinstance(time_dim, bool) or not isinstance(time_dim, Integral) or not -count <= time_dim < count:
        raise ValueError(f"time_dim must be one of the {count} columns of x, not {time_dim!r}.")
    time = time_dim % count
    columns = [*range(time), *range(time + 1, count), time]
    return x if time == count - 1 else x[:, columns], np.argsort(columns).tolist()


def _checked(x: Tensor, m: int, seed: int) -> np.ndarray:
    check_count(m, "m")
    check_count(seed, "seed", 0)
    if not len(x):
        raise ValueError("x has no rows, so there is nowhere to put inducing points.")
    return x.detach().cpu().double().numpy()


def _like(centres: np.ndarray, x: Tensor) -> Tensor:
    """Centres in order of time, less those that coincide once rounded to the dtype of ``x``."""
    rounded = torch.from_numpy(centres).to(x.dtype).double().numpy()
    return torch.from_numpy(np.roll(_distinct(np.roll(rounded, 1, 1))[0], -1, 1)).to(x)


def kmeans(x: Tensor, m: int, seed: int = 0, time_dim: int = -1) -> Tensor:
    """Inducing points by kMeans++ and Lloyd's iterations in space and time together.

    The space columns share one scale and time has its own, so the result follows a change of either unit.
    It does not depend on the order of the rows.

    Args:
        x: ``[n, d]`` inputs.
        m: The number of points. There are never more than ``x`` has distinct rows.
        seed: The only source of randomness.
        time_dim: The column of time, in ``x`` and in the result.

    Returns:
        ``[m, d]`` distinct points, on the device of ``x`` and in its dtype; float64 for integers.
    """
    x, columns = with_time_last(x, time_dim)
    return _like(_cluster(*_distinct(_checked(x, m, seed)), m, seed, timed=True), x)[:, columns]


def grid_counts(m: int, n: int, places: int, times: int) -> tuple[int, int]:
    """The numbers of centres in space and in time."""
    ratio = n / times**2
    if n < _SCATTERED * places * times:
        # Where every row has a time of its own, rows per time say nothing, and would leave a single place.
        ratio = max(ratio, min(places / times, 1))
    in_space, in_time = math.sqrt(m * ratio), math.sqrt(m / ratio)
    if in_space < 1 or in_time > times:
        in_space = m / min(m, times)
        in_time = m / min(round(in_space), places)
    elif in_time < 1 or in_space > places:
        in_time = m / min(m, places)
        in_space = m / min(round(in_time), times)
    return min(round(in_space), places), min(round(in_time), times)


def margins(x: Tensor, m: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Check the counts of `sts_kmeans`, and return the sorted distinct places and times as rows."""
    points = _checked(x, m, seed)
    return _distinct(points[:, :-1])[0], np.unique(points[:, -1])[:, None]


def grid_of_centres(
    places: np.ndarray, times: np.ndarray, counts: tuple[int, int], seed: int, like: Tensor
) -> Tensor:
    """Every pair of so many centres of the places and of the times."""
    places, times = (
        _cluster(values, np.ones(len(values)), count, seed, timed=False)
        for values, count in zip((places, times), counts, strict=True)
    )
    return _like(np.hstack([np.tile(places, (len(times), 1)), times.repeat(len(places), 0)]), like)


def sts_kmeans(x: Tensor, m: int, seed: int = 0, time_dim: int = -1) -> Tensor:
    """Space-time separated kMeans++: every pair of ``m_s`` centres of places and ``m_t`` centres of times.

    For ``T`` distinct times, ``m_s = sqrt(m n) / T`` and ``m_t = m / m_s``, both rounded. Each is at least
    one and at most the number of distinct places or times; where that binds, the other takes the rest.
    Scattered rows, which share neither places nor times, get ``sqrt(m)`` of each.

    Args:
        x: ``[n, d]`` inputs.
        m: The number of points to aim at.
        seed: The only source of randomness.
        time_dim: The column of time, in ``x`` and in the result.

    Returns:
        ``[m_s m_t, d]`` distinct points, on the device of ``x`` and in its dtype; float64 for integers.
    """
    x, columns = with_time_last(x, time_dim)
    places, times = margins(x, m, seed)
    counts = grid_counts(m, len(x), len(places), len(times))
    return grid_of_centres(places, times, counts, seed, x)[:, columns]
