"""Carrying what is known at stations to other places.

The paper's design in space: coordinates and covariates, their squares and their products.

Regression kriging: carrying values from stations to other places with the help of covariates.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

_NEIGHBORS = 16
# Candidate nuggets, in units of the typical distance between neighbours.
_NUGGETS = (0.01, 0.1, 0.3, 1.0, 3.0, 10.0)
_CHUNK = 10_000


@dataclass(frozen=True)
class OrdinaryKriging:
    """Local ordinary kriging of vectors, with the variogram `slope * (nugget + distance)`.

    The weights sum to one and there is no trend, so far from the stations the values level off
    while their variance keeps growing.

    Attributes:
        places: `[s, 2]`.
        values: `[s, p]`.
        nugget: In the unit of `places`.
        slope: Scales the variance, summed over the `p` components. Zero if there is only one place.
    """

    places: np.ndarray
    values: np.ndarray
    nugget: float
    slope: float

    @classmethod
    def fit(cls, places: np.ndarray, values: np.ndarray) -> "OrdinaryKriging":
        """Choose the nugget and the slope by leaving out each place in turn."""
        if len(places) == 1:
            return cls(places, values, 1.0, 0.0)
        spacing = KDTree(places).query(places, 2)[0][:, 1].mean() or 1.0
        trials = []
        for nugget in spacing * np.array(_NUGGETS):
            estimate, variance = cls(places, values, nugget, 1.0).left_out()
            error = np.square(estimate - values).sum(axis=1)
            trials.append((error.mean(), float(nugget), float((error / variance).mean())))
        _, nugget, slope = min(trials)
        return cls(places, values, nugget, slope)

    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The `[s, p]` estimates of each place from the others, and their `[s]` error variances."""
        _, index = KDTree(self.places).query(self.places, min(_NEIGHBORS + 1, len(self.places)))
        # Among places that coincide, a place need not be its own first neighbour.
        own_last = np.argsort(index == np.arange(len(index))[:, None], axis=1, kind="stable")
        return self._krige(self.places, np.take_along_axis(index, own_last, axis=1)[:, :-1])

    def __call__(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `[n, p]` estimates and their `[n]` error variances at `[n, 2]` places."""
        _, index = KDTree(self.places).query(places, range(1, min(_NEIGHBORS, len(self.places)) + 1))
        parts = [
            self._krige(places[i : i + _CHUNK], index[i : i + _CHUNK]) for i in range(0, len(places), _CHUNK)
        ]
        estimates, variances = zip(*parts, strict=True)
        return np.concatenate(estimates), np.concatenate(variances)

    def _krige(self, targets: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n, k = index.shape
        near = self.places[index]
        system = np.ones((n, k + 1, k + 1))
        system[:, :k, :k] = self.nugget + np.linalg.norm(near[:, :, None] - near[:, None], axis=-1)
        system[:, range(k + 1), range(k + 1)] = 0
        right = np.ones((n, k + 1))
        right[:, :k] = self.nugget + np.linalg.norm(near - targets[:, None], axis=-1)
        weights = np.linalg.solve(system, right[..., None])[..., 0]
        estimate = np.einsum("nk,nkp->np", weights[:, :k], self.values[index])
        return estimate, self.slope * (weights * right).sum(axis=1)


KOPPEN, COAST = "koppen", "coast_distance"
_PRODUCTS = (
    (" x", " x"),
    (" y", " y"),
    (" x", " y"),
    ("elevation", "elevation"),
    ("elevation", "slope"),
    ("elevation", COAST),
    ("slope", COAST),
)


class Places(NamedTuple):
    """Projected places with their covariates: floats, or objects for categories, either with gaps."""

    xy: np.ndarray  # [s, 2] in km
    covariates: Mapping[str, np.ndarray]  # [s] each

    def take(self, index: np.ndarray) -> "Places":
        return Places(self.xy[index], {name: values[index] for name, values in self.covariates.items()})


class Design:
    """Columns of unit scale at the stations, for any places that have the same covariates.

    Attributes:
        stations: `[s, p]`.
        stages: How many leading columns make each of the nested designs: the covariates, then the
            coordinates too, then squares, products and Köppen zones too.
    """

    def __init__(self, stations: Places) -> None:
        numbers, labels = _split(stations)
        for name, values in numbers.items():
            if (gap := np.isnan(values)).any():
                numbers[name] = values.copy()
                numbers[name][gap] = OrdinaryKriging.fit(stations.xy[~gap], values[~gap, None])(
                    stations.xy[gap]
                )[0][:, 0]
        for name, values in labels.items():
            known = pd.notna(values)
            labels[name] = np.where(
                known, values, values[known][KDTree(stations.xy[known]).query(stations.xy)[1]]
            )
        self._ranges = {
            name: (v.mean(), v.std(), v.min(), v.max()) for name, v in numbers.items() if np.ptp(v)
        }
        self._levels = {name: sorted(set(values)) for name, values in labels.items()}
        blocks = self._blocks(numbers, labels)
        self.stations = np.column_stack([np.empty((len(stations.xy), 0)), *sum(blocks, [])])
        self.stages = sorted(set(np.cumsum([len(block) for block in blocks]).tolist()) - {0})

    def __call__(self, places: Places) -> np.ndarray:
        """`[n, p]` for places without gaps."""
        return np.column_stack([np.empty((len(places.xy), 0)), *sum(self._blocks(*_split(places)), [])])

    def _blocks(
        self, numbers: dict[str, np.ndarray], labels: dict[str, np.ndarray]
    ) -> list[list[np.ndarray]]:
        free, held = {}, {}
        for name, (mean, sd, low, high) in self._ranges.items():
            free[name] = (numbers[name] - mean) / sd
            # Trends and curves level off beyond the stations' range, or they would run away.
            held[name] = (numbers[name].clip(low, high) - mean) / sd
        marks = {
            name: [1.0 * (labels[name] == level) for level in levels] for name, levels in self._levels.items()
        }
        zones = marks.pop(KOPPEN, [])
        axes = [name for name in (" x", " y") if name in held]
        return [
            [values for name, values in free.items() if name not in axes] + sum(marks.values(), []),
            [held[name] for name in axes],
            [held[a] * held[b] for a, b in _PRODUCTS if a in held and b in held] + zones,
        ]


def _split(places: Places) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Numbers and categories. No column of a table begins with a space, so these names are free."""
    numbers, labels = {" x": places.xy[:, 0], " y": places.xy[:, 1]}, {}
    for name, values in places.covariates.items():
        if values.dtype == object:
            labels[name] = values
        elif name == "aspect":
            numbers[" northness"], numbers[" eastness"] = (
                np.cos(np.radians(values)),
                np.sin(np.radians(values)),
            )
        else:
            numbers[name] = values
    return numbers, labels


_PENALTIES = (1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0)
_MIN_STATIONS = 6
# A richer design must lower the error by this factor, since the best of many trials flatters itself.
_GAIN = 0.95


class RegressionKriging:
    """Carries `[s, p]` values. Each place gets the regression on those covariates that it has."""

    def __init__(self, stations: Places, values: np.ndarray) -> None:
        self.stations, self.values = stations, values
        self._regressions: dict[tuple[str, ...], _Regression] = {}

    def __call__(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """The `[n, p]` estimates, and the `[n]` sums of their error variances."""
        n = len(places.xy)
        names = [name for name in self.stations.covariates if name in places.covariates]
        usable = np.ones((n, len(names) + 1), dtype=bool)
        for i, name in enumerate(names):
            known, values = self.stations.covariates[name], places.covariates[name]
            known = known[pd.notna(known)]
            # A category that no station has says as little as a gap.
            usable[:, i] = (
                pd.Index(values).isin(known) if known.dtype == object else pd.notna(values) & (len(known) > 0)
            )
        estimate, variance = np.empty((n, self.values.shape[1])), np.empty(n)
        patterns, which = np.unique(usable, axis=0, return_inverse=True)
        for i, pattern in enumerate(patterns):
            used, rows = tuple(np.compress(pattern[:-1], names).tolist()), np.flatnonzero(which.ravel() == i)
            if used not in self._regressions:
                self._regressions[used] = _Regression(_only(self.stations, used), self.values)
            estimate[rows], variance[rows] = self._regressions[used](_only(places, used).take(rows))
        return estimate, variance


def _only(places: Places, names: tuple[str, ...]) -> Places:
    return Places(places.xy, {name: places.covariates[name] for name in names})


class _Regression:
    """A ridge regression on the design, with its residuals kriged.

    The slopes come from how each station differs from its neighbours, which is all that kriging leaves for
    them to explain. Leaving out each station in turn chooses the design and the penalty of each component.
    """

    def __init__(self, stations: Places, values: np.ndarray) -> None:
        self.design = Design(stations)
        columns, (s, p) = self.design.stations, values.shape
        self.slopes, self.covariance = np.zeros((columns.shape[1], p)), np.zeros((columns.shape[1],) * 2)
        kriging = OrdinaryKriging.fit(stations.xy, values)
        if s >= _MIN_STATIONS:
            both = np.column_stack([values, columns])
            estimate, variance = replace(kriging, values=both, slope=1.0).left_out()
            contrasts = (both - estimate) / np.sqrt(variance / variance.mean())[:, None]
            errors = [self._choose(contrasts[:, p:], contrasts[:, j], j) for j in range(p)]
            kriging = replace(kriging, slope=sum(errors) / variance.mean())
        self.kriging = replace(kriging, values=np.column_stack([values, columns]))

    def _choose(self, x: np.ndarray, y: np.ndarray, component: int) -> float:
        """Set one component's slopes, add their covariance, and return its mean squared error."""
        least, best = float(np.square(y).mean()), None
        for size in self.design.stages:
            if size > len(y) / 2 and size != self.design.stages[0]:
                break
            part, bar = x[:, :size], _GAIN * least
            for penalty in _PENALTIES:
                inverse = np.linalg.inv(part.T @ part + penalty * np.eye(size))
                slopes, leverage = inverse @ (part.T @ y), (part @ inverse * part).sum(axis=1)
                error = float(np.square((y - part @ slopes) / (1 - leverage)).mean())
                if error < min(bar, least):
                    least, best = error, (slopes, inverse)
        if best is not None:
            size = len(best[0])
            self.slopes[:size, component] = best[0]
            self.covariance[:size, :size] += least * best[1]
        return least

    def __call__(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        estimate, variance = self.kriging(places.xy)
        p = self.slopes.shape[1]
        contrast = self.design(places) - estimate[:, p:]
        return estimate[:, :p] + contrast @ self.slopes, variance + (
            contrast @ self.covariance * contrast
        ).sum(axis=1)
