"""Checks on the tables that a forecaster is given."""

import numpy as np
import pandas as pd

from .covariates import Covariates
from .network import Network
from .reading import canonical, read
from .reading.columns import KEYS
from .reading.numbers import first_text
from .reading.units import QUANTITIES
from .settings import Settings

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
