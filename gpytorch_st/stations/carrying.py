"""Regression kriging: carrying values from stations to other places with the help of covariates."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .design import Design, Places
from .interpolation import Interpolator

_PENALTIES = (1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0)
_MIN_STATIONS = 6
# A richer design must lower the error by this factor, since the best of many trials flatters itself.
_GAIN = 0.95


class Carrier:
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
        kriging = Interpolator.fit(stations.xy, values)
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
