"""How far a mean score is from that of a long run of similar weather."""

import numpy as np

from ._arrays import Values, checked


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
