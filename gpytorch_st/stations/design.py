"""The paper's design in space: coordinates and covariates, their squares and their products."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from .interpolation import Interpolator

KOPPEN, COAST = "koppen", "coast_distance"
_PRODUCTS = (
    (" x", " x"),
    (" y", " y"),
    (" x", " y"),
    ("elevation", "elevation"),
    ("elevation", "slope"),
    ("elevation", COAST),
    ("slope", COAST),
)


class Places(NamedTuple):
    """Projected places with their covariates: floats, or objects for categories, either with gaps."""

    xy: np.ndarray  # [s, 2] in km
    covariates: Mapping[str, np.ndarray]  # [s] each

    def take(self, index: np.ndarray) -> "Places":
        return Places(self.xy[index], {name: values[index] for name, values in self.covariates.items()})


class Design:
    """Columns of unit scale at the stations, for any places that have the same covariates.

    Attributes:
        stations: `[s, p]`.
        stages: How many leading columns make each of the nested designs: the covariates, then the
            coordinates too, then squares, products and Köppen zones too.
    """

    def __init__(self, stations: Places) -> None:
        numbers, labels = _split(stations)
        for name, values in numbers.items():
            if (gap := np.isnan(values)).any():
                numbers[name] = values.copy()
                numbers[name][gap] = Interpolator.fit(stations.xy[~gap], values[~gap, None])(
                    stations.xy[gap]
                )[0][:, 0]
        for name, values in labels.items():
            known = pd.notna(values)
            labels[name] = np.where(
                known, values, values[known][KDTree(stations.xy[known]).query(stations.xy)[1]]
            )
        self._ranges = {
            name: (v.mean(), v.std(), v.min(), v.max()) for name, v in numbers.items() if np.ptp(v)
        }
        self._levels = {name: sorted(set(values)) for name, values in labels.items()}
        blocks = self._blocks(numbers, labels)
        self.stations = np.column_stack([np.empty((len(stations.xy), 0)), *sum(blocks, [])])
        self.stages = sorted(set(np.cumsum([len(block) for block in blocks]).tolist()) - {0})

    def __call__(self, places: Places) -> np.ndarray:
        """`[n, p]` for places without gaps."""
        return np.column_stack([np.empty((len(places.xy), 0)), *sum(self._blocks(*_split(places)), [])])

    def _blocks(
        self, numbers: dict[str, np.ndarray], labels: dict[str, np.ndarray]
    ) -> list[list[np.ndarray]]:
        free, held = {}, {}
        for name, (mean, sd, low, high) in self._ranges.items():
            free[name] = (numbers[name] - mean) / sd
            # Trends and curves level off beyond the stations' range, or they would run away.
            held[name] = (numbers[name].clip(low, high) - mean) / sd
        marks = {
            name: [1.0 * (labels[name] == level) for level in levels] for name, levels in self._levels.items()
        }
        zones = marks.pop(KOPPEN, [])
        axes = [name for name in (" x", " y") if name in held]
        return [
            [values for name, values in free.items() if name not in axes] + sum(marks.values(), []),
            [held[name] for name in axes],
            [held[a] * held[b] for a, b in _PRODUCTS if a in held and b in held] + zones,
        ]


def _split(places: Places) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Numbers and categories. No column of a table begins with a space, so these names are free."""
    numbers, labels = {" x": places.xy[:, 0], " y": places.xy[:, 1]}, {}
    for name, values in places.covariates.items():
        if values.dtype == object:
            labels[name] = values
        elif name == "aspect":
            numbers[" northness"], numbers[" eastness"] = (
                np.cos(np.radians(values)),
                np.sin(np.radians(values)),
            )
        else:
            numbers[name] = values
    return numbers, labels
