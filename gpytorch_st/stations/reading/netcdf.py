"""Turn time series at stations, in any of the CF conventions' layouts, into a table of cells."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .columns import canonical, normalize_label
from .table import RawTable
from .units import QUANTITIES
from .unpacking import check_size, unpacking
from .vocabulary import describe, find_columns

_STANDARD = {
    "lon": "longitude",
    "lat": "latitude",
    "x": "projection_x_coordinate",
    "y": "projection_y_coordinate",
}
_PER_SECOND = re.compile(r"(.+?)[ .]*(?:/ ?s|s\W*-1)")


def from_bytes(data: bytes, name: str) -> RawTable:
    """Return the table in the content of a NetCDF file."""
    import netCDF4
    import xarray

    with unpacking(name):
        store = xarray.backends.NetCDF4DataStore(netCDF4.Dataset("stations", memory=data))
        dataset = xarray.open_dataset(store, decode_timedelta=False, create_default_indexes=False)
    with dataset:
        check_size(name, dataset.nbytes, len(data))
        with unpacking(name):
            dataset.load()
        return from_dataset(dataset, name)


def from_dataset(dataset: Any, name: str) -> RawTable:
    """Return a row for each station and time of an xarray Dataset."""
    dataset = _without_ragged_arrays(dataset)
    keys = _keys(dataset, name)
    variables = dataset.variables
    dims = {dim for key in keys.values() for dim in variables[key].dims}
    if len(dims) > 2:
        raise ValueError(
            f"{name} holds a grid, not stations. Select the cells that you want, or use HourlyGrid."
        )
    sizes = {dim: dataset.sizes[dim] for dim in sorted(dims)}
    columns, notes = {}, {}
    roles = {key: role for role, key in keys.items()}
    for key, variable in variables.items():
        variable = variable.squeeze(
            [dim for dim in variable.dims if dim not in dims and variable.sizes[dim] == 1]
        )
        if not set(variable.dims) <= dims or (key not in roles and (key in dims or not variable.ndim)):
            continue
        if key not in roles and (canonical(key) in keys or "bounds" in str(key) or "_bnds" in str(key)):
            continue
        values, label = variable.set_dims(sizes).values.ravel(), roles.get(key, str(key))
        if values.dtype.kind in "SO":
            values = np.array(
                [v.decode(errors="replace") if isinstance(v, bytes) else v for v in values], object
            )
        elif values.dtype == np.float32:
            # Through its shortest text, 7.4 does not become 7.400000095.
            codes, distinct = pd.factorize(values, use_na_sentinel=False)
            values = distinct.astype(str).astype(float)[codes]
        if key not in roles:
            label, values, notes[normalize_label(label)] = _described(
                label, values, variable, variables[keys["date"]]
            )
        columns[label] = values
    cells = pd.DataFrame(columns).dropna(subset="date")
    if "station" not in keys:
        position = cells[[role for role in keys if role in _STANDARD]]
        cells["station"] = (
            position.groupby(list(position), sort=False).ngroup() + 1 if position.shape[1] else name
        )
    return RawTable(name, cells.set_axis(pd.RangeIndex(1, len(cells) + 1)), notes=notes)


def _without_ragged_arrays(dataset: Any) -> Any:
    """Give each observation its station's values, where a count or an index links the two."""
    import xarray

    for key, variable in dataset.variables.items():
        if observations := variable.attrs.get("sample_dimension"):
            stations, index = variable.dims[0], np.arange(variable.size).repeat(variable.values.astype(int))
        elif stations := variable.attrs.get("instance_dimension"):
            observations, index = variable.dims[0], variable.values.astype(int)
        else:
            continue
        return dataset.drop_vars(key).isel({stations: xarray.Variable(observations, index)})
    return dataset


def _keys(dataset: Any, name: str) -> dict[str, str]:
    """Return the names of the variables that hold the station, the date and the position."""
    variables = dataset.variables
    names = list(map(str, variables))
    times = [key for key in names if variables[key].dtype.kind == "M"]
    if not times:
        raise ValueError(
            f'{name} has no time in the standard calendar, with units such as "days since 2000-01-01".'
        )
    keys = {"date": min(times, key=lambda key: (canonical(key) != "date", variables[key].ndim))}
    for role, standard in _STANDARD.items():
        found = [key for key in names if variables[key].attrs.get("standard_name") == standard]
        found += [names[i] for i in find_columns(names, role)]
        if found and not (role in "xy" and "lon" in keys):
            keys[role] = found[0]
    ids = [key for key in names if variables[key].attrs.get("cf_role") == "timeseries_id"]
    ids += [names[i] for i in find_columns(names, "station")] + [
        k for k in names if canonical(k) == "station"
    ]
    return keys | ({"station": ids[0]} if ids else {})


def _described(label: str, values: np.ndarray, variable: Any, time: Any) -> tuple[str, np.ndarray, str]:
    """Return a variable's header, its values with a flux turned into amounts, and its description."""
    attrs = variable.attrs
    units, method = str(attrs.get("units", "")), re.search(r"time: (\w+)", str(attrs.get("cell_methods", "")))
    standard = f"{method[1] if method and method[1] != 'point' else ''} {attrs.get('standard_name', '')}"
    texts = [standard, attrs.get("long_name", ""), label, attrs.get("standard_name", "")]
    # `air_temperature` says less than `tasmax`.
    found = sorted(filter(None, map(describe, texts)), key=lambda each: each[0] == "temp")
    found += [("prcp", None)] * (label == "pr")
    name = canonical(label) if canonical(label) in QUANTITIES else found[0][0] if found else None
    if name == "prcp" and (rate := _PER_SECOND.fullmatch(units)):
        steps = np.diff(np.unique(time.values[~np.isnat(time.values)])) / np.timedelta64(1, "s")
        units, values = rate[1], values * (np.median(steps) if len(steps) else 86_400)
    suffix = f" ({units})" if units else ""
    return (
        label + suffix * (canonical(label) == name and "(" not in label),
        values,
        f"{name}{suffix}" if name else "",
    )
