"""What a forecaster learns about its region before the Gaussian process: the map and the seasons."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from .projection import Projection
from .seasonal import SeasonalMean

# A place this close to a station is that station, written with fewer digits.
_SAME_PLACE_KM = 0.02


@dataclass(frozen=True)
class Sites:
    """Places with their climate.

    Attributes:
        xy: `[s, 2]` in km.
        coefficients: `[s, p]` of the seasonal mean.
        variance: `[s]` of that mean's error from interpolation; zero at the stations of the fit.
    """

    xy: np.ndarray
    coefficients: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True)
class Climate:
    """The projection and the seasonal mean, fixed by the data of the fit.

    Attributes:
        projection: To the plane.
        seasonal: The mean of the target.
        stations: Their ids, in the order of `seasonal`.
        first_date: Day 0 of the time axis.
    """

    projection: Projection
    seasonal: SeasonalMean
    stations: pd.Index
    first_date: pd.Timestamp

    @classmethod
    def fit(cls, rows: pd.DataFrame, target: str, projection: Projection | None) -> "Climate":
        """Learn from tidy rows, sorted by date, that all have a value of `target`."""
        places = latest_positions(rows)
        projection = projection or Projection.around(places["lon"], places["lat"])
        stations, first_date = pd.Index(places["station"]), rows["date"].min()
        seasonal = SeasonalMean.fit(
            projection(places["lon"], places["lat"]),
            stations.get_indexer(rows["station"]),
            (rows["date"] - first_date).dt.days.to_numpy(),
            rows[target].to_numpy(),
        )
        return cls(projection, seasonal, stations, first_date)

    def locate(self, places: pd.DataFrame) -> Sites:
        """Give each `station`, `lon`, `lat` the climate of the station there, else an interpolated one."""
        xy = self.projection(places["lon"], places["lat"])
        known = self.seasonal.interpolator.places
        _, nearest = KDTree(known).query(xy)
        # The id decides between stations that share a position.
        named = self.stations.get_indexer(places["station"])
        by_name = (named >= 0) & (np.linalg.norm(known[named] - xy, axis=1) <= _SAME_PLACE_KM)
        station = np.where(by_name, named, nearest)
        new = np.linalg.norm(known[station] - xy, axis=1) > _SAME_PLACE_KM
        coefficients, variance = self.seasonal.coefficients[station], np.zeros(len(xy))
        if new.any():
            if np.ptp(known, axis=0).max() <= _SAME_PLACE_KM:
                raise ValueError(
                    "The fit saw one place only, which says nothing of how places differ. "
                    "Fit on several stations to forecast elsewhere."
                )
            coefficients[new], variance[new] = self.seasonal.interpolator(xy[new])
        return Sites(np.where(new[:, None], xy, known[station]), coefficients, variance)

    def design(self, sites: Sites, site: np.ndarray, dates: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """The `[n, 3]` inputs of the process and the `[n]` seasonal means, for `[n]` sites and dates."""
        day = (dates - self.first_date).dt.days.to_numpy()
        return np.column_stack([sites.xy[site], day]), self.seasonal.evaluate(sites.coefficients[site], day)

    def anomalies(self, rows: pd.DataFrame, target: str) -> tuple[np.ndarray, np.ndarray]:
        """The `[n, 3]` inputs of the process and the `[n]` departures of `target` from its mean."""
        places = latest_positions(rows)
        site = pd.Index(places["station"]).get_indexer(rows["station"])
        x, mean = self.design(self.locate(places), site, rows["date"])
        return x, rows[target].to_numpy() - mean


def latest_positions(rows: pd.DataFrame) -> pd.DataFrame:
    """Each station's `station`, `lon`, `lat` in rows sorted by date, in the order of the ids."""
    return rows.groupby("station", as_index=False)[["lon", "lat"]].last()
