"""Scores averaged over all observations."""

import numpy as np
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
