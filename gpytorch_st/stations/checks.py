"""Checks on a forecaster's tables and on the size of a request, made before any costly work."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from .limits import NEIGHBORS
from .mean.climate import Covariates
from .reading import canonical, read
from .reading.columns import KEYS
from .reading.numbers import first_text
from .reading.units import QUANTITIES
from .settings import Settings
from .state import Network

MAX_HORIZON = 366
_MAX_FORECASTS = 5_000_000
_MAX_JOINT_ROWS = 5_000
_MAX_SAMPLED_VALUES = 100_000_000
_MIN_DAYS = 10
# For an unknown quantity, no missing-value code is smaller in magnitude than this.
_MAX_UNSUSPICIOUS_VALUE = 998.0


def check_horizon(horizon: int) -> None:
    """Raise a ValueError unless ``horizon`` is a whole number of days from 1 to `MAX_HORIZON`."""
    is_integer = isinstance(horizon, int | np.integer) and not isinstance(horizon, bool)
    if not (is_integer and 1 <= horizon <= MAX_HORIZON):
        raise ValueError(f"horizon must be a whole number of days from 1 to {MAX_HORIZON}, not {horizon!r}.")


def check_size(places: int, horizon: int) -> None:
    """Raise a ValueError if the horizon is invalid, or the number of places times days is too large."""
    check_horizon(horizon)
    if places * int(horizon) > _MAX_FORECASTS:
        raise ValueError(
            f"{places:,} places times {horizon} days is more than the limit of {_MAX_FORECASTS:,} "
            "forecasts. Use a coarser grid, fewer places or a shorter horizon."
        )


def check_samples(rows: int, count: int) -> None:
    """Raise a ValueError if ``count`` joint samples of ``rows`` forecasts would need too much memory."""
    if rows > _MAX_JOINT_ROWS:
        raise ValueError(
            f"Joint samples are limited to {_MAX_JOINT_ROWS:,} places times days, not {rows:,}. "
            "Use fewer places or a shorter horizon."
        )
    if rows * count > _MAX_SAMPLED_VALUES:
        raise ValueError(
            f"{count:,} samples of {rows:,} forecasts exceed {_MAX_SAMPLED_VALUES:,} values. "
            "Draw fewer at a time."
        )


def check_memory(settings: Settings, rows: int) -> None:
    """Raise a ValueError if a lower bound on the fit's memory exceeds the memory of the machine."""
    k = 0 if settings.method.startswith("fitc") else min(settings.num_neighbors, rows)
    m = 0 if settings.method.startswith("vecchia") else min(settings.num_inducing, rows)
    # Laplace inference also keeps its probe vectors and, with inducing points, every row's features.
    bytes_per_row = 200 + 12 * k + (1000 + 16 * m if settings.censored else 0)
    needed, memory = rows * bytes_per_row + 32 * m * m + 256 * k * k, _total_memory()
    if needed > memory:
        raise ValueError(
            f"Fitting {rows:,} rows by {settings.method} needs at least {needed / 1e9:,.1f} GB, "
            f"but there are {memory / 1e9:,.1f} GB. "
            "Use a shorter period, or fewer stations, neighbours or inducing points."
        )


def check_neighbors(settings: Settings, rows: int) -> None:
    """Raise a ValueError if a row would have more neighbours than the limit."""
    if not settings.method.startswith("fitc"):
        remedy = "The time grows with the cube of their number, and more than 60 hardly help. Use 30 to 60"
        NEIGHBORS.check(
            min(settings.num_neighbors, rows), f"num_neighbors is {settings.num_neighbors:,}", remedy
        )


def _total_memory() -> float:
    """Return the memory of the machine or its container in bytes, or infinity if it is unknown."""
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else np.inf
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def observations(df: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """Pass a table through `read`, check that its target is numeric and valid, and return the tidy rows."""
    if not isinstance(df, pd.DataFrame):
        raise TypeError(f"Expected a DataFrame, not {type(df).__name__}. Use stations.read for files.")
    # A table from `read` may have been edited since, so it is checked again. Its units are known.
    rows, target = read(df, units="metric" if "report" in df.attrs else None), settings.target
    variables = rows.drop(columns=list(KEYS))
    if target not in variables:
        numeric = ", ".join(variables.select_dtypes("float")) or "none"
        raise ValueError(f"There is no column {target!r} to forecast. Numeric columns: {numeric}.")
    if not pd.api.types.is_float_dtype(rows[target]):
        raise ValueError(
            f"{target} holds text, such as {first_text(rows[target])!r}. Correct or empty those cells."
        )
    return rows


def check_amounts(rows: pd.DataFrame, settings: Settings) -> None:
    """Raise a ValueError if the target is an amount and has negative values."""
    if settings.likelihood != "gaussian" and (least := rows[settings.target].min()) < 0:
        raise ValueError(
            f"{settings.target} goes down to {least:g}, but {settings.likelihood} describes amounts. "
            "Choose the gaussian likelihood."
        )


def check_fittable(rows: pd.DataFrame, settings: Settings) -> None:
    """Raise a ValueError if tidy rows have too few days, or a target that never varies."""
    target = settings.target
    observed = rows.dropna(subset=target)
    if (days := observed["date"].nunique()) < _MIN_DAYS:
        raise ValueError(f"A fit needs {target} on at least {_MIN_DAYS} days, but there are {days}.")
    if settings.censored and not observed[target].any():
        raise ValueError(f"{target} is always zero, so there is no rain to fit. Use a longer period.")
    if observed.groupby("station")[target].nunique().max() == 1:
        raise ValueError(f"{target} never changes at any station, so there is nothing to forecast.")


def can_skip_reader(df: pd.DataFrame, settings: Settings, network: Network, covariates: Covariates) -> bool:
    """Return whether ``df`` holds tidy rows of known stations, which `read` would leave unchanged.

    Daily updates use this, because reading one day's rows takes longer than the forecast.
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
    if not network.matches(df, station, covariates):
        return False
    for name in {settings.target, *covariates.daily} & {*df}:
        quantity, values = QUANTITIES.get(name), df[name].to_numpy()
        low, high = (
            (quantity.low, quantity.rare) if quantity else (-_MAX_UNSUSPICIOUS_VALUE, _MAX_UNSUSPICIOUS_VALUE)
        )
        if name == settings.target and settings.likelihood != "gaussian":
            low = 0
        if values.dtype != np.float64 or ((values < low) | (values > high) | (values <= -99)).any():
            return False
    return True
