"""Reshape a table into tables with a row for each station and time, and a column for each variable."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import PurePath

import numpy as np
import pandas as pd

from .columns import DATE_PARTS, KEYS, canonical, missing_columns, name_columns, normalize_label, split_unit
from .delimited import looks_like_date
from .metadata import PLACE, places_above
from .report import ReadReport, list_some, setting
from .table import RawTable, ReadOptions
from .tidy import as_text
from .units import QUANTITIES
from .vocabulary import describe, find_columns, words

# The form of a list of stations that stands above a table of observations.
ABOVE = "list above the table"


def reshape(table: RawTable, options: ReadOptions, report: ReadReport) -> Iterator[RawTable]:
    """Yield the tables that a source holds: a list of stations in its title, and then its observations."""
    names = name_columns(table.cells.columns, options.columns)
    if table.form or len(set(names)) < len(names):
        yield table
        return
    if missing_columns(names, ["date"]):
        yield _days_across(table, names, options, report)
        return
    places = places_above(table)
    if "station" in names:
        table = _without_row_ids(table, names, options, report)
        if "lon" not in names and not missing_columns(name_columns(places, {}), ("station", "lon", "lat")):
            yield RawTable(f"{table.name}, above the table", places, "line", form=ABOVE)
        elif (
            "lon" not in names
            and len(places) == 1
            and table.cells.iloc[:, names.index("station")].nunique() == 1
        ):
            table = _at_one_place(table, places, names)
    elif _has_stations_across(table, names, places, options):
        table = _stations_across(table, names, places, options, report)
    elif _is_one_station(table, names, places):
        table = _at_one_place(table, places, names)
        if "station" not in name_columns(table.cells.columns, options.columns):
            station = PurePath(table.name).name.split(".")[0]
            report.tally(table.name, "named the station after the file")
            table = replace(table, cells=table.cells.assign(station=station))
    yield from _by_variable(table, options, report)


def _without_row_ids(table: RawTable, names: list[str], options: ReadOptions, report: ReadReport) -> RawTable:
    """If the station's column differs in every row, take one that stays the same at each place."""
    cells, own = table.cells, names.index("station")
    if len(cells) < 2 or "station" in map(canonical, options.columns) or not cells.iloc[:, own].is_unique:
        return table
    labels, ids = list(cells.columns), as_text(cells.iloc[:, own]).fillna("")
    position = [label for label, name in zip(labels, names, strict=True) if name in ("lon", "lat", "x", "y")]
    places = len(cells[position].drop_duplicates()) if position else 1
    for other in [i for i in find_columns(labels, "station") if i != own]:
        rival = as_text(cells.iloc[:, other]).fillna("")
        repeats = 0.9 * places <= rival.nunique() < 0.6 * len(cells) and bool(position or "date" in names)
        # On a single day nothing repeats, but a row's id is often the station's with the date appended.
        extended = all(
            re.match(rf"{re.escape(b)}\W?\d{{4}}", a) and b for a, b in zip(ids, rival, strict=True)
        )
        if extended or (
            repeats and ("date" not in names or cells.iloc[:, names.index("date")].nunique() > 1)
        ):
            report.tally(
                table.name, f"took the station from {labels[other]}, as {labels[own]} numbers the rows"
            )
            kept = cells.drop(columns=labels[own]).rename(columns={labels[other]: "station"})
            return replace(table, cells=kept)
    if position and 2 * places <= len(cells) and len(cells) >= 20:
        remedy = setting("columns", "ITS HEADER", "station")
        text = f"{labels[own]} differs in every row, but places repeat; if it is no station, set {remedy}"
        report.tally(table.name, text, warn=True)
    return table


def _time_columns(labels: list[str], names: list[str]) -> list[int]:
    dated = [i for i, name in enumerate(names) if name in ("date", *DATE_PARTS, "day_of_year")]
    return sorted({*dated, *find_columns(labels, "hour")})


def _has_stations_across(
    table: RawTable, names: list[str], places: pd.DataFrame, options: ReadOptions
) -> bool:
    labels = list(table.cells.columns)
    times = _time_columns(labels, names)
    others = [label for i, label in enumerate(labels) if i not in times and str(label).strip()]
    if {*names} & {*KEYS[2:], "x", *QUANTITIES} or any(map(describe, others)) or not others:
        return False
    if len(places) > 1 or options.variable:
        return True
    repeated = table.cells.iloc[:, times].duplicated().mean() > 0.4
    return places.empty and len(others) > 1 and not repeated and not find_columns(labels, "value")


def _is_one_station(table: RawTable, names: list[str], places: pd.DataFrame) -> bool:
    labels = list(table.cells.columns)
    keys = _time_columns(labels, names) + find_columns(labels, "variable")
    moves = any(table.cells.iloc[:, i].nunique() > 1 for i, name in enumerate(names) if name in KEYS[2:])
    return not moves and (len(places) > 0 or table.cells.iloc[:, keys].duplicated().mean() < 0.4)


def _at_one_place(table: RawTable, places: pd.DataFrame, names: list[str]) -> RawTable:
    """Add the title's station and position as columns. Of several positions, the last is the present one."""
    given = zip(places.items(), name_columns(places, {}), strict=True)
    added = {
        label: column.dropna().iloc[-1]
        for (label, column), name in given
        if name not in names and column.count()
    }
    return replace(table, cells=table.cells.assign(**added))


