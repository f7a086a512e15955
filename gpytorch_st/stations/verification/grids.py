"""Daily station forecasts from the hourly grids of a weather model."""

import os
import re
import warnings
from contextlib import ExitStack
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ..reading import DataWarning
from ..reading.units import PRECIPITATION, QUANTITIES, TEMPERATURE, find_unit
from .cells import hourly_values
from .plan import DAY

_DAILY = {"tmax": "max", "tmin": "min", "tavg": "mean", "tmean": "mean", "prcp": "sum"}
_USUAL_NAMES = {"max": "t2m tmp 2t tas temperature air_temperature", "sum": "tp apcp pr precip precipitation"}
# Millimetres in each of the units of weather models, and the seconds that a rate refers to.
_WATER = {"kgm-2": 1.0, "kg/m2": 1.0, "m": 1000.0}
_RATE = re.compile(r"(.+?)(?:/(s|hr?)|(s|hr?)-1)")
_RUN = ["place", "issued"]


@dataclass(frozen=True)
class HourlyGrid:
    """Runs of a weather model such as HRRR, to be scored in a backtest.

    Args:
        source: An xarray Dataset or DataArray, a NetCDF file, or a list of these. Steps may be any
            regular part of a day.
        variable: Which one to use, if there are several and none has a usual name.
        units: Overrides the variable's `units` attribute.
        daily: `"max"`, `"min"`, `"mean"` or `"sum"`; by default, what the target's name implies.
        utc_offset: The hours by which the stations' day is ahead of the grid's clock: -6 in Chicago.
        accumulated: Whether amounts add up from the start of each run, or belong to one step. It must be
            given if they never fall.
    """

    source: Any
    _: KW_ONLY
    variable: str | None = None
    units: str | None = None
    daily: str | None = None
    utc_offset: float = 0
    accumulated: bool | None = None

    def at(self, places: pd.DataFrame, target: str) -> pd.DataFrame:
        """`station`, `date`, `lead` and `value` in °C or mm, for places with `station`, `lon` and `lat`.

        A run counts for the origin by whose end it was issued: that of midnight has the new day as lead 1.
        Only complete days count, and of an origin's runs the latest.
        """
        daily = self.daily or _DAILY.get(target)
        if daily not in _DAILY.values():
            raise ValueError(f"Say how hours make a day of {target}: daily must be max, min, mean or sum.")
        if not abs(self.utc_offset) <= 24:
            raise ValueError(f"utc_offset must be in hours, from -24 to 24, not {self.utc_offset!r}.")
        hours, units = self._read(places, target, str(daily))
        if (outsiders := len(places) - hours["place"].nunique()) == len(places):
            raise ValueError("No station lies within the grid. Check its lon and lat.")
        if outsiders:
            _warn(f"{outsiders:,} of {len(places):,} stations lie outside the grid.")
        hours[["issued", "valid"]] += pd.Timedelta(hours=self.utc_offset)
        step = hours.groupby(_RUN)["valid"].diff().min()
        if pd.isna(step) or not step or DAY % step:
            raise ValueError("Each run needs several different hours, at steps that divide a day evenly.")
        hours["value"] = _converted(hours["value"], units, target, step)
        # An amount belongs to the step that ends at its time. So do the values of runs that lack hour zero.
        ending = daily == "sum" or (hours["valid"] > hours["issued"]).all()
        if daily == "sum":
            hours["value"] = self._amounts(hours, step)
        hours["date"] = (hours["valid"] - step * int(ending)).dt.floor("D").dt.as_unit("s")
        days = hours.groupby([*_RUN, "date"], as_index=False)["value"].agg(value=daily, steps="count")
        days["lead"] = (days["date"] - days["issued"].dt.ceil("D")).dt.days + 1
        days = days[days["lead"] >= 1]
        complete = days["steps"] == DAY // step
        if not complete.any():
            raise ValueError(
                "No run covers a whole day of the stations. Check utc_offset, or use longer runs."
            )
        # Runs end in the midst of a day as a matter of course; a gap before that is worth a word.
        if gaps := int((~complete & days.duplicated(_RUN, keep="last")).sum()):
            _warn(f"Dropped {gaps:,} forecasts of days for which the grid lacks some hours.")
        days = days[complete].drop_duplicates(["place", "date", "lead"], keep="last")
        days["station"] = places["station"].to_numpy()[days["place"]]
        return days[["station", "date", "lead", "value"]].reset_index(drop=True)

    def _read(self, places: pd.DataFrame, target: str, daily: str) -> tuple[pd.DataFrame, str | None]:
        import xarray

        parts, units = [], set()
        for source in self.source if isinstance(self.source, list | tuple) else [self.source]:
            with ExitStack() as stack:
                if isinstance(source, str | os.PathLike):
                    try:
                        opened = xarray.open_dataset(Path(source).expanduser(), decode_timedelta=True)
                    except ValueError as error:
                        raise ValueError(
                            f"{source} cannot be read as a grid. Convert it to NetCDF."
                        ) from error
                    source = stack.enter_context(opened)
                if isinstance(source, xarray.Dataset):
                    positions = [
                        n for n in source.data_vars if re.fullmatch("lon(gitude)?|lat(itude)?", str(n))
                    ]
                    source = self._field(source.set_coords(positions), target, daily)
                units.add(self.units or source.attrs.get("units"))
                parts.append(hourly_values(source, places))
        if len(units) != 1:
            raise ValueError(f"The grids must have one unit, not {len(units)}: {sorted(map(str, units))}.")
        return pd.concat(parts).sort_values([*_RUN, "valid"], ignore_index=True), units.pop()

    def _field(self, dataset: Any, target: str, daily: str) -> Any:
        names = [str(name) for name, values in dataset.data_vars.items() if values.ndim >= 2]
        usual = [target, *_USUAL_NAMES["sum" if daily == "sum" else "max"].split()]
        found = [name for name in names if name.lower() in usual] or names
        if self.variable is not None:
            found = [name for name in names if name == self.variable]
        if len(found) != 1:
            raise ValueError(
                f"Set variable (--grid-variable) to the one for {target} among: {', '.join(names)}."
            )
        return dataset[found[0]]

    def _amounts(self, hours: pd.DataFrame, step: pd.Timedelta) -> pd.Series:
        runs = hours.groupby(_RUN)
        rise = runs["value"].diff()
        # Packing makes running totals fall by a trace now and then.
        never_falls = not (rise < -0.01).any()
        if self.accumulated is None and never_falls and (rise > 0).any():
            raise ValueError(
                "The grid's amounts never fall within a run, so they may be running totals. Set accumulated "
                "to True or False (--accumulated or --no-accumulated)."
            )
        if not self.accumulated:
            return hours["value"].clip(lower=0)
        if not never_falls:
            raise ValueError(
                "The grid's amounts fall within a run, so they are not accumulated from its start."
            )
        rise = rise.where(runs["valid"].diff() == step)
        return rise.mask(hours["valid"] - hours["issued"] == step, hours["value"]).clip(lower=0)


def _converted(values: pd.Series, units: str | None, target: str, step: pd.Timedelta) -> pd.Series:
    """The values in °C or mm; those of an unknown quantity as they are."""
    if (quantity := QUANTITIES.get(target)) is None:
        return values
    text = re.sub(r"[\s*^]", "", units or "").lower()
    if quantity is PRECIPITATION and (rate := _RATE.fullmatch(text)):
        text, values = rate[1], values * step.total_seconds() / (1 if "s" in rate.groups() else 3600)
    if quantity is PRECIPITATION and text in _WATER:
        values = values * _WATER[text]
    elif unit := find_unit(quantity, text):
        values = (values - quantity.units[unit][0]) * quantity.units[unit][1]
    else:
        example = "K" if quantity is TEMPERATURE else quantity.base
        raise ValueError(
            f"The grid's unit, {units!r}, is none of {target}. Set units (--grid-units), as {example}."
        )
    if (wrong := (values < quantity.low - 1) | (values > quantity.high + 20)).any():
        raise ValueError(
            f"The grid has {target} of {values[wrong].iloc[0]:g} {quantity.base} if its unit is {units}. "
            "Set units (--grid-units), or mark that value as missing."
        )
    return values


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)
