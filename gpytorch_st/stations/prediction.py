"""Predictive distributions, and the tables and samples made from them.

From the places and days that are asked for to a prediction.

Forecasts on a grid of longitudes and latitudes.
"""

import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from numpy.typing import ArrayLike
from torch import Tensor
from torch.distributions import Normal

from .._checks import check_count
from ..likelihoods import ZeroCensoredPowerNormal
from .checks import MAX_HORIZON, check_samples, check_size
from .mean.climate import Climate, Covariates, Sites
from .models.paper import tensor
from .reading import canonical, read_places
from .reading.sources import Source
from .state import MeanModel, State

if TYPE_CHECKING:
    import xarray as xr

QUANTILES = (0.05, 0.5, 0.95)
Marginals = Normal | ZeroCensoredPowerNormal


def marginals(loc: Tensor, scale: Tensor, power: float | None) -> Marginals:
    """Normal distributions, censored and raised to `power` unless that is None."""
    return Normal(loc, scale) if power is None else ZeroCensoredPowerNormal(loc, scale, tensor(power))


def name_columns(quantiles: Iterable[float], thresholds: Iterable[float]) -> tuple[dict[str, float], ...]:
    """Check levels and thresholds, and give each the name of its column."""
    levels, limits = (_numbers(quantiles, "quantiles"), _numbers(thresholds, "thresholds"))
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"quantiles must lie between 0 and 1, as 0.95 for 95%, unlike {levels}.")
    return (
        {f"q{'0' * (level < 0.1)}{100 * level:.12g}": level for level in levels},
        {f"p_above_{limit:.12g}": limit for limit in limits},
    )


def _numbers(values: Iterable[float], name: str) -> list[float]:
    try:
        numbers = np.ravel(list(values) if isinstance(values, Iterable) else values).astype(float)
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if isinstance(values, str) or not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be finite numbers, not {values!r}.")
    return numbers.tolist()


