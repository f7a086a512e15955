"""From the places and days that are asked for to a prediction."""

import numbers
from functools import partial

import numpy as np
import pandas as pd

from .climate import Climate, Sites
from .limits import MAX_HORIZON, check_size
from .prediction import Prediction, marginals
from .process import tensor
from .reading import read_places
from .reading.sources import Source
from .state import Region, State

_REMEMBERED, _MOST_REMEMBERED_ROWS = 4, 200_000


class Locator:
    """Finds the climate of places, and remembers the last few tables, since daily forecasts repeat them."""

    def __init__(self) -> None:
        self._known: list[tuple[Climate, pd.DataFrame, pd.DataFrame, Sites]] = []

    def __call__(
        self, region: Region, at: Source | None, horizon: int
    ) -> tuple[pd.DataFrame, Sites, np.ndarray]:
        """A table of places, their climate, and the order in which they are reported."""
        if at is None:
            check_size(len(region.network.table), horizon)
            return region.network.table, region.sites, region.sites.names.argsort()
        if isinstance(at, pd.DataFrame):
            check_size(len(at), horizon)
            for climate, asked, table, sites in self._known:
                if climate is region.climate and asked.equals(at):
                    return table, sites, np.arange(len(table))
        table = read_places(at)
        if table.empty:
            raise ValueError("The table of places has no rows. Give at least one lon and lat.")
        check_size(len(table), horizon)
        sites = region.climate.locate(table)
        if isinstance(at, pd.DataFrame) and len(at) <= _MOST_REMEMBERED_ROWS:
            self._known = [(region.climate, at.copy(), table, sites), *self._known][:_REMEMBERED]
        return table, sites, np.arange(len(table))


def parse_origin(origin: object) -> np.datetime64:
    """A date in any usual type. Text must begin with the year, since 03/04 reads two ways."""
    try:
        stamp = pd.to_datetime(origin, format="ISO8601") if isinstance(origin, str) else pd.Timestamp(origin)
    except (TypeError, ValueError):
        stamp = pd.NaT
    if pd.isna(stamp) or isinstance(origin, numbers.Number):
        raise ValueError(f"origin must be a date such as 2024-05-31, not {origin!r}.")
    return np.datetime64(stamp.date(), "D")


def origin_day(origin: object, last_day: int) -> int:
    """The number of the day before lead 1."""
    if origin is None:
        return last_day
    date, last = parse_origin(origin), np.datetime64(last_day, "D")
    day = int(date.astype(int))
    if day < last_day:
        raise ValueError(
            f"The origin {date} is before the last observation, on {last}, which the forecast would "
            "then have seen. Fit on the data up to the origin."
        )
    if day > last_day + MAX_HORIZON:
        raise ValueError(
            f"The origin {date} is more than {MAX_HORIZON} days after the last observation, on {last}. "
            "Update with newer data."
        )
    return day


def predict(
    state: State, table: pd.DataFrame, sites: Sites, order: np.ndarray, origin: int, horizon: int
) -> Prediction:
    """Predict the `horizon` days after `origin` at each of the sites in `order`."""
    site, lead = np.repeat(order, horizon), np.tile(np.arange(1, horizon + 1), len(order))
    rows, posterior = state.region.rows(sites, site, origin + lead), state.posterior
    effects, dates = state.region.climate.effects, (origin + lead).astype("datetime64[D]")
    return Prediction(
        pd.DataFrame({"station": sites.names[site], "date": dates.astype("datetime64[s]"), "lead": lead}),
        marginals(*posterior.moments(rows), state.process.power),
        marginals(tensor(rows.mean), tensor(np.sqrt(effects.sd**2 + rows.variance)), effects.power),
        table[["station", "lon", "lat"]].take(order).reset_index(drop=True),
        partial(posterior.covariance, rows, site),
    )
