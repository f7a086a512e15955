"""The fixed effects at any place: the map, the stations' seasonal curves, and their carrying elsewhere."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from .carrying import Carrier
from .covariates import Covariates
from .design import Places
from .effects import Effects
from .projection import Projection
from .seasonal import SeasonalMean

# A place this close to a station is that station, written with fewer digits.
SAME_PLACE_KM = 0.02


class Sites(NamedTuple):
    """Places with their climate."""

    names: pd.Index  # [s]
    places: Places
    coefficients: np.ndarray  # [s, p] of the seasonal curve
    variance: np.ndarray  # [s] of that curve's error; zero at the stations of the fit


def match(names: pd.Index, xy: np.ndarray, known_names: pd.Index, known_xy: np.ndarray) -> np.ndarray:
    """For `[n]` places, the number of the known place at the same position, or -1."""
    # The id decides between stations that share a position.
    named = known_names.get_indexer(names)
    by_name = (named >= 0) & (np.linalg.norm(known_xy[named] - xy, axis=1) <= SAME_PLACE_KM)
    distance, nearest = KDTree(known_xy).query(xy)
    return np.where(by_name, named, np.where(distance <= SAME_PLACE_KM, nearest, -1))


@dataclass(frozen=True)
class Climate:
    """What the data of the fit say about the region.

    Attributes:
        stations: `station`, `lon`, `lat` and the fixed covariates, in the order of `effects`.
    """

    projection: Projection
    covariates: Covariates
    stations: pd.DataFrame
    effects: Effects

    @property
    def seasonal(self) -> SeasonalMean:
        return SeasonalMean(self.effects.coefficients)

    @cached_property
    def _carrier(self) -> Carrier:
        return Carrier(place(self.stations, self.projection, self.covariates), self.effects.coefficients)

    def locate(self, table: pd.DataFrame) -> Sites:
        """Give each `station`, `lon`, `lat` the climate of the station there, else a carried one."""
        names, known = pd.Index(table["station"]), self._carrier.stations.xy
        places = place(table, self.projection, self.covariates)
        station = match(names, places.xy, pd.Index(self.stations["station"]), known)
        coefficients, variance, new = self.effects.coefficients[station], np.zeros(len(table)), station < 0
        if new.any():
            if np.ptp(known, axis=0).max() <= SAME_PLACE_KM:
                raise ValueError(
                    "The fit saw one place only, which says nothing of how places differ. "
                    "Fit on several stations to forecast elsewhere."
                )
            coefficients[new], variance[new] = self._carrier(places.take(new))
        places = places._replace(xy=np.where(new[:, None], places.xy, known[station]))
        return Sites(names, places, coefficients, variance)

    def summary(self, target: str) -> str:
        """The map and the mean in a few lines."""
        shape = ("a constant", "an annual wave", "annual and semiannual waves")[self.seasonal.harmonics]
        daily = zip(self.covariates.daily, self.effects.slopes, strict=True)
        return (
            f"Projection: {self.projection.crs}\n"
            f"Mean of {target}: {shape} at each of {len(self.stations):,} stations"
            f"{''.join(f', {slope:+.3g} times {name}' for name, slope in daily)}; "
            f"elsewhere from {', '.join(['coordinates', *self.covariates.fixed])}"
        )


def place(table: pd.DataFrame, projection: Projection, covariates: Covariates) -> Places:
    """Project a table with `lon`, `lat` and any of the fixed covariates."""
    return Places(projection(table["lon"], table["lat"]), covariates.of_places(table))
