"""Scores averaged over all observations.

The CRPS of Y = max(0, X)^power for a normal X, by quadrature.

With Q(z) = max(0, loc + scale z)^power, CRPS = 2 ∫ (1[y < Q(z)] - Φ(z)) (Q(z) - y) φ(z) dz. The integrand
is smooth but for the points where Q leaves zero and where it passes y, so the integral is split there.

How far a mean score is from that of a long run of similar weather.
"""

import numpy as np
from scipy.special import ndtr
from torch.distributions import Distribution

from . import cases
from ._arrays import Values, checked


def rmse(observed: Values, predicted: Values) -> float:
    """The root of the mean squared error."""
    y, mu = checked(observed=observed, predicted=predicted)
    return float(np.sqrt(np.square(y - mu).mean()))


def mae(observed: Values, predicted: Values) -> float:
    """The mean absolute error, which is also the CRPS of a forecast without spread."""
    y, mu = checked(observed=observed, predicted=predicted)
    return float(np.abs(y - mu).mean())


def crps_normal(observed: Values, mean: Values, sd: Values) -> float:
    """CRPS = sd (z (2 Phi(z) - 1) + 2 phi(z) - 1 / sqrt(pi)), with z = (observed - mean) / sd."""
    y, mu, sigma = checked(observed=observed, mean=mean, sd=sd)
    if (sigma <= 0).any():
        raise ValueError("sd must be positive. For a forecast without spread, use mae.")
    return float(cases.normal_crps(y, mu, sigma).mean())


def coverage(observed: Values, lower: Values, upper: Values) -> float:
    """The share of observations within their interval, ends included."""
    y, low, high = checked(observed=observed, lower=lower, upper=upper)
    if (low > high).any():
        raise ValueError("lower exceeds upper. Check the order of the arguments.")
    return float(((low <= y) & (y <= high)).mean())


def central_coverage(observed: Values, forecast: Distribution, level: float = 0.9) -> float:
    """The coverage of the central interval, which is `level` for a calibrated forecast, of rain too."""
    return float(cases.covered(observed, forecast, level).mean())


def crps(observed: Values, forecast: Distribution) -> float:
    """The continuous ranked probability score, the integral of (F(x) - 1[observed <= x])^2 over x."""
    return float(cases.crps(observed, forecast).mean())


def log_score(observed: Values, forecast: Distribution) -> float:
    """Minus the log density; for rain, minus the log probability of what happened, wet or dry."""
    return float(cases.log_score(observed, forecast).mean())


def brier(occurred: Values, probability: Values) -> float:
    """The mean squared error of the probability of an event, such as `observed > 0`."""
    event, p = checked(occurred=occurred, probability=probability)
    if not np.isin(event, (0, 1)).all():
        raise ValueError("occurred must be true or false. For rain, pass observed > 0.")
    if ((p < 0) | (p > 1)).any():
        raise ValueError("probability must lie between 0 and 1: write 0.3 for 30%.")
    return float(np.square(event - p).mean())


def mae_given_wet(observed: Values, predicted: Values) -> float:
    """The mean absolute error on wet days. The best forecast is `distribution.given_wet.median`."""
    y, amount = checked(observed=observed, predicted=predicted)
    if not (y > 0).any():
        raise ValueError("No observation is above zero, so there is no wet day to score.")
    return float(np.abs(y - amount)[y > 0].mean())


_NODES = 48
# The weight Φ(-|z|) φ(z) is below 1e-22 beyond this, and φ alone below 1e-15 beyond the second.
_NEAR, _FAR = 7.0, 8.5
_CHUNK = 2048


def censored_crps(y: np.ndarray, loc: np.ndarray, scale: np.ndarray, power: np.ndarray) -> np.ndarray:
    """One score for each `y`. The arguments broadcast and are not checked."""
    rows = np.stack(np.broadcast_arrays(y, loc, scale, power)).reshape(4, -1)
    amount, mu, sigma, exponent = rows
    dry, seen = -mu / sigma, (amount ** (1 / exponent) - mu) / sigma
    below = _integral(rows, np.maximum(dry, -_NEAR), np.minimum(seen, _FAR), -1)
    above = _integral(rows, np.maximum(seen, -_FAR), np.full_like(seen, _NEAR), 1)
    return (amount * ndtr(dry) ** 2 + below + above).reshape(np.shape(y))


def _integral(rows: np.ndarray, start: np.ndarray, stop: np.ndarray, side: int) -> np.ndarray:
    """2 ∫ Φ(-side z) side (Q(z) - y) φ(z) dz from `start` to `stop`, for `[4, n]` rows."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    # Squaring crowds the nodes at the start, where a fractional power is not smooth.
    root = (nodes + 1) / 2
    nodes, weights = root**2, weights * root * np.sqrt(2 / np.pi)
    total, needed = np.zeros(len(start)), np.flatnonzero(start < stop)
    for first in range(0, len(needed), _CHUNK):
        part = needed[first : first + _CHUNK]
        y, loc, scale, power = rows[:, part, None]
        width = stop[part] - start[part]
        z = start[part, None] + width[:, None] * nodes
        gap = np.maximum(loc + scale * z, 0) ** power - y
        total[part] = side * width * ((ndtr(-side * z) * gap * np.exp(-z * z / 2)) @ weights)
    return total


def standard_error(values: Values, days: Values, *, lead: int = 1) -> float:
    """The standard error of the mean of scores that depend on each other in space and time.

    The departures from the mean are summed over each day, which allows any dependence between stations.
    The daily sums then enter a Newey-West estimate, whose Bartlett window spans 1.3 sqrt(days) days, and
    at least twice the lead, since forecasts that overlap share their surprises.

    Args:
        values: One score for each case, as from `scores.cases`.
        days: The whole day number of each case.
        lead: The forecasts' lead in days.

    Returns:
        The standard error; infinity for a single day, which says nothing about other days.
    """
    scores, when = checked(values=values, days=days)
    if when.shape != scores.shape or (when % 1 != 0).any():
        raise ValueError("days must hold one whole day number for each value.")
    day = (when - when.min()).astype(np.int64).ravel()
    counts = np.bincount(day)
    if (number := np.count_nonzero(counts)) < 2:
        return float("inf")
    sums = np.bincount(day, (scores - scores.mean()).ravel())
    width = min(max(round(1.3 * np.sqrt(number)), 2 * lead), len(sums))

    def weighted(series: np.ndarray) -> float:
        # Squared moving sums are the Bartlett-weighted autocovariances, and cannot be negative.
        return float(np.square(np.convolve(series, np.ones(width))).sum() / width)

    # Estimating the mean takes this share out of the sums, which matters in a short backtest.
    lost = weighted(counts / scores.size)
    return float(np.sqrt(weighted(sums) / (1 - lost)) / scores.size)
