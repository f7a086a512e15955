"""The seasonal mean: what a place's weather is like at a time of year."""

from dataclasses import dataclass

import numpy as np

from .interpolation import Interpolator

YEAR = 365.2425
# For each number of harmonics, the longest part of the year without data that they may bridge, in days.
# Across a longer gap a fitted wave follows the weather at the record's ends, and runs away.
_LONGEST_GAP = {2: 45.0, 1: 120.0, 0: np.inf}
_ROWS_PER_HARMONIC = 30


@dataclass(frozen=True)
class SeasonalMean:
    """m(s, t) = b0(s) + sum over k of b(2k-1)(s) cos(2 pi k t / year) + b(2k)(s) sin(2 pi k t / year).

    Attributes:
        coefficients: `[s, 1 + 2 * harmonics]`, one row a station.
    """

    coefficients: np.ndarray

    @property
    def harmonics(self) -> int:
        """2 for annual and semiannual waves, 1 for the annual alone, 0 for a constant."""
        return self.coefficients.shape[1] // 2

    @classmethod
    def fit(
        cls, places: np.ndarray, station: np.ndarray, day: np.ndarray, value: np.ndarray
    ) -> "SeasonalMean":
        """Fit each station's harmonics; one whose record is too short takes its neighbours'.

        Args:
            places: `[s, 2]` coordinates. Every station has at least one value.
            station: `[n]` indices into `places`.
            day: `[n]` whole days since any fixed date.
            value: `[n]` observations.
        """
        counts = np.bincount(station)
        records = np.split(np.argsort(station, kind="stable"), np.cumsum(counts)[:-1])
        gaps = np.array([_longest_gap(day[rows]) for rows in records])
        for harmonics, limit in _LONGEST_GAP.items():
            long_enough = (gaps <= limit) & (counts >= _ROWS_PER_HARMONIC * harmonics)
            # A few long records are enough to lend the shape of the year to the rest.
            if long_enough.mean() >= 0.1:
                break
        if harmonics == 0:
            long_enough = counts >= counts.max() / 2

        basis = _basis(day, harmonics)
        coefficients = np.empty((len(places), basis.shape[1]))
        for i in np.flatnonzero(long_enough):
            coefficients[i] = np.linalg.lstsq(basis[records[i]], value[records[i]], rcond=None)[0]
        if not long_enough.all():
            lenders = Interpolator.fit(places[long_enough], coefficients[long_enough])
            coefficients[~long_enough] = lenders(places[~long_enough])[0]
            residual = value - (basis * coefficients[station]).sum(axis=1)
            # A short record's level is judged against the long ones on the same days, or a warm spell
            # would pass for its climate. The borrowed level counts as one more observation.
            _, same_day = np.unique(day, return_inverse=True)
            weight = long_enough[station].astype(float)
            weather = np.bincount(same_day, residual * weight) / np.bincount(same_day, weight).clip(min=1)
            offset = np.bincount(station, residual - weather[same_day]) / (counts + 1)
            coefficients[~long_enough, 0] += offset[~long_enough]
        return cls(coefficients)

    def evaluate(self, coefficients: np.ndarray, day: np.ndarray) -> np.ndarray:
        """The `[n]` means for `[n, p]` coefficients, own or interpolated, on `[n]` days."""
        return (_basis(day, self.harmonics) * coefficients).sum(axis=1)


def _basis(day: np.ndarray, harmonics: int) -> np.ndarray:
    """Waves with mean square one, so that a squared error in coefficients is one in the mean."""
    angle = 2 * np.pi * day / YEAR
    waves = [np.sqrt(2) * wave(k * angle) for k in range(1, harmonics + 1) for wave in (np.cos, np.sin)]
    return np.column_stack([np.ones(len(day)), *waves])


def _longest_gap(day: np.ndarray) -> float:
    season = np.sort(day % YEAR)
    return float(np.diff(season, append=season[0] + YEAR).max())
