"""Forecasts on a grid of longitudes and latitudes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .covariates import Covariates
from .limits import check_size
from .reading import canonical

if TYPE_CHECKING:
    import xarray as xr


def axes(
    west: float, south: float, east: float, north: float, step: float, horizon: int
) -> tuple[np.ndarray, np.ndarray]:
    """The longitudes and latitudes of a box. If `east` is less than `west`, it crosses the date line."""
    width = east - west if east >= west else east - west + 360
    if not (
        1e-6 <= step < np.inf and -90 <= south <= north <= 90 and -180 <= west <= 360 and 0 <= width <= 360
    ):
        raise ValueError(
            "A grid is WEST SOUTH EAST NORTH STEP in degrees, from south to north, with a positive step."
        )
    columns, rows = (int(extent / step + 1e-9) + 1 for extent in (width, north - south))
    check_size(columns * rows, horizon)
    return (west + step * np.arange(columns)).round(9), (south + step * np.arange(rows)).round(9)


def cells(
    lon: ArrayLike, lat: ArrayLike, horizon: int, given: Mapping[str, ArrayLike], covariates: Covariates
) -> pd.DataFrame:
    """A table of places, latitude by latitude, with `[lat, lon]` covariates as its further columns."""
    x, y = np.asarray(lon, dtype=float), np.asarray(lat, dtype=float)
    if not (x.ndim == y.ndim == 1 and x.size and y.size and (abs(x) <= 720).all() and (abs(y) <= 90).all()):
        raise ValueError("lon and lat must be lists of degrees, one for each axis, with lat from -90 to 90.")
    check_size(x.size * y.size, horizon)
    table = pd.DataFrame({"lon": np.tile((x + 180) % 360 - 180, y.size), "lat": np.repeat(y, x.size)})
    for name, values in given.items():
        if canonical(name) not in covariates.fixed:
            raise ValueError(
                f"The fit has no covariate {name!r} of places. It has: "
                f"{', '.join(covariates.fixed) or 'none'}."
            )
        if getattr(values, "dims", None) == ("lon", "lat"):
            values = np.transpose(values)
        if np.shape(values) != (y.size, x.size):
            raise ValueError(
                f"{name} must have the shape [lat, lon], {[y.size, x.size]}, not {list(np.shape(values))}."
            )
        table[name] = np.ravel(values)
    return table


def unstack(points: "xr.Dataset", lon: ArrayLike, lat: ArrayLike) -> "xr.Dataset":
    """Turn a dataset over the places of `cells` into one over `date`, `lat` and `lon`."""
    x, y = np.asarray(lon, dtype=float), np.asarray(lat, dtype=float)
    grid = points.drop_dims("station").assign_coords(
        lat=("lat", y, points["lat"].attrs), lon=("lon", x, points["lon"].attrs)
    )
    return grid.assign(
        {
            name: (("date", "lat", "lon"), v.to_numpy().reshape(-1, y.size, x.size))
            for name, v in points.items()
        }
    )