def _variable_label(table: RawTable, options: ReadOptions, report: ReadReport) -> str:
    """Return a header for the values of a table whose own headers are stations or days."""
    stem = re.split(r"[/\\]|, sheet ", table.name)[-1].split(".")[0]
    lines = [
        part.strip('#",;\t ') for line in table.title.split("\n") for part in (line, line.split(":")[-1])
    ]
    found = next(filter(None, map(describe, [*lines, stem, *words(stem)])), None)
    if options.variable and (not found or canonical(options.variable) != found[0]):
        return options.variable
    if found:
        return f"{found[0]} ({found[1]})" if found[1] else found[0]
    report.tally(
        table.name, f"called the values value; to name them, set {setting('variable', 'tmax')}", warn=True
    )
    return "value"


def _melted(table: RawTable, across: list[int], key: str, keys: list[str], label: str) -> pd.DataFrame:
    """Stack the columns ``across`` under ``label``, with their ``keys`` in the column ``key``."""
    cells = table.cells
    rest = cells.iloc[np.arange(len(cells)).repeat(len(across)), np.setdiff1d(range(cells.shape[1]), across)]
    values = cells.iloc[:, across].to_numpy().ravel()
    return rest.assign(**{key: np.tile(np.array(keys, object), len(cells)), label: values})


def _stations_across(
    table: RawTable, names: list[str], places: pd.DataFrame, options: ReadOptions, report: ReadReport
) -> RawTable:
    labels = list(table.cells.columns)
    times = _time_columns(labels, names)
    across = [i for i, label in enumerate(labels) if i not in times and str(label).strip()]
    # The stations' coordinates may also be the first rows below the header.
    first = table.cells.head(len(PLACE) + 2)
    below = first[[canonical(cell) in (*PLACE, "name") for cell in first.iloc[:, 0]]]
    if len(below):
        places = below.iloc[:, across].T.set_axis(below.iloc[:, 0].tolist(), axis=1)
        table = replace(table, cells=table.cells.drop(below.index))
    ids = [str(labels[i]).strip() for i in across]
    cells = _melted(table, across, "station", ids, _variable_label(table, options, report))
    for (label, column), name in zip(places.items(), name_columns(places, {}), strict=True):
        if name in PLACE[1:]:
            if column.count() != len(across) and name != "elevation":
                raise ValueError(
                    f"{table.name} has {len(across)} stations but {column.count()} values of {name}. "
                    "Give one for each."
                )
            if len(column) == len(across):
                cells[label] = np.tile(column.to_numpy(object), len(table.cells))
    report.tally(table.name, "took each column for a station", example=list_some(ids))
    return replace(table, cells=cells[as_text(cells.iloc[:, len(labels) - len(across) + 1]).notna()])


def _days_across(table: RawTable, names: list[str], options: ReadOptions, report: ReadReport) -> RawTable:
    """Stack columns that are dates, or the days of a row's month. Return any other table unchanged."""
    labels = [str(label).strip() for label in table.cells.columns]
    days = {i: re.fullmatch(r"(?:d|day|value)?[ _]?(\d\d?)", label.lower()) for i, label in enumerate(labels)}
    key, keys = "day", {i: match[1] for i, match in days.items() if match}
    if not ({"year", "month"} <= {*names} and len(keys) >= 28):
        key, keys = "date", {i: label for i, label in enumerate(labels) if looks_like_date(label)}
    if len(keys) < 2:
        return table
    cells = _melted(table, list(keys), key, list(keys.values()), _variable_label(table, options, report))
    report.tally(table.name, "took each column for a day")
    # Days that a month lacks are empty, or hold a code for a missing value.
    empty = as_text(cells.iloc[:, -1]).fillna("").str.fullmatch(r"|-99+(\.9*0?)?|\D*")
    return replace(table, cells=cells[~empty.to_numpy(bool)] if key == "day" else cells)


def _by_variable(table: RawTable, options: ReadOptions, report: ReadReport) -> Iterator[RawTable]:
    """Split a long table, with columns for the variable and its value, into one table for each variable."""
    cells, labels = table.cells, list(table.cells.columns)
    names = name_columns(labels, options.columns)
    variable, value, unit = (
        [labels[i] for i in ([names.index(role)] if role in names else find_columns(labels, role))]
        for role in ("variable", "value", "unit")
    )
    if not (variable and value and "station" in names):
        yield table
        return
    headers = as_text(cells[variable[0]])
    several = headers.nunique() > 1
    if unit:
        units = as_text(cells[unit[0]])
        known = {h for h in headers.dropna().unique() if describe(h) and not split_unit(h)[1]}
        headers = headers.mask(headers.isin(known) & units.notna(), headers + " (" + units + ")")
    report.tally(table.name, "dropped {} without a variable", headers.isna().sum(), "row", warn=True)
    if several:
        # Flags and the like belong to one variable, and would conflict once the variables share a row.
        keys = [labels[i] for i in (names.index("station"), *_time_columns(labels, names))]
        varies = cells.groupby(keys, observed=True).nunique().max() > 1
        own = [label for label in varies.index[varies] if names[labels.index(label)] not in KEYS]
        cells = cells.drop(columns=[*own, variable[0], value[0], *unit], errors="ignore")
        if dropped := [normalize_label(label) for label in own if label not in (*variable, *value, *unit)]:
            report.tally(table.name, f"left out columns that differ between variables: {list_some(dropped)}")
    for header, rows in headers.groupby(headers.to_numpy(object, na_value=None), sort=False).indices.items():
        part = cells.iloc[rows]
        if canonical(header) not in name_columns(part.columns, options.columns):
            part = part.assign(**{str(header): table.cells[value[0]].to_numpy()[rows]})
        yield replace(table, cells=part)
