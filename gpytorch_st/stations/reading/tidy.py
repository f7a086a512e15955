"""Parse one source's cells into typed columns with standard names, in °C, mm and m.

Impossible values and sentinels (codes for missing data, such as -9999) are replaced by NaN.
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from .columns import (
    DATE_PARTS,
    KEYS,
    canonical,
    missing_columns,
    missing_columns_error,
    name_columns,
    normalize_label,
    split_unit,
)
from .dates import parse_dates
from .numbers import MISSING, NotANumber, cells_matching, clean, decimal_mark, parse_numbers, unguard
from .report import ReadReport, setting
from .table import RawTable, ReadOptions
from .units import HEIGHT, QUANTITIES, SYSTEMS, Quantity, find_unit

_UNNAMED = re.compile(r"(unnamed: \d+)?")
_SENTINELS = [-99999, -9999.9, -9999, -999.99, -999.9, -999, 9999.9, 99999, 32767, -32767, -32768]
# These can also be real values, so they are dropped only where implausible for the quantity.
_NINES = [-99.99, -99.9, -99, -9.9, -9, 99, 99.9, 99.99, 999, 999.9, 999.99, 9999]
_OTHER_UNITS = re.compile(r"(?:°|deg\w*) ?f\b|fahrenheit|kelvin|\binch|tenths", re.IGNORECASE)
# If more than this share of the values is impossible, the unit is taken to be wrong.
_SUSPECT_IF_ASSUMED, _SUSPECT_IF_STATED = 0.01, 0.25


def tidy_observations(table: RawTable, options: ReadOptions, report: ReadReport) -> pd.DataFrame:
    """Parse a table of observations. Coordinates may still be missing, and rows may repeat."""
    cells, labels = _named_cells(table, ("station", "date"), options.columns)
    if "lon" not in cells and "lat" not in cells:
        cells = cells.assign(lon=np.nan, lat=np.nan)
    if missing := missing_columns(cells, ("lon", "lat")):
        raise missing_columns_error(table.name, missing, table.cells.columns)
    date_format = options.date_format
    if "date" not in cells:
        year, month, day = (as_text(cells.pop(part)) for part in DATE_PARTS)
        cells["date"], date_format = year + "-" + month + "-" + day, "%Y-%m-%d"
    report.tally(table.name, "read {}" + (f" ({table.form})" if table.form else ""), len(cells), "row")
    cells = cells[rows_with_keys(table, cells["station"], cells["date"], report)]
    dates = parse_dates(table, cells["date"], date_format, report)
    rows = pd.DataFrame({"station": as_text(cells["station"]), "date": dates})
    return _with_variables(
        table, rows.join(_coordinates(table, cells, options.decimal)), cells, labels, options, report
    )


def rows_with_keys(table: RawTable, stations: pd.Series, dates: pd.Series, report: ReadReport) -> pd.Series:
    """Return a mask of the rows with a station and a date, which leaves out footnotes and totals."""
    ids = as_text(stations)
    dated = cells_matching(dates, lambda text: text not in MISSING)
    keyed = ids.notna() & dated & ~ids.isin(["Total", "TOTAL", "total"])
    if not keyed.all():
        text = "dropped {} without a station or a date"
        example = f"first at {table.row_word} {keyed.idxmin()}"
        report.tally(table.name, text, (~keyed).sum(), "row", example=example, warn=True)
    return keyed


def tidy_places(table: RawTable, options: ReadOptions, report: ReadReport) -> pd.DataFrame:
    """Parse a table of places into ``station``, ``lon``, ``lat`` and more. Unnamed places are numbered."""
    cells, labels = _named_cells(table, ("lon", "lat"), options.columns)
    places = _coordinates(table, cells, options.decimal)
    if (unplaced := places.isna().any(axis=1)).any():
        raise ValueError(
            f"{table.where(unplaced.idxmax())}: lon or lat is missing. Fill it in or remove the row."
        )
    numbers = pd.Series([f"point_{i + 1}" for i in range(len(places))], index=places.index)
    places.insert(0, "station", as_text(cells["station"]).fillna(numbers) if "station" in cells else numbers)
    return _with_variables(table, places, cells, labels, options, report)


def tidy_station_list(table: RawTable, options: ReadOptions, report: ReadReport) -> pd.DataFrame:
    """Parse a list of stations. Coordinates may be missing, and stations may repeat."""
    cells, labels = _named_cells(table, ("station", "lon", "lat"), options.columns)
    ids = as_text(cells["station"]).str.removeprefix("GHCND:")
    report.tally(table.name, "read a list of {}", len(cells), "station")
    report.tally(table.name, "dropped {} without a station", ids.isna().sum(), "row", warn=True)
    cells = cells[ids.notna()]
    places = _coordinates(table, cells, options.decimal)
    places.insert(0, "station", ids)
    return _with_variables(table, places, cells, labels, options, report)


def _with_variables(
    table: RawTable,
    rows: pd.DataFrame,
    cells: pd.DataFrame,
    labels: Mapping[str, object],
    options: ReadOptions,
    report: ReadReport,
) -> pd.DataFrame:
    """Parse the remaining columns of ``cells`` and add them to ``rows``, which holds the key columns."""
    angles = (clean(cell) for name in ("lon", "lat") for cell in _texts_of(cells[name]))
    fallback = decimal_mark(angles, small=True)
    for name in cells.columns.drop(list(KEYS), errors="ignore"):
        rows[name] = _variable(table, cells[name], name, options.decimal, fallback)
    standardize(table, rows, labels, options, report)
    return rows


def _named_cells(
    table: RawTable, required: Sequence[str], chosen: Mapping[str, str]
) -> tuple[pd.DataFrame, dict[str, object]]:
    """Return the cells under their tidy names, and each name's original header."""
    cells = table.cells.loc[
        :, [not _UNNAMED.fullmatch(normalize_label(label)) for label in table.cells.columns]
    ]
    names = name_columns(cells.columns, chosen)
    if missing := missing_columns(names, required):
        raise missing_columns_error(table.name, missing, cells.columns)
    for name in names:
        if names.count(name) > 1:
            raise ValueError(
                f"{table.name} has {names.count(name)} columns for {name}. Rename or remove all but one, "
                f"or choose with {setting('columns', 'ITS HEADER', name)}."
            )
    return cells.set_axis(names, axis=1), dict(zip(names, cells.columns, strict=True))


