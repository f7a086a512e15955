"""Choose the stations of a backtest and the days from which it forecasts."""

import hashlib
from collections.abc import Collection
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from ..reading.dates import parse_day

DAY = pd.Timedelta(days=1)
QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
MAX_FORECASTS = 50_000_000
_CALENDAR = {"weekly": "W", "monthly": "M", "quarterly": "Q", "yearly": "Y"}
_COMPLETENESS_DAYS = 365


@dataclass(frozen=True)
class BacktestDesign:
    """The stations, origins and leads of a backtest.

    Attributes:
        target: The column to forecast.
        horizon: The longest lead, in days.
        end: The last day to forecast.
        settings: ``observed``, ``withheld`` or ``incomplete`` for each station, in the order of their ids.
        periods: The origins, split into units of work. An origin is the last day that a forecast knows.
        refit: Whether each period starts with a refit.
    """

    target: str
    horizon: int
    end: pd.Timestamp
    settings: pd.Series
    periods: list[pd.DatetimeIndex]
    refit: bool

    def stations(self, *settings: str) -> pd.Index:
        """Return the ids of the stations in these settings."""
        return self.settings.index[self.settings.isin(settings)]

    def training_rows(self, rows: pd.DataFrame, origin: pd.Timestamp) -> pd.DataFrame:
        """Return the rows that a forecast from this origin may use."""
        return rows[(rows["date"] <= origin) & rows["station"].isin(self.stations("observed"))]


def make_design(
    rows: pd.DataFrame,
    target: str,
    start: object,
    end: object,
    *,
    horizon: int,
    holdout: float | Collection[str],
    completeness: float,
    refit: str | int | None,
    seed: int,
) -> BacktestDesign:
    """Check the arguments of `backtest` against the rows, and return the design that they describe."""
    dates = rows["date"][rows[target].notna()]
    first, last = _timestamp(start, "start"), dates.max()
    if not dates.min() < first <= last:
        span = f"from {dates.min():%Y-%m-%d} to {last:%Y-%m-%d}" if len(dates) else "on no day"
        raise ValueError(
            f"start is {first:%Y-%m-%d}, but there is {target} {span}. Choose a start that leaves days "
            "before it to fit and days from it on to score."
        )
    last = last if end is None else min(last, _timestamp(end, "end"))
    if last < first:
        raise ValueError(f"end, {last:%Y-%m-%d}, is before start, {first:%Y-%m-%d}. Swap them.")
    days = pd.date_range(first, last)
    if horizon > len(days):
        raise ValueError(f"A horizon of {horizon} days exceeds the {len(days)} to score. Start earlier.")
    settings = _assign_settings(rows, target, first, holdout, completeness, seed)
    if (size := int((settings != "incomplete").sum()) * len(days) * horizon) > MAX_FORECASTS:
        raise ValueError(
            f"This backtest would hold {size:,} forecasts; the limit is {MAX_FORECASTS:,}. "
            "Shorten the period or the horizon."
        )
    labels = _period_labels(days, refit)
    periods = [days[labels == label] - DAY for label in np.unique(labels)]
    return BacktestDesign(target, int(horizon), last, settings, periods, refit is not None)


def _timestamp(value: object, name: str) -> pd.Timestamp:
    return pd.Timestamp(parse_day(value, name, "a date such as 1993-01-01")).as_unit("us")


def _period_labels(days: pd.DatetimeIndex, refit: str | int | None) -> np.ndarray:
    """Return an increasing label for each day, shared by the days between two refits."""
    if isinstance(refit, int | np.integer) and not isinstance(refit, bool) and refit > 0:
        return np.arange(len(days)) // refit
    if refit is not None and refit not in _CALENDAR:
        raise ValueError(f"refit must be {', '.join(_CALENDAR)}, a number of days or None, not {refit!r}.")
    # Without refits, the checkpoint is still saved month by month.
    return days.to_period(_CALENDAR[str(refit or "monthly")]).asi8


def _assign_settings(
    rows: pd.DataFrame,
    target: str,
    start: pd.Timestamp,
    holdout: float | Collection[str],
    completeness: float,
    seed: int,
) -> pd.Series:
    """Label each station observed, withheld or incomplete, using only the data before ``start``."""
    if not 0 <= completeness <= 1:
        raise ValueError(f"completeness must be a share from 0 to 1, such as 0.95, not {completeness!r}.")
    stations = pd.Index(rows["station"].unique(), name="station").sort_values()
    before = rows.loc[rows["date"] < start, ["station", "date", target]]
    # Draw before checking completeness, so that a withheld station's gaps affect no other station.
    withheld = stations.isin(_draw_withheld(before["station"].unique().tolist(), stations, holdout, seed))
    recent = before[before["date"] >= start - _COMPLETENESS_DAYS * DAY].dropna(subset=target)
    days = recent["date"][recent["station"].isin(stations[~withheld])].unique()
    counts = recent["station"][recent["date"].isin(days)].value_counts().reindex(stations, fill_value=0)
    share = counts.to_numpy() / max(len(days), 1)
    complete = (share >= completeness) & (share > 0)
    for group, kind in ((~withheld, "observed"), (withheld, "withheld")):
        if (group.any() or kind == "observed") and not complete[group].any():
            raise ValueError(
                f"No {kind} station has {target} on {completeness:.0%} of the days in the year before start; "
                f"the best has {share[group].max(initial=0):.0%}. "
                "Lower completeness, or change start or holdout."
            )
    return pd.Series(np.where(complete, np.where(withheld, "withheld", "observed"), "incomplete"), stations)


def _draw_withheld(
    candidates: list[str], stations: pd.Index, holdout: float | Collection[str], seed: int
) -> list[str]:
    """Return the ids in ``holdout``, or a random share ``holdout`` of the candidates."""
    if isinstance(holdout, Collection) and not isinstance(holdout, str):
        chosen = [str(station) for station in holdout]
        for station in set(chosen).difference(stations):
            raise ValueError(f"holdout names the station {station!r}, which is not in the data.")
        return chosen
    if not isinstance(holdout, Real) or not 0 <= float(holdout) < 1:
        raise ValueError(f"holdout must be a share from 0 to below 1, such as 0.25, not {holdout!r}.")
    share = float(holdout)
    number = min(max(round(share * len(candidates)), share > 0), len(candidates) - 1)
    # Ranking by a hash gives the same draw with any version of any library.
    return sorted(candidates, key=lambda name: hashlib.sha256(f"{seed} {name}".encode()).digest())[:number]
