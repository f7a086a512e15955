"""The forms with one record for each station, day and element."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from .. import delimited
from ..columns import canonical, plain
from ..dates import parse_dates
from ..measurements import standardize
from ..numbers import clean, parse_numbers, where
from ..options import Options
from ..report import Report
from ..table import Table
from ..tidy import as_text
from .elements import ELEMENT, NATIVE_UNITS, STATION_ID, rejected, report_left_out

_COLUMNS = ["station", "date", "element", "value", "mflag", "qflag", "sflag", "obstime"]
_SPELLINGS = {"datavalue": "value", "yearmonthday": "date"}
_NO_FLAG = ("", "nan", "na", "<na>", "none", "null", "n/a")
_FIRST_CELL = re.compile(rf"""\s*["'=]*{STATION_ID}"*[^\S\t]*([,;\t|])""", re.IGNORECASE)


def split(text: str, name: str, report: Report) -> Table | None:
    """The cells of a file by year or by station, with or without a header; `None` for any other text."""
    for position, line in enumerate(head := delimited.head(text)):
        if match := _FIRST_CELL.match(line):
            cells = delimited.cells_of(line, match[1])
            if not (len(cells) >= 4 and ELEMENT.fullmatch(cells[2].strip())):
                continue
            # A damaged record is no title.
            while (
                position
                and re.search(r"\d{8}", head[position - 1])
                and head[position - 1].count(match[1]) >= 3
            ):
                position -= 1
            for number, above in enumerate(head[:position], 1):
                if re.search(r"\d{5}", above):
                    example = f"first at line {number}"
                    report.tally(name, "skipped {} above the records", 1, "line", example=example, warn=True)
            width = max(len(delimited.cells_of(each, match[1])) for each in head[position:])
            labels = _COLUMNS[:width]
            body = delimited.body(text, position, match[1], labels, name, report, coded=True)
            return _table(name, body.set_axis(labels, axis=1), native=width >= 7)
        for delimiter in ",;\t|" if "element" in line.lower() else "":
            labels = delimited.cells_of(line, delimiter)
            if set(_COLUMNS[:4]) <= set(map(_name, labels)):
                body = delimited.body(text, position + 1, delimiter, labels, name, report, coded=True)
                return from_header(Table(name, body.set_axis(labels, axis=1), "line"))
    return None


def from_header(table: Table) -> Table | None:
    """The table as records, if its header says that it holds them."""
    names = [_name(label) for label in table.cells.columns]
    if not set(_COLUMNS[:4]) <= set(names):
        return None
    if twice := [name for name in _COLUMNS if names.count(name) > 1]:
        raise ValueError(f"{table.name} has several columns for {twice[0]}. Remove all but one.")
    records = _table(table.name, table.cells.set_axis(names, axis=1), native="qflag" in names)
    return replace(records, row_word=table.row_word)


def _name(label: object) -> str:
    key = re.sub(r"[\W_]", "", plain(label))
    return _SPELLINGS.get(key) or (key if key in _COLUMNS else canonical(label))


def _table(name: str, cells: pd.DataFrame, native: bool) -> Table:
    # Whoever removed the flags may have converted the values too.
    doubt = "" if native else "the records lack NOAA's flags, so they may not be in its native tenths"
    units = NATIVE_UNITS if native else {}
    return Table(name, cells, "line", units=units, doubt=doubt, form="records by year or station")


def tidy_records(table: Table, options: Options, report: Report) -> pd.DataFrame:
    """One row for each station and day, without coordinates. Repeated records get rows of their own."""
    cells = table.cells
    report.tally(table.name, f"read {{}} (GHCN-Daily, {table.form})", len(cells), "value")
    codes, distinct = pd.factorize(cells["element"], use_na_sentinel=False)
    elements = [clean(element) for element in distinct.tolist()]
    for element, number in zip(elements, np.bincount(codes), strict=True):
        if not re.fullmatch(r"[a-z][a-z0-9*]{3}", element):
            example = f"first at {table.row_word} {cells.index[np.argmax(codes == elements.index(element))]}"
            report.tally(
                table.name, "dropped {} without an element", number, "row", example=example, warn=True
            )
        elif element not in NATIVE_UNITS:
            report_left_out(table.name, element, number, report)
        elif options.elements and element not in options.elements:
            report.tally(table.name, "left out {} of elements not asked for", number, "value")
    wanted = {name: i for i, name in enumerate(NATIVE_UNITS) if name in (options.elements or NATIVE_UNITS)}
    column = np.array([wanted.get(element, -1) for element in elements], np.int8)[codes]
    cells, column = cells[column >= 0], column[column >= 0]
    dates = parse_dates(table, cells["date"], options.date_format, report).to_numpy()
    codes, distinct = pd.factorize(cells["station"], use_na_sentinel=False)
    same, ids = pd.factorize(as_text(pd.Series(distinct.tolist(), dtype=object)).str.removeprefix("GHCND:"))
    stations = same[codes]
    keep = (stations >= 0) & ~np.isnat(dates)
    report.tally(table.name, "dropped {} without a station or a date", (~keep).sum(), "value", warn=True)
    within = options.within(dates)
    report.tally(table.name, "left out {} outside the period", (keep & ~within).sum(), "value")
    keep &= within
    cells, column, stations, dates = cells[keep], column[keep], stations[keep], dates[keep]
    values = _values(table, cells, column, options, report)
    keep = ~np.isnan(values)
    return _widen(ids, stations[keep], dates[keep], column[keep], values[keep])


def _values(
    table: Table, cells: pd.DataFrame, column: np.ndarray, options: Options, report: Report
) -> np.ndarray:
    """The values in °C and mm, with NaN for those that are dropped."""
    values = parse_numbers(table, cells["value"], "value", options.decimal, None).to_numpy(copy=True)
    if table.units and (fractional := np.abs(values - values.round()) > 0).any():
        raise ValueError(
            f"{table.where(cells.index[fractional.argmax()])}: {values[fractional.argmax()]:g} is not a "
            "whole number of tenths, as GHCN-Daily's values are. Use the file as NOAA publishes it."
        )
    blank = pd.Series(np.nan, cells.index)
    failed = where(cells.get("qflag", blank), lambda flag: flag not in _NO_FLAG)
    presumed = where(cells.get("mflag", blank), lambda flag: flag == "p")
    values[rejected(table.name, failed, presumed, options, report)] = np.nan
    for i, name in enumerate(NATIVE_UNITS):
        if (own := column == i).any():
            rows = pd.DataFrame({name: values[own]}, index=cells.index[own])
            standardize(table, rows, {name: name}, options, report)
            values[own] = rows[name]
    return values


def _widen(
    ids: pd.Index, stations: np.ndarray, dates: np.ndarray, column: np.ndarray, values: np.ndarray
) -> pd.DataFrame:
    row, keys = pd.factorize(dates.astype("datetime64[D]").astype(np.int64) * len(ids) + stations)
    cell = row * len(NATIVE_UNITS) + column
    # Left to the merge, which knows what to do with conflicts.
    repeats = np.flatnonzero(np.bincount(cell)[cell] > 1)
    row[repeats] = len(keys) + np.arange(len(repeats))
    days, owners = np.divmod(np.append(keys, keys[cell[repeats] // len(NATIVE_UNITS)]), max(len(ids), 1))
    wide = np.full((len(NATIVE_UNITS), len(days)), np.nan)
    wide[column, row] = values
    rows = {"station": ids.take(owners), "date": days.astype("datetime64[D]").astype("datetime64[s]")}
    found = {name: wide[i] for i, name in enumerate(NATIVE_UNITS) if (column == i).any()}
    return pd.DataFrame({**rows, "lon": np.nan, "lat": np.nan, **found})
