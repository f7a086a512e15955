"""The stations that a forecaster has heard of."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .covariates import Covariates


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
