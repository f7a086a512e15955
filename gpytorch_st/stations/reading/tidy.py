"""From one source's cells to typed columns with tidy names."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from .columns import DATE_PARTS, KEYS, absent, missing_columns_error, name_columns, plain
from .dates import parse_dates
from .measurements import standardize
from .numbers import MISSING, NotANumber, clean, decimal_mark, parse_numbers, unguard, where
from .options import Options, setting
from .report import Report
from .table import Table
from .units import QUANTITIES

_UNNAMED = re.compile(r"(unnamed: \d+)?")


def tidy_observations(table: Table, options: Options, report: Report) -> pd.DataFrame:
    """Interpret a table of observations. Coordinates may still be missing, and rows may repeat."""
    cells, labels = _named_cells(table, ("station", "date"), options.columns)
    if "lon" not in cells and "lat" not in cells:
        cells = cells.assign(lon=np.nan, lat=np.nan)
    if missing := absent(cells, ("lon", "lat")):
        raise missing_columns_error(table.name, missing, table.cells.columns)
    date_format = options.date_format
    if "date" not in cells:
        year, month, day = (as_text(cells.pop(part)) for part in DATE_PARTS)
        cells["date"], date_format = year + "-" + month + "-" + day, "%Y-%m-%d"
    report.tally(table.name, "read {}" + (f" ({table.form})" if table.form else ""), len(cells), "row")
    cells = cells[keyed_rows(table, cells["station"], cells["date"], report)]
    dates = parse_dates(table, cells["date"], date_format, report)
    rows = pd.DataFrame({"station": as_text(cells["station"]), "date": dates})
    return _with_variables(
        table, rows.join(_coordinates(table, cells, options.decimal)), cells, labels, options, report
    )


def keyed_rows(table: Table, stations: pd.Series, dates: pd.Series, report: Report) -> pd.Series:
    """Which rows have a station and a date. The others, footnotes and totals, need not hold numbers."""
    ids = as_text(stations)
    dated = where(dates, lambda text: text not in MISSING)
    keyed = ids.notna() & dated & ~ids.isin(["Total", "TOTAL", "total"])
    if not keyed.all():
        text = "dropped {} without a station or a date"
        example = f"first at {table.row_word} {keyed.idxmin()}"
        report.tally(table.name, text, (~keyed).sum(), "row", example=example, warn=True)
    return keyed


def tidy_places(table: Table, options: Options, report: Report) -> pd.DataFrame:
    """Interpret a table of places as `station`, `lon`, `lat` and more, numbering those without a name."""
    cells, labels = _named_cells(table, ("lon", "lat"), options.columns)
    places = _coordinates(table, cells, options.decimal)
    if (unplaced := places.isna().any(axis=1)).any():
        raise ValueError(
            f"{table.where(unplaced.idxmax())}: lon or lat is missing. Fill it in or remove the row."
        )
    numbers = pd.Series([f"point_{i + 1}" for i in range(len(places))], index=places.index)
    places.insert(0, "station", as_text(cells["station"]).fillna(numbers) if "station" in cells else numbers)
    return _with_variables(table, places, cells, labels, options, report)


def tidy_station_list(table: Table, options: Options, report: Report) -> pd.DataFrame:
    """Interpret a list of stations. Coordinates may be missing, and stations may repeat."""
    cells, labels = _named_cells(table, ("station", "lon", "lat"), options.columns)
    ids = as_text(cells["station"]).str.removeprefix("GHCND:")
    report.tally(table.name, "read a list of {}", len(cells), "station")
    report.tally(table.name, "dropped {} without a station", ids.isna().sum(), "row", warn=True)
    cells = cells[ids.notna()]
    places = _coordinates(table, cells, options.decimal)
    places.insert(0, "station", ids)
    return _with_variables(table, places, cells, labels, options, report)


def _with_variables(
    table: Table,
    rows: pd.DataFrame,
    cells: pd.DataFrame,
    labels: Mapping[str, object],
    options: Options,
    report: Report,
) -> pd.DataFrame:
    """`rows`, which holds the keys, with all further columns of `cells`."""
    angles = (clean(cell) for name in ("lon", "lat") for cell in _texts_of(cells[name]))
    usual = decimal_mark(angles, small=True)
    for name in cells.columns.drop(list(KEYS), errors="ignore"):
        rows[name] = _variable(table, cells[name], name, options.decimal, usual)
    standardize(table, rows, labels, options, report)
    return rows


def _named_cells(
    table: Table, required: Sequence[str], chosen: Mapping[str, str]
) -> tuple[pd.DataFrame, dict[str, object]]:
    """The cells under their tidy names, and each name's original label."""
    cells = table.cells.loc[:, [not _UNNAMED.fullmatch(plain(label)) for label in table.cells.columns]]
    names = name_columns(cells.columns, chosen)
    if missing := absent(names, required):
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
    """A column as trimmed text, missing where it is empty."""

    def spell(cell: object) -> str | None:
        # One missing id turns a column of integers into floats.
        if isinstance(cell, float) and cell.is_integer():
            return str(int(cell))
        text = unicodedata.normalize("NFC", str(cell)).replace("\xa0", " ").strip(" \t\n\x00\u200b\u3000")
        return unguard(text) or None

    codes, cells = pd.factorize(column)
    texts = pd.Series([*map(spell, cells.tolist()), ""]).where(lambda each: each != "")
    return texts.astype("string").take(codes).set_axis(column.index)


def _coordinates(table: Table, cells: pd.DataFrame, decimal: str | None) -> pd.DataFrame:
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


def _variable(table: Table, column: pd.Series, name: str, stated: str | None, usual: str | None) -> pd.Series:
    if pd.api.types.is_datetime64_any_dtype(column):
        return column
    try:
        return parse_numbers(table, column, name, stated, usual)
    except NotANumber:
        if name in QUANTITIES:
            raise
        return as_text(column)