def _texts_of(column: pd.Series) -> list[object]:
    return [] if pd.api.types.is_numeric_dtype(column) else column.dropna().unique().tolist()


def as_text(column: pd.Series) -> pd.Series:
    """Return a column as trimmed text, with empty cells missing."""

    def to_text(cell: object) -> str | None:
        # One missing id turns a column of integers into floats.
        if isinstance(cell, float) and cell.is_integer():
            return str(int(cell))
        text = unicodedata.normalize("NFC", str(cell)).replace("\xa0", " ").strip(" \t\n\x00\u200b\u3000")
        return unguard(text) or None

    codes, cells = pd.factorize(column)
    texts = pd.Series([*map(to_text, cells.tolist()), ""]).where(lambda each: each != "")
    return texts.astype("string").take(codes).set_axis(column.index)


def _coordinates(table: RawTable, cells: pd.DataFrame, decimal: str | None) -> pd.DataFrame:
    lon, lat = (parse_numbers(table, cells[name], name, decimal, None) for name in ("lon", "lat"))
    impossible = (lat.abs() > 90) | (lon < -180) | (lon > 360)
    if impossible.any():
        row = impossible.idxmax()
        swapped = abs(lon[row]) <= 90 and -180 <= lat[row] <= 360
        raise ValueError(
            f"{table.where(row)}: lon {lon[row]:g}, lat {lat[row]:g} is no place on Earth. "
            + ("The two columns may be swapped." if swapped else "Give decimal degrees, or empty the cells.")
        )
    # Rounding makes 278.6 and -81.4 the same number; a billionth of a degree is 0.1 mm.
    lon = pd.Series(np.where(lon >= 180, lon - 360, lon), index=lon.index)
    return pd.DataFrame({"lon": lon, "lat": lat}).round(9)


def _variable(
    table: RawTable, column: pd.Series, name: str, stated: str | None, fallback: str | None
) -> pd.Series:
    if pd.api.types.is_datetime64_any_dtype(column):
        return column
    try:
        return parse_numbers(table, column, name, stated, fallback)
    except NotANumber:
        if name in QUANTITIES:
            raise
        return as_text(column)


