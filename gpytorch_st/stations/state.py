"""All that a fitted forecaster knows. Fitting and updating make a new state, so a failure loses nothing."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .climate import Climate, Sites, match, place
from .covariates import Covariates, is_normal
from .daily import Daily
from .effects import Effects
from .ledger import Ledger
from .network import Network, day_numbers
from .process import Posterior, Process, Rows
from .projection import Projection
from .selection import fit_process
from .settings import Settings
from .window import choose_window


@dataclass(frozen=True)
class Region:
    """The fixed effects, with the stations and the daily covariates that have arrived.

    Attributes:
        sites: The climate of each station in `network`.
    """

    climate: Climate
    network: Network
    sites: Sites
    daily: Daily

    @classmethod
    def fit(cls, settings: Settings, rows: pd.DataFrame, covariates: Covariates) -> "Region":
        """Learn from tidy rows. Those without a target only tell of places and covariates."""
        target, observed = settings.target, rows.dropna(subset=settings.target)
        ids = pd.Index(observed["station"].unique()).sort_values()
        network = Network.of(rows, covariates).first(ids)
        stations = network.table.head(len(ids))
        crs = settings.crs
        projection = Projection.from_crs(crs) if crs else Projection.around(stations["lon"], stations["lat"])
        places = place(network.table, projection, covariates)
        daily = Daily(target, dict.fromkeys(covariates.daily, Ledger()))
        daily = daily.add(rows, network.ids.get_indexer(rows["station"]), covariates)
        station, day = ids.get_indexer(observed["station"]), day_numbers(observed["date"])
        values, _ = daily.lookup(places, places, np.arange(len(places.xy)), station, day)
        # Normals of rain are amounts, which have no natural slope on the latent scale.
        offsets = np.array(
            [is_normal(n, target) and not settings.censored for n in covariates.daily], dtype=bool
        )
        y = observed[target].to_numpy()
        effects = Effects.fit(places.xy[: len(ids)], station, day, y, values, offsets, settings.censored)
        climate = Climate(projection, covariates, stations, effects)
        return cls(climate, network, climate.locate(network.table), daily)

    def including(self, rows: pd.DataFrame) -> tuple["Region", np.ndarray]:
        """The region after more tidy rows, and their `[n]` station numbers."""
        climate = self.climate
        network, station = self.network.including(rows, climate.covariates)
        sites = self.sites if network.table is self.network.table else climate.locate(network.table)
        return Region(climate, network, sites, self.daily.add(rows, station, climate.covariates)), station

    def rows(self, sites: Sites, site: np.ndarray, day: np.ndarray) -> Rows:
        """The inputs and the fixed effects for `[n]` indices into `sites` on `[n]` days."""
        mean, variance = self.climate.seasonal.evaluate(sites.coefficients[site], day), sites.variance[site]
        if self.daily.ledgers:
            station = match(sites.names, sites.places.xy, self.sites.names, self.sites.places.xy)
            values, errors = self.daily.lookup(self.sites.places, sites.places, station, site, day)
            slopes = self.climate.effects.slopes
            mean, variance = mean + values @ slopes, variance + errors @ slopes**2
        return Rows(np.column_stack([sites.places.xy[site], day]), mean, variance)


@dataclass(frozen=True)
class State:
    """A region, a process and the observations that forecasts are conditioned on.

    Attributes:
        window: The days with data and the rows that `recent` keeps at least.
    """

    region: Region
    process: Process
    window: tuple[int, int]
    recent: Ledger

    @classmethod
    def fit(
        cls,
        settings: Settings,
        rows: pd.DataFrame,
        covariates: Covariates,
        start: Process | None,
        progress: bool | None,
    ) -> "State":
        """Estimate everything from tidy rows in order of time."""
        region, observed = Region.fit(settings, rows, covariates), rows.dropna(subset=settings.target)
        station, day = region.network.ids.get_indexer(observed["station"]), day_numbers(observed["date"])
        inputs, y = region.rows(region.sites, station, day), observed[settings.target].to_numpy()
        process = fit_process(settings, inputs, y, region.climate.effects, start, progress)
        return cls(
            region, process, choose_window(process, inputs, y), Ledger().add(day, station, y)
        )._trimmed()

    def updated(self, rows: pd.DataFrame) -> "State":
        """The state after more tidy rows."""
        region, station = self.region.including(rows)
        y = region.climate.covariates.typed(rows, self.process.settings.target)
        return replace(
            self, region=region, recent=self.recent.add(day_numbers(rows["date"]), station, y)
        )._trimmed()

    def _trimmed(self) -> "State":
        recent = self.recent.recent(*self.window)
        return replace(
            self, region=replace(self.region, daily=self.region.daily.since(min(recent.days))), recent=recent
        )

    @property
    def last_day(self) -> int:
        """The last day on which any station has a value."""
        return max(self.recent.days)

    @cached_property
    def posterior(self) -> Posterior:
        day, station, y = self.recent.arrays()
        return self.process.posterior(self.region.rows(self.region.sites, station, day), y)

    def __getstate__(self) -> dict[str, object]:
        """Copies leave out the posterior, which is quickly built."""
        return {name: value for name, value in vars(self).items() if name != "posterior"}
