"""Scores of predictive distributions, one value for each observation."""

import numpy as np
from scipy.special import log_ndtr, ndtr
from torch.distributions import Distribution, Normal

from ..likelihoods import ZeroCensoredPowerNormal
from ..likelihoods.special import LOG_SQRT_2PI
from ._arrays import Values, checked
from .means import censored_crps


def normal_crps(y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The closed form for a normal forecast. The arguments are not checked."""
    z = (y - mean) / sd
    return sd * (z * (2 * ndtr(z) - 1) + 2 * np.exp(-z * z / 2 - LOG_SQRT_2PI) - 1 / np.sqrt(np.pi))


def crps(observed: Values, forecast: Distribution) -> np.ndarray:
    """The continuous ranked probability score, in the unit of the observations."""
    y, loc, scale, power = _parameters(observed, forecast)
    return normal_crps(y, loc, scale) if power is None else censored_crps(y, loc, scale, power)


def log_score(observed: Values, forecast: Distribution) -> np.ndarray:
    """Minus the log density; for rain, minus the log probability of what happened, wet or dry."""
    y, loc, scale, power = _parameters(observed, forecast)
    if power is None:
        return np.square((y - loc) / scale) / 2 + np.log(scale) + LOG_SQRT_2PI
    return -log_ndtr(np.where(y > 0, loc, -loc) / scale)


def pit(observed: Values, forecast: Distribution) -> np.ndarray:
    """The probability integral transform F(observed): uniform for a calibrated, continuous forecast."""
    return _jump(observed, forecast)[1]


def randomized_pit(observed: Values, forecast: Distribution, seed: int = 0) -> np.ndarray:
    """The PIT, drawn uniformly between 0 and P(dry) on a dry day: uniform for calibrated rain too."""
    low, high = _jump(observed, forecast)
    return low + (high - low) * np.random.default_rng(seed).random(high.shape)


def covered(observed: Values, forecast: Distribution, level: float = 0.9) -> np.ndarray:
    """The probability that the randomised PIT lies within the central interval of this level.

    That is 0 or 1 except on a dry day. Counting every dry day as inside an interval that starts at zero
    would make a calibrated 90% interval cover 95%.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.9 for 90%, not {level!r}.")
    low, high = _jump(observed, forecast)
    first, last = (1 - level) / 2, (1 + level) / 2
    overlap = np.maximum(np.minimum(high, last) - np.maximum(low, first), 0)
    inside = np.asarray((first <= high) & (high <= last), dtype=float)
    return np.divide(overlap, high - low, out=inside, where=high > low)


def _jump(observed: Values, forecast: Distribution) -> tuple[np.ndarray, np.ndarray]:
    """P(Y < observed) and P(Y <= observed)."""
    y, loc, scale, power = _parameters(observed, forecast)
    high = ndtr(((y if power is None else y ** (1 / power)) - loc) / scale)
    return high if power is None else np.where(y > 0, high, 0.0), high


def _parameters(
    observed: Values, forecast: Distribution
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
    """The observations, location, scale and, for rain, power."""
    if not isinstance(forecast, Normal | ZeroCensoredPowerNormal):
        raise TypeError(
            f"forecast must be a Normal or a ZeroCensoredPowerNormal, not {type(forecast).__name__}. "
            "For a multivariate normal, pass torch.distributions.Normal(forecast.mean, forecast.stddev)."
        )
    y, loc, scale = checked(observed=observed, forecast=forecast.loc, scale=forecast.scale)
    if (scale <= 0).any():
        raise ValueError("The forecast's scale must be positive. For a forecast without spread, use mae.")
    if isinstance(forecast, Normal):
        return y, loc, scale, None
    if (y < 0).any():
        raise ValueError("observed has negative amounts of rain. Drop those rows before scoring.")
    return y, loc, scale, checked(power=forecast.power)[0]
