"""Estimating the fixed effects at the stations, by least squares or by a censored regression."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.polynomial.hermite_e import hermevander
from scipy.special import factorial, log_ndtr, ndtri
from scipy.stats import norm

from ..likelihoods import ZCPTNLikelihood, starting_values
from .process import tensor
from .seasonal import SeasonalMean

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
            start = starting_values(ZCPTNLikelihood(), tensor(y))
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
