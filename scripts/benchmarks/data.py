"""The data sets, as plain arrays. Imports stay local so that they add nothing to a workload's memory."""

import functools
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

NEIGHBORS = 30
# The competition's field D1 (Abdulah et al., 2022), with some noise. Both sides fix nu at 1.5.
D1 = {"noise": 0.01, "variance": 0.9, "a": 1.0, "c": 50.0, "alpha": 0.6, "gamma": 0.9, "delta": 0.1}
NU = 1.5


class MissingData(Exception):
    """A public data set is not on this machine."""


@dataclass(frozen=True)
class Data:
    """`[n, 3]` inputs with time last, sorted by time, and `[n]` targets of mean zero."""

    name: str
    x: np.ndarray
    y: np.ndarray

    def __str__(self) -> str:
        return f"{self.name}, {len(self.y):,} rows"

    def head(self, rows: int) -> "Data":
        """The earliest rows."""
        return replace(self, x=self.x[:rows], y=self.y[:rows])

    def first_days(self, days: int) -> "Data":
        """The rows of the first days."""
        return self.head(int((self.x[:, -1] < self.x[0, -1] + days).sum()))


def competition(number: int, part: str = "train") -> Data:
    """A set of the Second Competition on Spatial Statistics for Large Datasets, part 2a."""
    table = np.loadtxt(_path(f"competition/2a_{number}_{part}.csv.gz"), delimiter=",", skiprows=1)
    table = table[np.argsort(table[:, 2], kind="stable")]
    return Data(f"set {number}", table[:, :3].copy(), table[:, 3].copy())


@functools.cache
def noaa() -> Data:
    """NOAA's daily maximum temperatures of 1990-93 less their seasonal mean, at places in km."""
    from gpytorch_st.stations import read

    return _anomalies("NOAA tmax", read(_path("noaa_central_us_1990_1993.csv.gz")))


def weather(stations: int, days: int) -> Data:
    """The demo's simulated temperatures, 2% missing at random, less their seasonal mean."""
    from gpytorch_st.stations.simulated import simulated_network

    return _anomalies("simulated network", simulated_network(stations, days))


def points(rows: int, days: int, network: bool) -> Data:
    """Uniform points in the unit square, for searches: daily at fixed places, or scattered in time too."""
    rng = np.random.default_rng(0)
    if network:
        places, times = (
            np.tile(rng.random((rows // days, 2)), (days, 1)),
            np.arange(days).repeat(rows // days),
        )
    else:
        places, times = rng.random((rows, 2)), np.sort(rng.uniform(0, days, rows))
    return Data("network" if network else "scattered", np.column_stack([places, times]), np.zeros(len(times)))


def _anomalies(name: str, rows: "pd.DataFrame") -> Data:
    from gpytorch_st.stations.climate import Climate

    rows = rows.dropna(subset="tmax")
    return Data(name, *Climate.fit(rows, "tmax", None).anomalies(rows, "tmax"))


def _path(name: str) -> Path:
    folder = os.environ.get("GPYTORCH_ST_DATA")
    if not folder or not Path(folder, name).is_file():
        raise MissingData(f"Set GPYTORCH_ST_DATA to a folder that holds {name}")
    return Path(folder, name)
