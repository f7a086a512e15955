"""Which columns enter the mean, and how."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .design import COAST, KOPPEN
from .koppen import koppen_zones
from .reading.columns import KEYS
from .settings import Settings

_TERRAIN = ("elevation", COAST, "slope", "aspect", "northness", "eastness", KOPPEN)
# With fewer stations the zones could not be estimated, and loading their map would be wasted.
_STATIONS_FOR_ZONES = 30


def is_normal(name: str, target: str) -> bool:
    """Whether a column holds the target's climate normals."""
    return bool(re.fullmatch(rf"({re.escape(target)}[ _])?normals?", name))


@dataclass(frozen=True)
class Covariates:
    """Column names by role.

    Attributes:
        numeric: Numbers that describe a place.
        categorical: Classes that describe a place.
        daily: Numbers that change from day to day.
    """

    numeric: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    daily: tuple[str, ...] = ()

    @property
    def fixed(self) -> tuple[str, ...]:
        """Those that describe a place."""
        return *self.numeric, *self.categorical

    @classmethod
    def choose(cls, rows: pd.DataFrame, settings: Settings, categories: set[str]) -> "Covariates":
        """Give the wanted columns their roles. Those in `categories` are classes even if numeric."""
        present = [n for n in rows if n not in (*KEYS, settings.target) and rows[n].notna().any()]
        names = settings.covariates
        if names is None:
            names = tuple(n for n in present if n in _TERRAIN or is_normal(n, settings.target))
            if KOPPEN not in names and rows["station"].nunique() >= _STATIONS_FOR_ZONES:
                names += (KOPPEN,)
        numeric: list[str] = []
        categorical: list[str] = []
        daily: list[str] = []
        for name in names:
            if name == KOPPEN:
                categorical.append(name)
                continue
            if name not in present:
                raise ValueError(
                    f"The covariate {name!r} is not a column with values. Choose from: "
                    f"{', '.join([*present, KOPPEN])}."
                )
            changes = name not in _TERRAIN and rows.groupby("station")[name].nunique().max() > 1
            if name not in categories and pd.api.types.is_float_dtype(rows[name]):
                (daily if changes else numeric).append(name)
            elif changes:
                raise ValueError(
                    f"The covariate {name!r} holds classes that change from day to day. "
                    "Give each station one class, or make a column of 0 and 1 for each class."
                )
            else:
                categorical.append(name)
        return cls(tuple(numeric), tuple(categorical), tuple(daily))

    def typed(self, table: pd.DataFrame, name: str) -> np.ndarray:
        """A column as floats with NaN, or as text with None. An absent column is all gaps."""
        if name in self.categorical:
            if name not in table:
                return np.full(len(table), None, dtype=object)
            codes, levels = pd.factorize(table[name])
            # The class 3 is the same whether a file gave 3.0 or "3".
            return np.array([*(str(level).removesuffix(".0") for level in levels), None], dtype=object)[codes]
        if name not in table:
            return np.full(len(table), np.nan)
        try:
            return table[name].to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError):
            raise ValueError(f"The covariate {name!r} must hold numbers, as it did in the fit.") from None

    def of_places(self, table: pd.DataFrame) -> dict[str, np.ndarray]:
        """The fixed covariates of a table with `lon` and `lat`. Köppen zones not given come from the map."""
        values = {name: self.typed(table, name) for name in self.fixed}
        if KOPPEN in values and (gap := pd.isna(values[KOPPEN])).any():
            values[KOPPEN][gap] = koppen_zones(table["lon"].to_numpy()[gap], table["lat"].to_numpy()[gap])
        return values