@dataclass(frozen=True)
class Prediction:
    """The observations to come. Later calls of `fit` or `update` do not change it.

    Attributes:
        index: `station`, `date` and `lead` of the `n` rows, place by place.
        distribution: Each row's distribution, in float64.
        baseline: The same from the fixed effects alone, without the Gaussian process.
        places: `station`, `lon` and `lat` of each place.
    """

    index: pd.DataFrame
    distribution: Marginals
    baseline: Marginals
    places: pd.DataFrame = field(repr=False)
    _covariance: Callable[[], Tensor] = field(repr=False)

    def _columns(self, quantiles: Iterable[float], thresholds: Iterable[float]) -> dict[str, np.ndarray]:
        levels, limits = name_columns(quantiles, thresholds)
        law = self.distribution
        columns = {"mean": law.mean, "sd": law.stddev}
        columns |= {name: law.icdf(tensor(level)) for name, level in levels.items()}
        if isinstance(law, ZeroCensoredPowerNormal):
            columns |= {"p_wet": law.p_wet} | {name: law.sf(limit) for name, limit in limits.items()}
        else:
            scores = {name: (law.loc - limit) / law.scale for name, limit in limits.items()}
            columns |= {name: torch.special.log_ndtr(z).exp() for name, z in scores.items()}
        return {name: values.numpy().copy() for name, values in columns.items()}

    def to_frame(
        self, quantiles: Iterable[float] = QUANTILES, thresholds: Iterable[float] = ()
    ) -> pd.DataFrame:
        """The table that `Forecaster.forecast` returns."""
        return pd.DataFrame({**dict(self.index.items()), **self._columns(quantiles, thresholds)})

    def to_xarray(
        self, quantiles: Iterable[float] = QUANTILES, thresholds: Iterable[float] = ()
    ) -> "xr.Dataset":
        """The same columns over `date` and `station`, with `lead`, `lon` and `lat` as coordinates."""
        import xarray as xr

        count = len(self.places)
        days = self.index.head(len(self.index) // count)
        return xr.Dataset(
            {
                name: (("date", "station"), values.reshape(count, -1).T)
                for name, values in self._columns(quantiles, thresholds).items()
            },
            {
                "date": days["date"].to_numpy(),
                "lead": ("date", days["lead"].to_numpy(), {"long_name": "days after the origin"}),
                "station": self.places["station"].to_numpy(dtype=object),
                "lon": ("station", self.places["lon"].to_numpy(), {"units": "degrees_east"}),
                "lat": ("station", self.places["lat"].to_numpy(), {"units": "degrees_north"}),
            },
        )

    def sample(self, num_samples: int, seed: int = 0) -> np.ndarray:
        """`[num_samples, n]` draws that keep the dependence between places and days."""
        num_samples, law = check_count(num_samples, "num_samples", 1), self.distribution
        check_samples(len(self.index), num_samples)
        noise = np.random.default_rng(check_count(seed, "seed", 0)).standard_normal(
            (num_samples, len(self.index))
        )
        covariance = self._covariance()
        sd = covariance.diagonal().sqrt()
        root = psd_safe_cholesky(covariance / sd / sd.unsqueeze(1), max_tries=6)
        values = law.loc + law.scale * (torch.from_numpy(noise) @ root.mT)
        return (
            values.clamp_min(0) ** law.power if isinstance(law, ZeroCensoredPowerNormal) else values
        ).numpy()


_REMEMBERED, _MOST_REMEMBERED_ROWS = 4, 200_000


class Locator:
    """Finds the climate of places, and remembers the last few tables, since daily forecasts repeat them."""

    def __init__(self) -> None:
        self._known: list[tuple[Climate, pd.DataFrame, pd.DataFrame, Sites]] = []

    def __call__(
        self, region: MeanModel, at: Source | None, horizon: int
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


def grid_axes(
    west: float, south: float, east: float, north: float, step: float, horizon: int
) -> tuple[np.ndarray, np.ndarray]:
    """The longitudes and latitudes of a box. If `east` is less than `west`, it crosses the date line."""
    width = east - west if east >= west else east - west + 360
    if not (
        1e-6 <= step < np.inf and -90 <= south <= north <= 90 and -180 <= west <= 360 and 0 <= width <= 360
    ):
        raise ValueError(
            "A grid is WEST SOUTH EAST NORTH STEP in degrees, from south to north, with a positive step."
        )
    columns, rows = (int(extent / step + 1e-9) + 1 for extent in (width, north - south))
    check_size(columns * rows, horizon)
    return (west + step * np.arange(columns)).round(9), (south + step * np.arange(rows)).round(9)


def grid_cells(
    lon: ArrayLike, lat: ArrayLike, horizon: int, given: Mapping[str, ArrayLike], covariates: Covariates
) -> pd.DataFrame:
    """A table of places, latitude by latitude, with `[lat, lon]` covariates as its further columns."""
    x, y = np.asarray(lon, dtype=float), np.asarray(lat, dtype=float)
    if not (x.ndim == y.ndim == 1 and x.size and y.size and (abs(x) <= 720).all() and (abs(y) <= 90).all()):
        raise ValueError("lon and lat must be lists of degrees, one for each axis, with lat from -90 to 90.")
    check_size(x.size * y.size, horizon)
    table = pd.DataFrame({"lon": np.tile((x + 180) % 360 - 180, y.size), "lat": np.repeat(y, x.size)})
    for name, values in given.items():
        if canonical(name) not in covariates.fixed:
            raise ValueError(
                f"The fit has no covariate {name!r} of places. It has: "
                f"{', '.join(covariates.fixed) or 'none'}."
            )
        if getattr(values, "dims", None) == ("lon", "lat"):
            values = np.transpose(values)
        if np.shape(values) != (y.size, x.size):
            raise ValueError(
                f"{name} must have the shape [lat, lon], {[y.size, x.size]}, not {list(np.shape(values))}."
            )
        table[name] = np.ravel(values)
    return table


def unstack_grid(points: "xr.Dataset", lon: ArrayLike, lat: ArrayLike) -> "xr.Dataset":
    """Turn a dataset over the places of `cells` into one over `date`, `lat` and `lon`."""
    x, y = np.asarray(lon, dtype=float), np.asarray(lat, dtype=float)
    grid = points.drop_dims("station").assign_coords(
        lat=("lat", y, points["lat"].attrs), lon=("lon", x, points["lon"].attrs)
    )
    return grid.assign(
        {
            name: (("date", "lat", "lon"), v.to_numpy().reshape(-1, y.size, x.size))
            for name, v in points.items()
        }
    )
