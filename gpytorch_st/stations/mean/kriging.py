"""Ordinary kriging and regression kriging, which interpolate values from stations to other places."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

KOPPEN, COAST = "koppen", "coast_distance"

_NUM_NEIGHBORS = 16
_CHUNK_SIZE = 10_000
# Candidate nuggets, in units of the mean distance between nearest neighbours.
_NUGGETS = (0.01, 0.1, 0.3, 1.0, 3.0, 10.0)
_RIDGE_PENALTIES = (1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0)
_MIN_STATIONS_FOR_REGRESSION = 6
# A larger design must lower the error by this factor, because the smallest of many errors is biased low.
_REQUIRED_ERROR_RATIO = 0.95
# No column of a tidy table begins with a space, so these names cannot clash with a covariate.
_X, _Y = " x", " y"
_PRODUCTS = (
    (_X, _X),
    (_Y, _Y),
    (_X, _Y),
    ("elevation", "elevation"),
    ("elevation", "slope"),
    ("elevation", COAST),
    ("slope", COAST),
)

_Columns = dict[str, np.ndarray]


class Places(NamedTuple):
    """Projected coordinates and covariates of ``s`` places."""

    xy: np.ndarray  # [s, 2], in km
    covariates: Mapping[str, np.ndarray]  # [s] each: floats with NaN, or categories as objects with None

    def take(self, index: np.ndarray) -> "Places":
        """Return the places at ``index``."""
        return Places(self.xy[index], {name: values[index] for name, values in self.covariates.items()})

    def select(self, names: tuple[str, ...]) -> "Places":
        """Return the same places with only the named covariates."""
        return Places(self.xy, {name: self.covariates[name] for name in names})


@dataclass(frozen=True)
class OrdinaryKriging:
    """Local ordinary kriging of vectors, with the linear variogram ``slope * (nugget + distance)``.

    The weights sum to one and there is no trend, so far from the stations the estimates level off while
    their variance keeps growing.

    Attributes:
        places: ``[s, 2]`` coordinates.
        values: ``[s, p]`` values at those places.
        nugget: The nugget, in the unit of ``places``.
        slope: The slope of the variogram summed over the ``p`` components. Zero if there is only one place.
    """

    places: np.ndarray
    values: np.ndarray
    nugget: float
    slope: float

    @classmethod
    def fit(cls, places: np.ndarray, values: np.ndarray) -> "OrdinaryKriging":
        """Choose the nugget and the slope by leave-one-out cross-validation."""
        if len(places) == 1:
            return cls(places, values, 1.0, 0.0)
        spacing = KDTree(places).query(places, 2)[0][:, 1].mean() or 1.0
        trials = []
        for nugget in spacing * np.array(_NUGGETS):
            estimate, variance = cls(places, values, nugget, 1.0).leave_one_out()
            error = np.square(estimate - values).sum(axis=1)
            trials.append((error.mean(), float(nugget), float((error / variance).mean())))
        _, nugget, slope = min(trials)
        return cls(places, values, nugget, slope)

    def __call__(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``[n, p]`` estimates and their ``[n]`` error variances at ``[n, 2]`` places."""
        _, index = KDTree(self.places).query(places, range(1, min(_NUM_NEIGHBORS, len(self.places)) + 1))
        chunks = (slice(start, start + _CHUNK_SIZE) for start in range(0, len(places), _CHUNK_SIZE))
        estimates, variances = zip(*(self._krige(places[rows], index[rows]) for rows in chunks), strict=True)
        return np.concatenate(estimates), np.concatenate(variances)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``[s, p]`` estimates of each place from the others, and ``[s]`` error variances."""
        _, index = KDTree(self.places).query(self.places, min(_NUM_NEIGHBORS + 1, len(self.places)))
        # Among places that coincide, a place need not be its own first neighbour.
        own_last = np.argsort(index == np.arange(len(index))[:, None], axis=1, kind="stable")
        return self._krige(self.places, np.take_along_axis(index, own_last, axis=1)[:, :-1])

    def _krige(self, targets: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve the kriging equations of ``[n, 2]`` targets, given their ``[n, k]`` neighbours."""
        n, k = index.shape
        neighbors = self.places[index]
        system = np.ones((n, k + 1, k + 1))
        system[:, :k, :k] = self.nugget + np.linalg.norm(neighbors[:, :, None] - neighbors[:, None], axis=-1)
        system[:, range(k + 1), range(k + 1)] = 0
        rhs = np.ones((n, k + 1))
        rhs[:, :k] = self.nugget + np.linalg.norm(neighbors - targets[:, None], axis=-1)
        weights = np.linalg.solve(system, rhs[..., None])[..., 0]
        estimate = np.einsum("nk,nkp->np", weights[:, :k], self.values[index])
        return estimate, self.slope * (weights * rhs).sum(axis=1)


