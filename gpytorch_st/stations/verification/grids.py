"""Turn the hourly grids of a weather model into daily forecasts at stations."""

import os
import re
import warnings
from contextlib import ExitStack
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..projection import unit_vectors
from ..reading import DataWarning
from ..reading.units import PRECIPITATION, QUANTITIES, TEMPERATURE, find_unit
from .design import DAY

_DAILY = {"tmax": "max", "tmin": "min", "tavg": "mean", "tmean": "mean", "prcp": "sum"}
_USUAL_NAMES = {"max": "t2m tmp 2t tas temperature air_temperature", "sum": "tp apcp pr precip precipitation"}
# Millimetres of water in each unit that weather models use.
_WATER = {"kgm-2": 1.0, "kg/m2": 1.0, "m": 1000.0}
_RATE = re.compile(r"(.+?)(?:/(s|hr?)|(s|hr?)-1)")
_RUN = ["place", "issued"]
if TYPE_CHECKING:
    from xarray import DataArray
_ISSUED = ("forecast_reference_time", "reference_time", "init_time", "reftime", "init", "time")
_STEP = ("forecast_period", "step", "lead_time", "prediction_timedelta", "forecast_hour", "lead")
_UNIT_WORDS = {"h": "h", "hour": "h", "hours": "h", "minutes": "min", "seconds": "s", "s": "s", "days": "D"}


@dataclass(frozen=True)
class HourlyGrid:
    """Runs of a weather model such as HRRR, to be scored in a backtest.

    Args:
        source: An xarray Dataset or DataArray, a NetCDF file, or a list of these. Steps may be any
            regular part of a day.
        variable: Which one to use, if there are several and none has a usual name.
        units: Overrides the variable's ``units`` attribute.
        daily: ``"max"``, ``"min"``, ``"mean"`` or ``"sum"``; by default, what the target's name implies.
        utc_offset: The hours by which the stations' day is ahead of the grid's clock: -6 in Chicago.
        accumulated: Whether amounts add up from the start of each run, or belong to one step. It must be
            given if they never fall.

    Example:
        One run of 24 hours on a grid of 2 by 2 cells, in which the temperature rises to 23 °C:

        >>> import numpy as np, pandas as pd, xarray as xr
        >>> from gpytorch_st.stations import HourlyGrid
        >>> hours = np.arange(24)
        >>> field = xr.DataArray(
        ...     hours[:, None, None] * np.ones((2, 2)),
        ...     {"step": hours, "lat": [40, 41], "lon": [-90, -89]},
        ... ).assign_coords(time=pd.Timestamp("2020-07-01"))
        >>> places = pd.DataFrame({"station": ["A"], "lon": [-89.9], "lat": [40.1]})
        >>> HourlyGrid(field, units="C").at(places, "tmax")
          station       date  lead  value
        0       A 2020-07-01     1   23.0
    """

    source: Any
    _: KW_ONLY
    variable: str | None = None
    units: str | None = None
    daily: str | None = None
    utc_offset: float = 0
    accumulated: bool | None = None

    def at(self, places: pd.DataFrame, target: str) -> pd.DataFrame:
        """Return the daily forecasts in the grid cell nearest to each place.

        Lead 1 is the first day that starts at or after a run's time of issue. Only days with every time step
        count. If several runs give the same date and lead, the latest is used.

        Args:
            places: A table with ``station``, ``lon`` and ``lat``.
            target: The daily variable, such as ``"tmax"``.

        Returns:
            A table of ``station``, ``date``, ``lead`` and ``value``, in °C or mm.

        Raises:
            ValueError: If the grid's variable, unit or times are unclear, or it covers no place or whole day.
        """
        daily = self.daily or _DAILY.get(target)
        if daily not in _DAILY.values():
            raise ValueError(f"Say how hours make a day of {target}: daily must be max, min, mean or sum.")
        if not abs(self.utc_offset) <= 24:
            raise ValueError(f"utc_offset must be in hours, from -24 to 24, not {self.utc_offset!r}.")
        hours, units = self._read(places, target, str(daily))
        if (num_outside := len(places) - hours["place"].nunique()) == len(places):
            raise ValueError("No station lies within the grid. Check its lon and lat.")
        if num_outside:
            _warn(f"{num_outside:,} of {len(places):,} stations lie outside the grid.")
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
        # A run's last day is usually incomplete, so warn only of gaps before it.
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
                parts.append(_values_at_places(source, places))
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
        """Return the amount in each time step, differencing running totals if the grid holds those."""
        runs = hours.groupby(_RUN)
        rise = runs["value"].diff()
        # Lossy packing of the values can make a running total fall slightly.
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
    """Convert the values to °C or mm. Those of an unknown quantity are returned unchanged."""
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


