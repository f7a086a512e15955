"""Values by day and station, kept so that adding a day costs no more than that day.

The stations that a forecaster has heard of.

Covariates that change from day to day, at any place.

All that a fitted forecaster knows. Fitting and updating make a new state, so a failure loses nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .mean.climate import Climate, Covariates, Sites, is_normal, match, place
from .mean.effects import Effects
from .mean.kriging import Places, RegressionKriging
from .models.paper import Process, ProcessPosterior, Rows
from .models.selection import choose_window, fit_process
from .projection import Projection
from .settings import Settings


@dataclass(frozen=True)
class Ledger:
    """For each day, the sorted numbers of the stations that have a value, and those values."""

    days: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def add(self, day: np.ndarray, station: np.ndarray, value: np.ndarray) -> "Ledger":
        """A ledger with these `[n]` rows too. They replace earlier values, unless they are NaN."""
        order = np.lexsort((station, day))
        order = order[~np.isnan(value[order])]
        keys, starts = np.unique(day[order], return_index=True)
        days = dict(self.days)
        for key, rows in zip(keys.tolist(), np.split(order, starts)[1:], strict=True):
            stations, values = station[rows], value[rows]
            if key in days:
                stations, first = np.unique(np.concatenate([stations, days[key][0]]), return_index=True)
                values = np.concatenate([values, days[key][1]])[first]
            days[key] = stations, values
        return Ledger(days)

    def since(self, day: int) -> "Ledger":
        """Without the days before `day`."""
        return Ledger({key: entry for key, entry in self.days.items() if key >= day})

    def recent(self, days: int, rows: int) -> "Ledger":
        """The fewest last days that number `days` and hold `rows`, or all of them."""
        for key in sorted(self.days, reverse=True):
            days, rows = days - 1, rows - len(self.days[key][0])
            if days <= 0 and rows <= 0:
                return self.since(key)
        return self

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `[n]` days, stations and values, in that order of precedence."""
        keys = sorted(self.days)
        if not keys:
            return np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty(0)
        stations, values = zip(*(self.days[key] for key in keys), strict=True)
        return np.repeat(keys, [len(s) for s in stations]), np.concatenate(stations), np.concatenate(values)


def day_numbers(dates: pd.Series) -> np.ndarray:
    """`[n]` days since 1 January 1970."""
    return dates.to_numpy().astype("datetime64[D]").astype(np.int64)


@dataclass(frozen=True)
class Network:
    """Stations in the order of their arrival, so that a station's number never changes.

    Attributes:
        table: `station`, `lon`, `lat` and the fixed covariates, each as last reported.
        seen: `[s]` days of each station's latest row.
    """

    table: pd.DataFrame
    seen: np.ndarray

    @cached_property
    def ids(self) -> pd.Index:
        return pd.Index(self.table["station"])

    @classmethod
    def of(cls, rows: pd.DataFrame, covariates: Covariates) -> "Network":
        """The stations of tidy rows, in the order of their ids."""
        return cls._latest(_described(rows, covariates))

    @classmethod
    def _latest(cls, described: pd.DataFrame) -> "Network":
        table = described.sort_values(" day", kind="stable").groupby("station", as_index=False).last()
        return cls(table.drop(columns=" day"), table[" day"].to_numpy())

    def first(self, ids: pd.Index) -> "Network":
        """The same stations, with `ids` in front."""
        order = np.concatenate([self.ids.get_indexer(ids), np.flatnonzero(~self.ids.isin(ids))])
        return Network(self.table.iloc[order].reset_index(drop=True), self.seen[order])

    def including(self, rows: pd.DataFrame, covariates: Covariates) -> tuple["Network", np.ndarray]:
        """The network after more tidy rows, and their `[n]` station numbers. It shares an unchanged table."""
        station = self.ids.get_indexer(rows["station"])
        if (station >= 0).all() and all(
            self.agrees(rows, station, name, covariates)
            for name in ("lon", "lat", *covariates.fixed)
            if name in rows
        ):
            seen = self.seen.copy()
            np.maximum.at(seen, station, day_numbers(rows["date"]))
            return Network(self.table, seen), station
        both = pd.concat([self.table.assign(**{" day": self.seen}), _described(rows, covariates)])
        network = self._latest(both).first(self.ids)
        return network, network.ids.get_indexer(rows["station"])

    def agrees(self, rows: pd.DataFrame, station: np.ndarray, name: str, covariates: Covariates) -> bool:
        """Whether a column of rows with known `[n]` station numbers says nothing new."""
        new = covariates.typed(rows, name)
        return bool((pd.isna(new) | (new == covariates.typed(self.table, name)[station])).all())