class Design:
    """The paper's spatial design matrix: covariates, coordinates, and some squares and products of them.

    Numeric variables are standardised with their means and standard deviations at the stations.

    Attributes:
        stations: The ``[s, q]`` design matrix of the stations, with missing covariates imputed.
        stages: The numbers of leading columns in the nested designs. The first has the covariates, the
            second adds the coordinates, and the third adds squares, products and Köppen zones.
    """

    def __init__(self, stations: Places) -> None:
        xy = stations.xy
        numeric, categorical = _split_by_type(stations)
        for name, values in numeric.items():
            if (missing := np.isnan(values)).any():
                estimate, _ = OrdinaryKriging.fit(xy[~missing], values[~missing, None])(xy[missing])
                numeric[name] = values.copy()
                numeric[name][missing] = estimate[:, 0]
        for name, values in categorical.items():
            known = pd.notna(values)
            _, nearest = KDTree(xy[known]).query(xy)
            categorical[name] = np.where(known, values, values[known][nearest])
        self._ranges = {
            name: (v.mean(), v.std(), v.min(), v.max()) for name, v in numeric.items() if np.ptp(v)
        }
        self._levels = {name: sorted(set(values)) for name, values in categorical.items()}
        blocks = self._blocks(numeric, categorical)
        self.stations = _stack(blocks, len(xy))
        self.stages = sorted(set(np.cumsum([len(block) for block in blocks]).tolist()) - {0})

    def __call__(self, places: Places) -> np.ndarray:
        """Return the ``[n, q]`` design matrix of places that have all the stations' covariates."""
        return _stack(self._blocks(*_split_by_type(places)), len(places.xy))

    def _blocks(self, numeric: _Columns, categorical: _Columns) -> list[list[np.ndarray]]:
        """Return the columns that each of the three nested designs adds."""
        scaled, clipped = {}, {}
        for name, (mean, sd, low, high) in self._ranges.items():
            scaled[name] = (numeric[name] - mean) / sd
            # Spatial trends and quadratic terms extrapolate badly, so they stop at the stations' range.
            clipped[name] = (numeric[name].clip(low, high) - mean) / sd
        indicators = {
            name: [1.0 * (categorical[name] == level) for level in levels]
            for name, levels in self._levels.items()
        }
        zones = indicators.pop(KOPPEN, [])
        return [
            [values for name, values in scaled.items() if name not in (_X, _Y)]
            + sum(indicators.values(), []),
            [clipped[name] for name in (_X, _Y) if name in clipped],
            [clipped[a] * clipped[b] for a, b in _PRODUCTS if a in clipped and b in clipped] + zones,
        ]


def _split_by_type(places: Places) -> tuple[_Columns, _Columns]:
    """Return the numeric variables, coordinates included, and the categorical ones."""
    numeric, categorical = {_X: places.xy[:, 0], _Y: places.xy[:, 1]}, {}
    for name, values in places.covariates.items():
        if values.dtype == object:
            categorical[name] = values
        elif name == "aspect":
            numeric[" northness"] = np.cos(np.radians(values))
            numeric[" eastness"] = np.sin(np.radians(values))
        else:
            numeric[name] = values
    return numeric, categorical


def _stack(blocks: list[list[np.ndarray]], num_rows: int) -> np.ndarray:
    return np.column_stack([np.empty((num_rows, 0)), *sum(blocks, [])])


