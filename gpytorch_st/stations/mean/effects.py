"""The seasonal mean: what a place's weather is like at a time of year.

Estimating the fixed effects at the stations, by least squares or by a censored regression.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.polynomial.hermite_e import hermevander
from scipy.special import factorial, log_ndtr, ndtri
from scipy.stats import norm

from ...likelihoods import ZCPTNLikelihood, starting_values
from .kriging import OrdinaryKriging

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
            lenders = OrdinaryKriging.fit(places[long_enough], coefficients[long_enough])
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


# A station that is always dry has no finite optimum, and a fixed number of steps holds it back.
_EM_STEPS = 12
# Keeps the slope of a covariate that only repeats the seasons at zero.
_RIDGE = 1e-4
_HERMITE_TERMS = 30


@dataclass(frozen=True)
class Effects:
    """On the normal scale, a value is its station's seasonal curve plus slopes times daily covariates.

    Attributes:
        coefficients: `[s, p]`, as in `SeasonalMean`.
        slopes: `[k]`.
        sd: Of the residuals on the normal scale.
        power: For rain, an amount is the normal value to this power if that is positive. Otherwise None.
        dry: The share of rows that are censored.
    """

    coefficients: np.ndarray
    slopes: np.ndarray
    sd: float
    power: float | None
    dry: float

    @classmethod
    def fit(
        cls,
        xy: np.ndarray,
        station: np.ndarray,
        day: np.ndarray,
        y: np.ndarray,
        daily: np.ndarray,
        offsets: np.ndarray,
        censored: bool,
    ) -> "Effects":
        """Fit `[n]` rows at `[s, 2]` places. Of the `[n, k]` covariates, the `[k]` offsets have slope one."""

        def curves(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            seasonal = SeasonalMean.fit(xy, station, day, values)
            return seasonal.coefficients, seasonal.evaluate(seasonal.coefficients[station], day)

        free = daily[:, ~offsets]
        unseasonal = np.column_stack([free[:, :0], *(z - curves(z)[1] for z in free.T)])
        gram = unseasonal.T @ unseasonal + np.diag(_RIDGE * len(y) * free.var(axis=0))

        def least_squares(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            slopes = offsets.astype(float)
            if free.size:
                rest = values - daily @ slopes
                moments = unseasonal.T @ (rest - curves(rest)[1])
                slopes[~offsets] = np.linalg.lstsq(gram, moments, rcond=None)[0]
            coefficients, seasonal = curves(values - daily @ slopes)
            return coefficients, slopes, seasonal + daily @ slopes

        if not censored:
            coefficients, slopes, mean = least_squares(y)
            return cls(coefficients, slopes, float(np.sqrt(np.square(y - mean).mean())), None, 0.0)
        with torch.device("cpu"):
            start = starting_values(ZCPTNLikelihood(), torch.tensor(y, dtype=torch.float64))
        power, sd = start.parameters["power"], float(np.sqrt(start.variance + start.parameters["sigma"] ** 2))
        mean = np.full(len(y), start.mean)
        for _ in range(_EM_STEPS):
            expected, variance = _normal_values(y, mean, sd, power)
            coefficients, slopes, mean = least_squares(expected)
            sd = float(np.sqrt((np.square(expected - mean) + variance).mean()))
        return cls(coefficients, slopes, sd, power, float((y == 0).mean()))

    def standardize(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """`[n]` residuals of unit variance. A dry day counts with its expected normal value."""
        if self.power is None:
            return (y - mean) / self.sd
        hidden = np.exp(log_ndtr(-mean / self.sd)) * _normal_values(0 * y, mean, self.sd, self.power)[1]
        spread = np.sqrt(np.maximum(self.sd**2 - hidden, 1e-12 * self.sd**2))
        return (_normal_values(y, mean, self.sd, self.power)[0] - mean) / spread

    def observable(self, correlation: np.ndarray) -> np.ndarray:
        """The correlation of `standardize`'s results, given that of the normal values (Mehler's formula)."""
        if not self.dry:
            return correlation
        cut, k = ndtri(self.dry), np.arange(1, _HERMITE_TERMS + 1)
        # A residual is z above the cut and E[z | z < cut] below: a ramp and a step, with known expansions.
        hermite, density = hermevander(cut, _HERMITE_TERMS)[0], norm.pdf(cut)
        ramp = np.concatenate([[1 - self.dry], density * hermite[: len(k) - 1]])
        step = (cut + density / self.dry) * density * hermite[: len(k)]
        variance = 1 - self.dry + cut * density + density**2 / self.dry
        series = np.polynomial.polynomial.polyval(
            correlation, np.append(0, (ramp + step) ** 2 / factorial(k))
        )
        return np.where(correlation == 1, 1.0, series / variance)


def _normal_values(y: np.ndarray, mean: np.ndarray, sd: float, power: float) -> tuple[np.ndarray, np.ndarray]:
    """The `[n]` means and variances of the normal values behind amounts of rain."""
    z = -mean / sd
    hazard = np.exp(-z * z / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
    expected = np.where(y > 0, y ** (1 / power), mean - sd * hazard)
    return expected, (y == 0) * sd**2 * (1 - hazard * (z + hazard))
