"""Requests that are refused before any work is done.

Checks on the tables that a forecaster is given.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from .mean.climate import Covariates
from .reading import canonical, read
from .reading.columns import KEYS
from .reading.numbers import first_text
from .reading.units import QUANTITIES
from .settings import Settings
from .state import Network

MAX_HORIZON = 366
MAX_FORECASTS = 5_000_000
MAX_JOINT = 5_000
MAX_SAMPLED = 100_000_000


def check_horizon(horizon: int) -> None:
    """Refuse a horizon that `Forecaster.forecast` cannot serve."""
    if (
        isinstance(horizon, bool)
        or not isinstance(horizon, int | np.integer)
        or not 1 <= horizon <= MAX_HORIZON
    ):
        raise ValueError(f"horizon must be a whole number of days from 1 to {MAX_HORIZON}, not {horizon!r}.")


def check_size(places: int, horizon: int) -> None:
    """Refuse too many places times days."""
    check_horizon(horizon)
    if places * int(horizon) > MAX_FORECASTS:
        raise ValueError(
            f"{places:,} places times {horizon} days is more than the limit of {MAX_FORECASTS:,} forecasts. "
            "Use a coarser grid, fewer places or a shorter horizon."
        )


def check_samples(rows: int, count: int) -> None:
    """Refuse joint samples whose covariance or whose result is too large."""
    if rows > MAX_JOINT:
        raise ValueError(
            f"Joint samples are limited to {MAX_JOINT:,} places times days, not {rows:,}. "
            "Use fewer places or a shorter horizon."
        )
    if rows * count > MAX_SAMPLED:
        raise ValueError(
            f"{count:,} samples of {rows:,} forecasts exceed {MAX_SAMPLED:,} values. Draw fewer at a time."
        )


def check_memory(settings: Settings, rows: int) -> None:
    """Refuse a fit whose arrays alone exceed the machine's memory. One that passes may still run out."""
    k = 0 if settings.method.startswith("fitc") else min(settings.num_neighbors, rows)
    m = 0 if settings.method.startswith("vecchia") else min(settings.num_inducing, rows)
    # Laplace inference also keeps its probes and, with inducing points, every row's features.
    each = 200 + 12 * k + (1000 + 16 * m if settings.censored else 0)
    needed, memory = rows * each + 32 * m * m + 256 * k * k, _memory()
    if needed > memory:
        raise ValueError(
            f"Fitting {rows:,} rows by {settings.method} needs at least {needed / 1e9:,.1f} GB, "
            f"but there are {memory / 1e9:,.1f} GB. "
            "Use a shorter period, or fewer stations, neighbours or inducing points."
        )


def _memory() -> float:
    """The bytes of the machine or of its container, or infinity where the system does not tell."""
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else np.inf
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


_MIN_DAYS = 10
# No sentinel of an unknown quantity is nearer to zero than this.
_PLAINLY_VALID = 998.0


def observations(df: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """Tidy rows with a numeric target, after the reader's checks."""
    if not isinstance(df, pd.DataFrame):
        raise TypeError(f"Expected a DataFrame, not {type(df).__name__}. Use stations.read for files.")
    # A table from `read` may have been edited since, so it is checked again; but its units are settled.
    rows, target = read(df, units="metric" if "report" in df.attrs else None), settings.target
    variables = rows.drop(columns=list(KEYS))
    if target not in variables:
        numeric = ", ".join(variables.select_dtypes("float")) or "none"
        raise ValueError(f"There is no column {target!r} to forecast. Numeric columns: {numeric}.")
    if not pd.api.types.is_float_dtype(rows[target]):
        raise ValueError(
            f"{target} holds text, such as {first_text(rows[target])!r}. Correct or empty those cells."
        )
    if settings.censored and (least := rows[target].min()) < 0:
        raise ValueError(
            f"{target} goes down to {least:g}, but zcptn describes amounts. Choose the gaussian likelihood."
        )
    return rows


def check_learnable(rows: pd.DataFrame, settings: Settings) -> None:
    """Refuse tidy rows from which nothing can be estimated."""
    target = settings.target
    observed = rows.dropna(subset=target)
    if (days := observed["date"].nunique()) < _MIN_DAYS:
        raise ValueError(f"A fit needs {target} on at least {_MIN_DAYS} days, but there are {days}.")
    if settings.censored and not observed[target].any():
        raise ValueError(f"{target} is always zero, so there is no rain to fit. Use a longer period.")
    if observed.groupby("station")[target].nunique().max() == 1:
        raise ValueError(f"{target} never changes at any station, so there is nothing to forecast.")


def is_routine(df: pd.DataFrame, settings: Settings, network: Network, covariates: Covariates) -> bool:
    """Whether these are tidy rows of known stations, in which the reader would find nothing to change.

    For one day's rows the reader takes longer than the forecast.
    """
    if not isinstance(df, pd.DataFrame) or not df.columns.is_unique or not {*KEYS, settings.target} <= {*df}:
        return False
    if any(canonical(label) != label for label in df) or not pd.api.types.is_datetime64_dtype(df["date"]):
        return False
    station, dates = network.ids.get_indexer(df["station"]), df["date"].to_numpy()
    days = dates.astype("datetime64[D]")
    if (station < 0).any() or (days != dates).any():
        return False
    if len(np.unique(days.astype(np.int64) * len(network.ids) + station)) < len(df):
        return False
    for name in ("lon", "lat", *covariates.fixed):
        if name in df and not network.agrees(df, station, name, covariates):
            return False
    for name in {settings.target, *covariates.daily} & {*df}:
        quantity, values = QUANTITIES.get(name), df[name].to_numpy()
        low, high = (quantity.low, quantity.rare) if quantity else (-_PLAINLY_VALID, _PLAINLY_VALID)
        if name == settings.target and settings.censored:
            low = 0
        if values.dtype != np.float64 or ((values < low) | (values > high)).any():
            return False
    return True
