"""Check the dates of observations: strays, the time step, and seasons that a fit never saw."""

import datetime

import numpy as np

from ..mean.effects import YEAR
from .findings import KEEP, warn

# A date this many days from all others has the wrong year, unless the whole network has moved there.
WRONG_YEAR = 300
# A few rows that are more days than this beyond the network's last are strays.
_AHEAD = 3
# A mean without seasons holds for this many days beyond those of its fit.
_SEASON_DAYS = 30
_STEPS = {range(7, 8): "weekly", range(28, 32): "monthly", range(365, 367): "yearly"}


def _date(day: float) -> np.datetime64:
    return np.datetime64(int(day), "D")


def stray_dates(
    day: np.ndarray, station: np.ndarray, last_day: int | None = None, usual: float = 0
) -> np.ndarray:
    """Return a mask of the ``[n]`` rows whose few stations are far ahead of the network, or far behind it.

    Args:
        day: The rows' day numbers.
        station: Their stations, as numbers.
        last_day: For an update, the last day so far.
        usual: For an update, the usual number of stations on a day.
    """
    days, counts = np.unique(day, return_counts=True)
    usual = usual or float(np.median(counts.repeat(counts)))
    # The rows fall into stretches of days, which gaps separate.
    stretch = np.cumsum(np.diff(days, prepend=days[0]) > _AHEAD)[np.searchsorted(days, day)]
    stray, ends = np.zeros(len(day), bool), [0, int(stretch.max())]

    def is_thin(rows: np.ndarray, gap: float) -> bool:
        stations = len(np.unique(station[rows]))
        few = rows.sum() <= max(3, usual / 5)
        return few and (stations < usual / 2 or (gap > WRONG_YEAR and rows.sum() < len(day) / 5))

    while ends[0] < ends[1]:
        rows = stretch == ends[1]
        before = max(day[stretch < ends[1]].max(), last_day or -np.inf)
        if day[rows].min() - before <= _AHEAD or not is_thin(rows, day[rows].min() - before):
            break
        stray, ends[1] = stray | rows, ends[1] - 1
    while ends[0] < ends[1]:
        rows = stretch == ends[0]
        gap = min(day[stretch > ends[0]].min(), last_day or np.inf) - day[rows].max()
        if gap <= WRONG_YEAR or not is_thin(rows, gap):
            break
        stray, ends[0] = stray | rows, ends[0] + 1
    if last_day is not None and ends[0] == ends[1]:
        rows = stretch == ends[0]
        gap = day[rows].min() - last_day
        stray |= rows & (gap > WRONG_YEAR and is_thin(rows, gap) and len(np.unique(station[rows])) < 3)
    return stray


def check_pause(first_day: int, last_day: int) -> None:
    """Judge an update whose rows start on ``first_day``, when the data so far end on ``last_day``."""
    today, pause = np.datetime64(datetime.date.today(), "D").astype(int), first_day - last_day
    jump = f"The data so far end on {_date(last_day)}, and the new rows start on {_date(first_day)}"
    if pause > _SEASON_DAYS and last_day <= today + 1 < first_day:
        raise ValueError(f"{jump}, which is in the future. Correct the dates, or keep them with {KEEP}.")
    if pause > WRONG_YEAR:
        warn(
            f"{jump}. If that year is mistyped, go back to the saved model: it will ignore earlier days now."
        )


def check_step(day: np.ndarray, station: np.ndarray) -> None:
    """Warn if the stations' ``[n]`` rows, which are in time order, are mostly more than a day apart."""
    order = np.argsort(station, kind="stable")
    gaps = np.diff(day[order])[np.diff(station[order]) == 0]
    if len(gaps) and (gaps == 1).mean() < 0.1:
        step = int(np.median(gaps))
        name = next((f"{word}, " for days, word in _STEPS.items() if step in days), "")
        warn(
            f"The rows are {name}{step} days apart, but the forecaster's time step is one day. It cannot "
            "learn how a day follows the last, so its intervals are unreliable. Give daily values."
        )


def unseen_season(day: np.ndarray, seen: tuple[int, ...]) -> np.ndarray:
    """Return a mask of the ``[n]`` days that are far from all `days_of_year` of a fit, if those are given."""
    if not seen:
        return np.zeros(len(day), bool)
    apart = np.abs(np.arange(366)[:, None] - np.array(seen))
    return (np.minimum(apart, YEAR - apart).min(axis=1) > _SEASON_DAYS)[(day % YEAR).astype(int)]


def check_season(day: np.ndarray, seen: tuple[int, ...]) -> None:
    """Warn if any of the days is in an `unseen_season`."""
    if (unseen := unseen_season(day, seen)).any():
        month = _date(day[unseen][0]).astype(datetime.date).strftime("%B")
        warn(
            f"The fit never saw this season ({month}), so forecasts drift back to the mean of another. "
            "Fit again with a year of data or with recent days, or supply climate normals."
        )