def _described(rows: pd.DataFrame, covariates: Covariates) -> pd.DataFrame:
    columns = {name: covariates.typed(rows, name) for name in ("lon", "lat", *covariates.fixed)}
    return pd.DataFrame({"station": rows["station"].array, " day": day_numbers(rows["date"]), **columns})


# The same time of year, up to four years earlier.
YEARS_BACK = (365, 730, 1096, 1461)


@dataclass(frozen=True)
class DailyCovariates:
    """The values that were given for each daily covariate of `target`."""

    target: str
    ledgers: Mapping[str, Ledger]

    def add(self, rows: pd.DataFrame, station: np.ndarray, covariates: Covariates) -> "DailyCovariates":
        """With the values in tidy rows, whose `[n]` station numbers are given."""
        day = day_numbers(rows["date"])
        return DailyCovariates(
            self.target,
            {n: old.add(day, station, covariates.typed(rows, n)) for n, old in self.ledgers.items()},
        )

    def since(self, day: int) -> "DailyCovariates":
        """Without what no look-up from `day` on can reach."""
        reach = {name: YEARS_BACK[-1] * is_normal(name, self.target) for name in self.ledgers}
        return DailyCovariates(
            self.target, {name: old.since(day - reach[name]) for name, old in self.ledgers.items()}
        )

    def lookup(
        self, network: Places, places: Places, station: np.ndarray, site: np.ndarray, day: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `[n, k]` values and their error variances. One that is missing comes from other stations.

        Args:
            network: The stations that the ledgers number.
            places: `[s]` places.
            station: `[s]` numbers in `network`, or -1.
            site: `[n]` indices into `places`.
            day: `[n]` days.
        """
        values, variances = np.zeros((2, len(day), len(self.ledgers)))
        for j, name in enumerate(self.ledgers):
            for key, rows in pd.Series(day).groupby(day).indices.items():
                # The last entry stays empty, for the places that are no station.
                known = np.append(self._on(name, int(key), len(network.xy)), np.nan)
                values[rows, j] = known[station[site[rows]]]
                if len(gaps := rows[np.isnan(values[rows, j])]):
                    have = np.flatnonzero(~np.isnan(known))
                    estimate, variance = RegressionKriging(network.take(have), known[have, None])(
                        places.take(site[gaps])
                    )
                    values[gaps, j], variances[gaps, j] = estimate[:, 0], variance
        return values, variances

    def _on(self, name: str, day: int, size: int) -> np.ndarray:
        known, days = np.full(size, np.nan), self.ledgers[name].days
        for back in (*YEARS_BACK[::-1], 0) if is_normal(name, self.target) else (0,):
            if day - back in days:
                stations, values = days[day - back]
                known[stations] = values
        if np.isnan(known).all():
            raise ValueError(
                f"The covariate {name!r} changes daily, and no station has it on {np.datetime64(day, 'D')}. "
                f"Give it for that day, in rows whose {self.target} may be empty, "
                "or choose covariates without it."
            )
        return known


@dataclass(frozen=True)
class MeanModel:
    """The fixed effects, with the stations and the daily covariates that have arrived.

    Attributes:
        sites: The climate of each station in `network`.
    """

    climate: Climate
    network: Network
    sites: Sites
    daily: DailyCovariates

    @classmethod
    def fit(cls, settings: Settings, rows: pd.DataFrame, covariates: Covariates) -> "MeanModel":
        """Learn from tidy rows. Those without a target only tell of places and covariates."""
        target, observed = settings.target, rows.dropna(subset=settings.target)
        ids = pd.Index(observed["station"].unique()).sort_values()
        network = Network.of(rows, covariates).first(ids)
        stations = network.table.head(len(ids))
        crs = settings.crs
        projection = Projection.from_crs(crs) if crs else Projection.around(stations["lon"], stations["lat"])
        places = place(network.table, projection, covariates)
        daily = DailyCovariates(target, dict.fromkeys(covariates.daily, Ledger()))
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

    def including(self, rows: pd.DataFrame) -> tuple["MeanModel", np.ndarray]:
        """The region after more tidy rows, and their `[n]` station numbers."""
        climate = self.climate
        network, station = self.network.including(rows, climate.covariates)
        sites = self.sites if network.table is self.network.table else climate.locate(network.table)
        return MeanModel(climate, network, sites, self.daily.add(rows, station, climate.covariates)), station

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

    region: MeanModel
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
        region, observed = MeanModel.fit(settings, rows, covariates), rows.dropna(subset=settings.target)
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
    def posterior(self) -> ProcessPosterior:
        day, station, y = self.recent.arrays()
        return self.process.posterior(self.region.rows(self.region.sites, station, day), y)

    def __getstate__(self) -> dict[str, object]:
        """Copies leave out the posterior, which is quickly built."""
        return {name: value for name, value in vars(self).items() if name != "posterior"}


# Released pickles use this name.
Region = MeanModel