def standardize(
    table: RawTable,
    rows: pd.DataFrame,
    labels: Mapping[str, object],
    options: ReadOptions,
    report: ReadReport,
) -> None:
    """Convert the numeric columns of ``rows`` to base units in place, and mask invalid values.

    ``labels`` maps each column to its original header, which may state a unit.
    """
    names = [name for name in rows.select_dtypes("float") if name not in ("lon", "lat")]
    units = {name: _stated_unit(table, name, labels[name], options) for name in names if name in QUANTITIES}
    assumed = [name for name, unit in units.items() if unit is None and rows[name].notna().any()]
    weather = [name for name in assumed if QUANTITIES[name] is not HEIGHT]
    if weather and (unit_ambiguity := _unit_ambiguity(table, units)):
        raise _unknown_unit(table, weather[0], unit_ambiguity)
    for name in names:
        values = rows[name]
        sentinel = _among(values, _SENTINELS) | np.isinf(values.to_numpy())
        if name in units:
            quantity = QUANTITIES[name]
            unit = units[name] or quantity.base
            zero, scale = quantity.units[unit]
            converted = (values - zero) * scale
            if unit != quantity.base:
                # Without rounding, 222 tenths would become 22.200000000000003.
                converted = converted.clip(-1e9, 1e9).round(12)
            sentinel |= _among(values, _NINES) & ~converted.between(quantity.low, quantity.rare).to_numpy()
            impossible = ~sentinel & ((converted < quantity.low) | (converted > quantity.high))
            if name not in table.units:
                _check_plausible(table, name, converted[~sentinel].dropna(), quantity, units[name])
            _report_dropped(table, name, values[impossible], "impossible", report)
            rows[name] = converted.mask(sentinel | impossible)
            if unit != quantity.base:
                report.tally(table.name, f"converted {name} from {unit} to {quantity.base}")
        else:
            rows[name] = values.mask(sentinel)
        _report_dropped(table, name, values[sentinel], "sentinel", report)
    if assumed:
        taken = ", ".join(f"{name} in {QUANTITIES[name].base}" for name in assumed)
        report.tally(table.name, f"no units stated; took {taken}")


def _among(values: pd.Series, codes: list[float]) -> np.ndarray:
    # Rounding recognises -999.9 even if it was once stored as float32.
    return np.isin(values.to_numpy().clip(-1e9, 1e9).round(3), codes)


def _stated_unit(table: RawTable, name: str, label: object, options: ReadOptions) -> str | None:
    """Return a column's unit, or ``None`` if nothing states it.

    In order of precedence: the file format, ``units`` by column, the header, and ``units`` as a system.
    """
    if name in table.units and not split_unit(label)[1]:
        return table.units[name]
    quantity = QUANTITIES[name]
    given = options.units if isinstance(options.units, Mapping) else {}
    spelling = next((unit for key, unit in given.items() if canonical(key) == name), None)
    spelling = spelling or split_unit(label)[1]
    if spelling:
        if unit := find_unit(quantity, spelling):
            return unit
        raise _unknown_unit(table, name, f"{spelling!r} is not a unit that it can have")
    if isinstance(options.units, str):
        return next(unit for unit in SYSTEMS[options.units] if unit in quantity.units)
    return None


def _unit_ambiguity(table: RawTable, units: Mapping[str, str | None]) -> str | None:
    """Return the reason, if any, why columns without a unit cannot be assumed to be metric."""
    if match := _OTHER_UNITS.search(table.title):
        return f"the title mentions {match[0]!r}"
    for name, unit in units.items():
        if unit in ("F", "in", "0.1C", "0.1mm"):
            return f"{name} is in {unit}"
    return table.unit_ambiguity or None


def _check_plausible(
    table: RawTable, name: str, values: pd.Series, quantity: Quantity, unit: str | None
) -> None:
    """Raise an error if so many values are out of range that the unit must be wrong."""
    # No other unit explains values that are too low, so only high ones refute an assumed unit.
    if unit is None:
        suspect = (values > quantity.high).mean() > _SUSPECT_IF_ASSUMED
        suspect = suspect or (values > quantity.rare).mean() > _SUSPECT_IF_STATED
    else:
        suspect = (~values.between(quantity.low, quantity.high)).mean() > _SUSPECT_IF_STATED
    if suspect:
        span = f"{values.min():g} to {values.max():g} {quantity.base}"
        raise _unknown_unit(table, name, f"read as {unit or quantity.base}, it runs from {span}")


def _unknown_unit(table: RawTable, name: str, reason: str) -> ValueError:
    units = list(QUANTITIES[name].units)
    return ValueError(
        f"{table.name}: the unit of {name} is unclear: {reason}. "
        f"Set {setting('units', units[1], name)} with one of {', '.join(units)}, "
        f"or for all columns {setting('units', 'imperial')} with one of {', '.join(SYSTEMS)}."
    )


def _report_dropped(table: RawTable, name: str, values: pd.Series, kind: str, report: ReadReport) -> None:
    if len(values):
        examples = ", ".join(f"{value:g}" for value in values.unique()[:3])
        example = f"{examples}; first at {table.row_word} {values.index[0]}"
        report.tally(
            table.name, f"dropped {{}} of {name}", len(values), f"{kind} value", example=example, warn=True
        )


def check_units_option(units: str | Mapping[str, str] | None) -> None:
    """Refuse a ``units`` argument that would otherwise be ignored."""
    if isinstance(units, str) and units not in SYSTEMS:
        raise ValueError(
            f"units must be one of {', '.join(SYSTEMS)}, not {units!r}. "
            f"For one column, write {setting('units', 'F', 'tmax')}."
        )
    for key in units if isinstance(units, Mapping) else ():
        if canonical(key) not in QUANTITIES:
            raise ValueError(f"units can be set for {', '.join(QUANTITIES)}, but not for {key!r}.")
