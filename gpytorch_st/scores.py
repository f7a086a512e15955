"""Forecast scores, averaged over all observations.

Arguments are arrays, tensors or pandas columns of one shape, matched by position; a forecast may also be a
single number. For all but `coverage`, lower is better.
"""

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.special import erf

__all__ = ["coverage", "crps_normal", "mae", "rmse"]

Values = ArrayLike | torch.Tensor


def rmse(observed: Values, predicted: Values) -> float:
    """The root of the mean squared error."""
    y, mu = _arrays(observed=observed, predicted=predicted)
    return float(np.sqrt(np.square(y - mu).mean()))


def mae(observed: Values, predicted: Values) -> float:
    """The mean absolute error, which is also the CRPS of a forecast without spread."""
    y, mu = _arrays(observed=observed, predicted=predicted)
    return float(np.abs(y - mu).mean())


def crps_normal(observed: Values, mean: Values, sd: Values) -> float:
    """CRPS = sd (z (2 Phi(z) - 1) + 2 phi(z) - 1 / sqrt(pi)), with z = (observed - mean) / sd."""
    y, mu, sigma = _arrays(observed=observed, mean=mean, sd=sd)
    if (sigma <= 0).any():
        raise ValueError("sd must be positive. For a forecast without spread, use mae.")
    z = (y - mu) / sigma
    density = np.exp(-np.square(z) / 2) / np.sqrt(2 * np.pi)
    return float((sigma * (z * erf(z / np.sqrt(2)) + 2 * density - 1 / np.sqrt(np.pi))).mean())


def coverage(observed: Values, lower: Values, upper: Values) -> float:
    """The share of observations within their interval, ends included."""
    y, low, high = _arrays(observed=observed, lower=lower, upper=upper)
    if (low > high).any():
        raise ValueError("lower exceeds upper. Check the order of the arguments.")
    return float(((low <= y) & (y <= high)).mean())


def _arrays(**named: Values) -> list[np.ndarray]:
    arrays: list[np.ndarray] = []
    for name, values in named.items():
        if isinstance(values, torch.Tensor):
            values = values.detach().cpu().double().numpy()
        array = np.asarray(values, dtype=float)
        if array.size == 0:
            raise ValueError(f"{name} is empty, so there is nothing to score.")
        if not np.isfinite(array).all():
            raise ValueError(f"{name} has NaN or infinite values. Drop those rows before scoring.")
        # Broadcasting [n] against [n, 1] would score every forecast against every observation.
        if arrays and array.ndim and array.shape != arrays[0].shape:
            raise ValueError(f"{name} has shape {array.shape}; it must match observed, {arrays[0].shape}.")
        arrays.append(array)
    return arrays