class RegressionKriging:
    """Regression kriging of ``[s, p]`` values at stations.

    Each new place gets a regression on just those covariates that it has. One regression is fitted and
    cached for each such subset.
    """

    def __init__(self, stations: Places, values: np.ndarray) -> None:
        self.stations, self.values = stations, values
        self._regressions: dict[tuple[str, ...], _Regression] = {}

    def __call__(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``[n, p]`` estimates, and their ``[n]`` error variances summed over components."""
        n = len(places.xy)
        names = [name for name in self.stations.covariates if name in places.covariates]
        # The extra column lets `np.unique` work when there are no covariates.
        usable = np.ones((n, len(names) + 1), dtype=bool)
        for i, name in enumerate(names):
            known, values = self.stations.covariates[name], places.covariates[name]
            known = known[pd.notna(known)]
            if known.dtype == object:
                # A category that no station has counts as missing.
                usable[:, i] = pd.Index(values).isin(known)
            else:
                usable[:, i] = pd.notna(values) & (len(known) > 0)
        estimate, variance = np.empty((n, self.values.shape[1])), np.empty(n)
        patterns, pattern_index = np.unique(usable, axis=0, return_inverse=True)
        for i, pattern in enumerate(patterns):
            used = tuple(np.compress(pattern[:-1], names).tolist())
            if used not in self._regressions:
                self._regressions[used] = _Regression(self.stations.select(used), self.values)
            rows = np.flatnonzero(pattern_index.ravel() == i)
            estimate[rows], variance[rows] = self._regressions[used](places.select(used).take(rows))
        return estimate, variance


class _Regression:
    """Ridge regression on a `Design`, with ordinary kriging of its residuals.

    The slopes are fitted to contrasts: each station's values and design row minus their leave-one-out
    kriging estimates. That is the only variation which kriging leaves unexplained. Leave-one-out
    cross-validation chooses the design and the penalty for each component.
    """

    def __init__(self, stations: Places, values: np.ndarray) -> None:
        self.design = Design(stations)
        (s, p), q = values.shape, self.design.stations.shape[1]
        self.slopes, self.covariance = np.zeros((q, p)), np.zeros((q, q))
        stacked = np.column_stack([values, self.design.stations])
        self.kriging = replace(OrdinaryKriging.fit(stations.xy, values), values=stacked)
        if s >= _MIN_STATIONS_FOR_REGRESSION:
            estimate, variance = replace(self.kriging, slope=1.0).leave_one_out()
            contrasts = (stacked - estimate) / np.sqrt(variance / variance.mean())[:, None]
            errors = [self._fit_component(contrasts[:, p:], contrasts[:, j], j) for j in range(p)]
            self.kriging = replace(self.kriging, slope=sum(errors) / variance.mean())

    def __call__(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        estimate, variance = self.kriging(places.xy)
        p = self.slopes.shape[1]
        contrast = self.design(places) - estimate[:, p:]
        regression_variance = (contrast @ self.covariance * contrast).sum(axis=1)
        return estimate[:, :p] + contrast @ self.slopes, variance + regression_variance

    def _fit_component(self, x: np.ndarray, y: np.ndarray, component: int) -> float:
        """Set one component's slopes, add their covariance, and return its leave-one-out squared error."""
        best_error, best = float(np.square(y).mean()), None
        for size in self.design.stages:
            if size > len(y) / 2 and size != self.design.stages[0]:
                break
            columns, required_error = x[:, :size], _REQUIRED_ERROR_RATIO * best_error
            for penalty in _RIDGE_PENALTIES:
                inverse = np.linalg.inv(columns.T @ columns + penalty * np.eye(size))
                slopes, leverage = inverse @ (columns.T @ y), (columns @ inverse * columns).sum(axis=1)
                error = float(np.square((y - columns @ slopes) / (1 - leverage)).mean())
                if error < min(required_error, best_error):
                    best_error, best = error, (slopes, inverse)
        if best is not None:
            slopes, inverse = best
            self.slopes[: len(slopes), component] = slopes
            self.covariance[: len(slopes), : len(slopes)] += best_error * inverse
        return best_error