def _values_at_places(field: "DataArray", places: pd.DataFrame) -> pd.DataFrame:
    """Return ``issued``, ``valid`` and ``value`` in the nearest cell of each ``place`` (a row number)."""
    from xarray import DataArray, broadcast

    lon, lat = _coordinate(field, ("longitude", "lon")), _coordinate(field, ("latitude", "lat"))
    if lon is None or lat is None:
        raise ValueError(
            f"The grid of {field.name} needs coordinates named lon and lat, or longitude and latitude."
        )
    lon, lat = broadcast(lon, lat)
    if lon.ndim != 2 or min(lon.shape) < 2:
        raise ValueError(
            f"lon and lat of {field.name} must span a grid of at least 2 by 2 cells, not {lon.shape}."
        )
    inside, cells = _nearest(unit_vectors(lon, lat), unit_vectors(places["lon"], places["lat"]))
    issued, valid = broadcast(*_times(field))
    for name in set(field.dims) - {*lon.dims, *valid.dims}:
        if field.sizes[name] > 1:
            raise ValueError(
                f"{field.name} has the further dimension {name!r}. Select one value, or average."
            )
        field = field.isel({name: 0})
    field = field.transpose(*valid.dims, *lon.dims)
    chosen = {name: DataArray(index, dims="place") for name, index in zip(lon.dims, cells, strict=True)}
    # A file is read by whole rows and columns, so many runs at once might not fit in memory.
    runs = field if valid.ndim > 1 else [field]
    values = np.stack([run.isel(chosen).to_numpy() for run in runs]) if len(inside) else np.empty(0)
    return pd.DataFrame(
        {
            "place": np.tile(inside, valid.size),
            "issued": issued.to_numpy().ravel().repeat(len(inside)),
            "valid": valid.to_numpy().ravel().repeat(len(inside)),
            "value": values.astype(float).ravel(),
        }
    ).dropna(subset=["issued", "valid"])


def _nearest(grid: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Return which ``[n, 3]`` points lie in the ``[rows, columns, 3]`` grid, and their cells' indices."""
    spacing = [np.linalg.norm(np.diff(grid, axis=axis), axis=-1).max() for axis in (0, 1)]
    distance, cell = KDTree(grid.reshape(-1, 3), balanced_tree=False).query(points)
    # No point within a cell is further from its centre than half the diagonal.
    inside = np.flatnonzero(distance <= 0.51 * np.hypot(*spacing))
    return inside, np.unravel_index(cell[inside], grid.shape[:2])


def _times(field: "DataArray") -> tuple["DataArray", "DataArray"]:
    """Return the time of issue and the valid time of each forecast."""
    issued, step = _coordinate(field, _ISSUED), _coordinate(field, _STEP)
    valid = _coordinate(field, ("valid_time",))
    if valid is None and issued is not None and issued.name != "time":
        valid = _coordinate(field, ("time",))
    if issued is not None and issued.dtype.kind == "M":
        if valid is not None and valid.dtype.kind == "M":
            return issued, valid
        if step is not None and step.dtype.kind != "m":
            if (unit := _UNIT_WORDS.get(step.attrs.get("units", "hours"))) is None:
                raise ValueError(f"The unit of {step.name}, {step.attrs['units']!r}, is unknown. Use hours.")
            step = step.copy(data=pd.to_timedelta(np.ravel(step), unit).to_numpy().reshape(step.shape))
        if step is not None:
            return issued, issued + step
    raise ValueError(
        f"The grid of {field.name} must say when each run was issued and for when: with the coordinates "
        "time and step, time and valid_time, or forecast_reference_time and time."
    )


def _coordinate(field: "DataArray", names: tuple[str, ...]) -> "DataArray | None":
    for name in names:
        for label, values in field.coords.items():
            if name in (str(label).lower(), values.attrs.get("standard_name")):
                return values
    return None
