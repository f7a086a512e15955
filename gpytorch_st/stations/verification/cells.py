"""Finding stations and times in a grid of forecasts."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..projection import unit_vectors

if TYPE_CHECKING:
    from xarray import DataArray

_ISSUED = ("forecast_reference_time", "reference_time", "init_time", "reftime", "init", "time")
_STEP = ("forecast_period", "step", "lead_time", "prediction_timedelta", "forecast_hour", "lead")
_UNIT_WORDS = {"h": "h", "hour": "h", "hours": "h", "minutes": "min", "seconds": "s", "s": "s", "days": "D"}


def hourly_values(field: "DataArray", places: pd.DataFrame) -> pd.DataFrame:
    """`issued`, `valid` and `value` in the nearest cell of each `place` (a row) within the grid."""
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
    """The `[n, 3]` points within the `[rows, columns, 3]` grid, and the row and column of each."""
    spacing = [np.linalg.norm(np.diff(grid, axis=axis), axis=-1).max() for axis in (0, 1)]
    distance, cell = KDTree(grid.reshape(-1, 3), balanced_tree=False).query(points)
    # No point within a cell is further from its centre than half the diagonal.
    inside = np.flatnonzero(distance <= 0.51 * np.hypot(*spacing))
    return inside, np.unravel_index(cell[inside], grid.shape[:2])


def _times(field: "DataArray") -> tuple["DataArray", "DataArray"]:
    """When each forecast was issued, and for when."""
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
