"""Tell from a target's values whether it is an amount, and find the root that makes its errors symmetric."""

import numpy as np
import pandas as pd

from .reading.units import QUANTITIES, TEMPERATURE
from .reading.vocabulary import describe, words

# A normal forecast stays positive if the mean is this many standard deviations above zero.
_CLEAR_OF_ZERO = 5.0
# An instrument's noise may take this share of an amount's values below zero.
_NEGATIVE_SHARE = 0.005
# With more zeros than this share, they need a probability of their own.
_ZERO_SHARE = 0.1
# The last is close to the logarithm.
_POWERS = (1.0, 1.25, 1.5, 2.0, 2.5, 3.0, 4.0, 6.0)


def kind_of(target: str) -> str:
    """Return the standard name of the variable that a column holds, or else the column's own name."""
    return found[0] if (found := describe(target)) else target


def choose_likelihood(target: str, y: np.ndarray) -> str:
    """Return ``"gaussian"``, ``"positive"`` or ``"zcptn"`` for the ``[n]`` values of a target."""
    if kind_of(target) == "prcp":
        return "zcptn"
    if QUANTITIES.get(kind_of(target)) is TEMPERATURE or any("temp" in word for word in words(target)):
        return "gaussian"
    low, median, high = np.quantile(y, [0.025, 0.5, 0.975])
    skewed = high - median > 1.5 * (median - low)
    if (y < 0).mean() > _NEGATIVE_SHARE * skewed or median > _CLEAR_OF_ZERO * (high - low) / 3.92:
        return "gaussian"
    return "zcptn" if (y == 0).mean() > _ZERO_SHARE else "positive"


def choose_power(rows: pd.DataFrame, target: str) -> float:
    """Return the ``p`` for which ``target ** (1 / p)`` is most symmetric about each station's monthly median.

    Symmetry is judged by quantiles, which wild values do not move.
    """
    y = rows[target].clip(lower=0)
    centre = y.groupby([rows["station"], rows["date"].dt.month]).transform("median")

    def skewness(power: float) -> float:
        low, high = (y ** (1 / power) - centre ** (1 / power)).quantile([0.02, 0.98])
        return abs(high + low) / max(high - low, 1e-300)

    return min(_POWERS, key=skewness)
