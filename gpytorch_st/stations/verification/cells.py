"""Find a weather model's values at stations: the nearest cells, and each value's run and time."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..projection import unit_vectors
from ..reading import DataWarning

if TYPE_CHECKING:
    from xarray import DataArray
_ISSUED = ("forecast_reference_time", "reference_time", "init_time", "reftime", "init", "time")
_STEP = ("forecast_period", "step", "lead_time", "prediction_timedelta", "forecast_hour", "lead")
_UNIT_WORDS = {"h": "h", "hour": "h", "hours": "h", "minutes": "min", "seconds": "s", "s": "s", "days": "D"}


class NearestCells:
    """The cells nearest to some places. They are found again only when the grid changes."""

    def __init__(self, places: pd.DataFrame) -> None:
        self._points = unit_vectors(places["lon"], places["lat"])
        self._grid, self._found = np.empty(0), (np.empty(0), tuple[np.ndarray, ...]())

    def __call__(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """Return which places lie in the grid of ``[rows, columns]`` degrees, and their cells' indices."""
        if not np.array_equal(grid := np.stack([lon, lat]), self._grid):
            self._grid, self._found = grid, _nearest(unit_vectors(lon, lat), self._points)
        return self._found


def values_at_places(field: "DataArray", nearest: NearestCells) -> pd.DataFrame:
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
    inside, cells = nearest(lon.to_numpy(), lat.to_numpy())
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
    if issued is not None and issued.name == "time" and "reference_time" in issued.attrs and step is None:
        # wgrib2 writes the valid times as `time`, and the run's time as an attribute in seconds since 1970.
        if issued.attrs.get("reference_time_type") == 2 or "is variable" in str(
            issued.attrs.get("reference_time_description")
        ):
            raise ValueError(
                f"The grid of {field.name} joins several runs without their times. Write a file for each run."
            )
        start = np.datetime64(int(issued.attrs["reference_time"]), "s")
        return issued.copy(data=np.full(issued.shape, start, issued.dtype)), issued
    if valid is None and issued is not None and issued.name != "time":
        valid = _coordinate(field, ("time",))
    valid = valid if valid is not None and valid.dtype.kind == "M" else None
    if issued is not None and issued.dtype.kind == "M":
        if step is not None and step.dtype.kind != "m":
            unit = _UNIT_WORDS.get(step.attrs.get("units", "hours"))
            if unit is None and valid is None:
                raise ValueError(f"The unit of {step.name}, {step.attrs['units']!r}, is unknown. Use hours.")
            if unit is None or (
                valid is not None and "units" not in step.attrs and _counts(step, issued, valid)
            ):
                return issued, valid  # type: ignore[return-value]
            step = step.copy(data=pd.to_timedelta(np.ravel(step), unit).to_numpy().reshape(step.shape))
        if step is not None:
            # Joining runs can leave one run's `valid_time` for all, so the step decides.
            if valid is not None and ((issued + step != valid) & valid.notnull()).any():
                message = f"The grid's {valid.name} is not {issued.name} plus {step.name}. Used their sum."
                warnings.warn(message, DataWarning, stacklevel=5)
            return issued, issued + step
        if valid is not None:
            return issued, valid
    raise ValueError(
        f"The grid of {field.name} must say when each run was issued and for when: with the coordinates "
        "time and step, time and valid_time, or forecast_reference_time and time."
    )


def _counts(step: "DataArray", issued: "DataArray", valid: "DataArray") -> bool:
    """Return whether a step without a unit only numbers the valid times of each run."""
    return set(issued.dims) <= set(valid.dims) and set(step.dims) <= set(valid.dims)


def _coordinate(field: "DataArray", names: tuple[str, ...]) -> "DataArray | None":
    for name in names:
        for label, values in field.coords.items():
            if name in (str(label).lower(), values.attrs.get("standard_name")):
                return values
    return None
