"""Probabilistic forecasts of one daily variable on a station network."""

from statistics import NormalDist

import numpy as np
import pandas as pd

from .anomalies import AnomalyProcess
from .climate import Climate, latest_positions
from .projection import Projection
from .reading import canonical, read, read_places
from .reading.columns import KEYS
from .reading.numbers import first_text
from .reading.sources import Source

MAX_HORIZON = 366
_MIN_DAYS = 10
_QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}


class Forecaster:
    """A seasonal mean for each station plus a Gneiting space-time Gaussian process.

    Args:
        target: The column to forecast. Its departures from the season should be roughly Gaussian.
        num_neighbors: The size of Vecchia's conditioning sets; forecasts use twice as many.
        crs: A projected coordinate reference system such as `"EPSG:5070"`. By default, an equal-area
            projection centred on the stations.
        seed: Fixes the order of the stations within a day.

    Example:
        >>> forecaster = Forecaster("tmax").fit(read("observations.csv"))
        >>> forecaster.forecast(5)
    """

    def __init__(
        self, target: str, *, num_neighbors: int = 30, crs: str | int | None = None, seed: int = 0
    ) -> None:
        self.target = canonical(target)
        if self.target in KEYS:
            raise ValueError(f"target must be a measured variable such as tmax, not {target!r}.")
        if self.target == "prcp":
            raise ValueError(
                "Precipitation is mostly zero and never negative, which this forecaster's Gaussian model "
                "cannot describe. Choose a target such as tmax."
            )
        if not isinstance(num_neighbors, int | np.integer) or num_neighbors < 1:
            raise ValueError(f"num_neighbors must be a positive whole number, not {num_neighbors!r}.")
        self._num_neighbors = int(num_neighbors)
        self._projection = None if crs is None else Projection.from_crs(crs)
        self._seed = seed
        self._rows = pd.DataFrame()
        self._fitted: tuple[Climate, AnomalyProcess] | None = None

    def fit(self, df: pd.DataFrame, *, progress: bool | None = None) -> "Forecaster":
        """Estimate the seasonal mean and the covariance, forgetting any earlier data.

        Args:
            df: Observations, as `read` returns or accepts them.
            progress: Whether to show a progress bar; by default, as in `gpytorch_st.fit`.

        Returns:
            This forecaster.
        """
        rows = self._checked(df)
        observed = rows.dropna(subset=self.target)
        if (days := observed["date"].nunique()) < _MIN_DAYS:
            raise ValueError(f"A fit needs {self.target} on at least {_MIN_DAYS} days, but there are {days}.")
        if observed.groupby("station")[self.target].nunique().max() == 1:
            raise ValueError(f"{self.target} never changes at any station, so there is nothing to forecast.")
        climate = Climate.fit(observed, self.target, self._projection)
        x, anomaly = climate.anomalies(observed, self.target)
        process = AnomalyProcess(
            x, anomaly, num_neighbors=self._num_neighbors, seed=self._seed, progress=progress
        )
        self._rows, self._fitted = rows, (climate, process)
        return self

    def update(self, df: pd.DataFrame) -> "Forecaster":
        """Take in more observations without estimating anything again.

        A value for a station and day already seen replaces the old one. New stations get an
        interpolated seasonal mean until the next `fit`.

        Args:
            df: Observations, as `read` returns or accepts them.

        Returns:
            This forecaster.
        """
        climate, process = self._require_fit()
        both = pd.concat([self._rows, self._checked(df)])
        # `last` skips missing values, so a gap in the new rows erases nothing.
        rows = both.groupby(["date", "station"], as_index=False).last()
        process.condition(*climate.anomalies(rows.dropna(subset=self.target), self.target))
        self._rows = rows
        return self

    def forecast(self, horizon: int, at: Source | None = None) -> pd.DataFrame:
        """Forecast the days after the last one on which any station has a value.

        Args:
            horizon: The number of days, from 1 to 366.
            at: A DataFrame or file with `lon`, `lat` and optionally `station`. By default, every station.

        Returns:
            One row for each place and lead: `station`, `date`, `lead` in days, then the `mean`, `sd` and
            quantiles `q05`, `q50`, `q95` of the observation to come, in the unit of the target.
        """
        check_horizon(horizon)
        climate, process = self._require_fit()
        places = latest_positions(self._rows) if at is None else read_places(at)
        sites = climate.locate(places)
        site = np.repeat(np.arange(len(places)), horizon)
        lead = np.tile(np.arange(1, horizon + 1), len(places))
        origin = self._rows.dropna(subset=self.target)["date"].max()
        dates = pd.Series(origin + pd.to_timedelta(lead, unit="D")).astype(self._rows["date"].dtype)
        x, seasonal = climate.design(sites, site, dates)
        anomaly, variance = process.predict(x)
        mean, sd = seasonal + anomaly, np.sqrt(variance + sites.variance[site])
        quantiles = {name: mean + NormalDist().inv_cdf(level) * sd for name, level in _QUANTILES.items()}
        stations = places["station"].to_numpy()[site]
        return pd.DataFrame(
            {"station": stations, "date": dates, "lead": lead, "mean": mean, "sd": sd, **quantiles}
        )

    def summary(self) -> str:
        """Describe the fitted model in a few lines of text."""
        climate, process = self._require_fit()
        shape = ("a constant", "an annual wave", "annual and semiannual waves")[climate.seasonal.harmonics]
        return (
            f"Projection: {climate.projection.crs}\n"
            f"Mean of {self.target}: {shape} at each of {len(climate.stations):,} stations\n"
            f"{process.summary()}"
        )

    def _require_fit(self) -> tuple[Climate, AnomalyProcess]:
        if self._fitted is None:
            raise RuntimeError("This forecaster has not been fitted. Call fit(df) first.")
        return self._fitted

    def _checked(self, df: pd.DataFrame) -> pd.DataFrame:
        """The key columns and the target, after the reader's checks."""
        if not isinstance(df, pd.DataFrame):
            raise TypeError(f"Expected a DataFrame, not {type(df).__name__}. Use stations.read for files.")
        # A table from `read` may have been edited since, so it is checked again; but its units are settled.
        rows = read(df, units="metric" if "report" in df.attrs else None)
        variables = rows.drop(columns=list(KEYS))
        if self.target not in variables:
            numeric = ", ".join(variables.select_dtypes("float")) or "none"
            raise ValueError(f"There is no column {self.target!r} to forecast. Numeric columns: {numeric}.")
        values = rows[self.target]
        if not pd.api.types.is_float_dtype(values):
            raise ValueError(
                f"{self.target} holds text, such as {first_text(values)!r}. Correct or empty those cells."
            )
        return pd.DataFrame({name: rows[name] for name in (*KEYS, self.target)})


def check_horizon(horizon: int) -> None:
    """Refuse a horizon that `Forecaster.forecast` cannot serve."""
    if not isinstance(horizon, int | np.integer) or not 1 <= horizon <= MAX_HORIZON:
        raise ValueError(f"horizon must be a whole number of days from 1 to {MAX_HORIZON}, not {horizon!r}.")
