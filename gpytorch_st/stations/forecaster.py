"""Probabilistic forecasts of one daily variable on a station network."""

import datetime
import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from . import storage
from .checks import check_horizon, check_learnable, check_memory, is_routine, observations
from .mean.climate import Covariates
from .prediction import (
    QUANTILES,
    Locator,
    Prediction,
    grid_cells,
    name_columns,
    origin_day,
    predict,
    unstack_grid,
)
from .projection import Projection
from .reading import canonical
from .reading.sources import Source
from .reading.units import QUANTITIES
from .settings import Settings
from .state import State, day_numbers

if TYPE_CHECKING:
    import xarray as xr

Date = str | datetime.date | np.datetime64


class Forecaster:
    """Fixed effects plus a Gneiting space-time Gaussian process.

    Args:
        target: The column to forecast.
        preset: `"default"`, the model that forecasts best, or `"paper"`, the published one. Any method but
            `"vecchia"` implies the paper's.
        method: `"vecchia"`, `"vecchia_euclidean"`, `"fitc"`, `"fitc_kmeans"` or `"vif"`.
        likelihood: `"gaussian"`, or `"zcptn"` for amounts that are often zero: the default for `prcp`.
        covariates: Columns for the mean, and `"koppen"` for climate zones from a map. By default the
            paper's, as far as the data have them.
        num_neighbors: The size of the conditioning sets of Vecchia and VIF. Forecasts use twice as many,
            or with the default preset half as many again.
        num_inducing: About how many inducing points FITC and VIF get.
        crs: A projected coordinate reference system such as `"EPSG:5070"`. By default, an equal-area
            projection centred on the stations.
        seed: Fixes the order of the stations within a day, the inducing points and the solver's probes.

    Example:
        >>> forecaster = Forecaster("tmax").fit(read("observations.csv"))
        >>> forecaster.forecast(5)
    """

    def __init__(
        self,
        target: str,
        *,
        preset: str | None = None,
        method: str = "vecchia",
        likelihood: str | None = None,
        covariates: Iterable[str] | None = None,
        num_neighbors: int = 30,
        num_inducing: int = 500,
        crs: str | int | None = None,
        seed: int = 0,
    ) -> None:
        target = canonical(target)
        self.settings = Settings(
            target=target,
            method=method,
            likelihood=likelihood or ("zcptn" if target == "prcp" else "gaussian"),
            covariates=covariates,  # type: ignore[arg-type]
            num_neighbors=num_neighbors,
            num_inducing=num_inducing,
            crs=None if crs is None else Projection.from_crs(crs).crs,
            seed=seed,
            preset=preset or ("default" if method == "vecchia" else "paper"),
        )
        self._fitted: State | None = None
        self._locator = Locator()

    @property
    def target(self) -> str:
        """The tidy name of the column that is forecast."""
        return self.settings.target

    @property
    def last_date(self) -> pd.Timestamp:
        """The last day on which any station has a value."""
        return pd.Timestamp(np.datetime64(self._state.last_day, "D"))

    @property
    def _state(self) -> State:
        if self._fitted is None:
            raise RuntimeError("This forecaster has not been fitted. Call fit(df) first.")
        return self._fitted

    def fit(self, df: pd.DataFrame, *, progress: bool | None = None, warm: bool = False) -> "Forecaster":
        """Estimate the mean and the covariance, forgetting any earlier data, and return this forecaster.

        Args:
            df: Observations, as `read` returns or accepts them.
            progress: Whether to show a progress bar; by default, as in `gpytorch_st.fit`.
            warm: Whether to start from the present parameters, if there are any.
        """
        settings = self.settings
        rows = observations(df, settings)
        check_memory(settings, int(rows[self.target].count()))
        check_learnable(rows, settings)
        covariates = Covariates.choose(rows, settings, {canonical(c) for c in df.select_dtypes("category")})
        start = self._fitted.process if warm and self._fitted else None
        self._fitted = State.fit(settings, rows, covariates, start, progress)
        return self

    def update(self, df: pd.DataFrame) -> "Forecaster":
        """Take in more observations without estimating anything again, and return this forecaster.

        A value for a station and day already seen replaces the old one. New stations count as new places
        until the next `fit`.
        """
        if not (isinstance(df, pd.DataFrame) and df.empty and self._state):
            self._fitted = self._state.updated(self._tidy(df))
        return self

    def _tidy(self, df: pd.DataFrame) -> pd.DataFrame:
        region = self._state.region
        routine = is_routine(df, self.settings, region.network, region.climate.covariates)
        return df if routine else observations(df, self.settings)

    def predict(self, horizon: int, at: Source | None = None, *, origin: Date | None = None) -> Prediction:
        """The distributions of the observations to come.

        Args:
            horizon: The number of days, from 1 to 366.
            at: A DataFrame or file with `lon`, `lat`, and optionally `station` and covariates. By default,
                every station.
            origin: The day before lead 1. By default `last_date`, and never earlier.
        """
        check_horizon(horizon)
        state = self._state
        day = origin_day(origin, state.last_day)
        return predict(state, *self._locator(state.region, at, horizon), day, horizon)

    def forecast(
        self,
        horizon: int,
        at: Source | None = None,
        *,
        origin: Date | None = None,
        quantiles: Iterable[float] = QUANTILES,
        thresholds: Iterable[float] = (),
    ) -> pd.DataFrame:
        """`predict` as a table, with one row for each place and lead.

        Returns:
            `station`, `date`, `lead`, `mean`, `sd`, a column such as `q05` for each of the `quantiles`,
            `p_wet` for rain, and a column such as `p_above_30` for each of the `thresholds`.
        """
        levels, limits = name_columns(quantiles, thresholds)
        return self.predict(horizon, at, origin=origin).to_frame(levels.values(), limits.values())

    def forecast_grid(
        self,
        horizon: int,
        lon: ArrayLike,
        lat: ArrayLike,
        *,
        covariates: Mapping[str, ArrayLike] | None = None,
        origin: Date | None = None,
        quantiles: Iterable[float] = QUANTILES,
        thresholds: Iterable[float] = (),
    ) -> "xr.Dataset":
        """`forecast` over `date`, `lat` and `lon`. `covariates` are `[lat, lon]` arrays."""
        levels, limits = name_columns(quantiles, thresholds)
        cells = grid_cells(lon, lat, horizon, covariates or {}, self._state.region.climate.covariates)
        points = self.predict(horizon, cells, origin=origin).to_xarray(levels.values(), limits.values())
        dataset = unstack_grid(points, lon, lat).assign_attrs(target=self.target)
        if self.target in QUANTITIES:
            for name in ("mean", "sd", *levels):
                dataset[name].attrs["units"] = {"C": "degC"}.get(unit := QUANTITIES[self.target].base, unit)
        return dataset

    def correlation(self, distance_km: ArrayLike, lag_days: ArrayLike) -> np.ndarray:
        """The fitted correlation of `anomalies`, noise included. The arguments broadcast."""
        distance, lag = np.broadcast_arrays(np.asarray(distance_km, float), np.asarray(lag_days, float))
        if not (np.isfinite(distance + lag) & (distance >= 0)).all():
            raise ValueError("Distances and lags must be finite, and distances not negative.")
        normal = self._state.process.correlation(distance.ravel(), lag.ravel())
        return self._state.region.climate.effects.observable(normal).reshape(distance.shape)

    def anomalies(self, df: pd.DataFrame) -> pd.DataFrame:
        """`station`, `date`, `x` and `y` in km, and the standardised residual `anomaly` of each value."""
        rows = self._tidy(df)
        region, station = self._state.region.including(rows)
        has_value = rows[self.target].notna().to_numpy()
        rows = rows[has_value].reset_index(drop=True)
        x, mean, _ = region.rows(region.sites, station[has_value], day_numbers(rows["date"]))
        anomaly = region.climate.effects.standardize(rows[self.target].to_numpy(), mean)
        return rows[["station", "date"]].assign(x=x[:, 0], y=x[:, 1], anomaly=anomaly)

    def summary(self) -> str:
        """Describe the fitted model in a few lines of text."""
        state = self._state
        return (
            f"{state.region.climate.summary(self.target)}\n"
            f"Forecasts use the last {len(state.recent.days)} days with data, "
            f"up to {self.last_date:%Y-%m-%d}\n"
            f"{state.process.summary()}"
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write the fitted forecaster to one file, which is replaced only once it is complete."""
        storage.save(self._state, path)

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Forecaster":
        """Read what `save` wrote. No code from the file is run."""
        state = storage.load(path)
        forecaster = cls(state.process.settings.target)
        forecaster.settings, forecaster._fitted = state.process.settings, state
        return forecaster
