"""The reader's entry points, `read` and ``read_places``."""

import os
from collections.abc import Iterable, Iterator, Mapping

import pandas as pd

from . import ghcn, ghcn_exports
from .columns import (
    KEYS,
    NotATable,
    canonical,
    missing_columns,
    missing_columns_error,
    name_columns,
    normalize_label,
)
from .files import expand
from .merging import merge
from .report import ReadReport, count, setting
from .sources import Source, load_table
from .table import RawTable, ReadOptions
from .tidy import check_units_option, tidy_observations, tidy_places, tidy_station_list
from .units import QUANTITIES

_OBSERVATIONS, _STATION_LIST = ("station", "date"), ("station", "lon", "lat")


def read(
    paths: Source | Iterable[Source],
    *,
    stations: Source | Iterable[Source] | None = None,
    columns: Mapping[str, str] | None = None,
    units: str | Mapping[str, str] | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    conflicts: str = "error",
    presumed_zeros: str = "drop",
) -> pd.DataFrame:
    """Read tables of daily station observations into one checked DataFrame.

    The options are needed only where a file is ambiguous, and the error then names the one to set.

    Args:
        paths: A CSV, TSV, Parquet or GHCN-Daily file (possibly compressed), a folder, a pattern, a
            DataFrame, or several of these. Lists of stations may be among them.
        stations: ``ghcnd-stations.txt``, or a table of ``station``, ``lon``, ``lat`` and any further columns.
        columns: Headers that are not recognised, by tidy name: ``{"station": "Messstelle"}``.
        units: ``"metric"``, ``"imperial"`` or ``"tenths"`` for all columns whose header has no unit, or units
            by column: ``{"tmax": "F", "prcp": "in"}``.
        date_format: A ``strptime`` format such as ``"%d/%m/%Y"``, or ``"excel"`` for day numbers.
        decimal: The decimal mark, ``"."`` or ``","``.
        encoding: The encoding of text files without a byte-order mark.
        conflicts: What to do when rows of one station and day disagree: ``"error"``, ``"drop"`` the
            values in conflict, or keep the ``"last"``.
        presumed_zeros: ``"drop"`` or ``"keep"`` what GHCN-Daily flags as missing, presumed zero.

    Returns:
        One row for each station and day, sorted by date and station: ``station`` (text), ``date``, ``lon``
        (-180 to 180), ``lat``, then the other columns in lower case, with temperatures in °C, precipitation
        in mm and elevation in m. ``attrs["report"]`` is a text saying what was read, assumed and dropped.

    Raises:
        ValueError: If a file is ambiguous or malformed, or has impossible coordinates or conflicting rows.

    Warns:
        DataWarning: If anything but an empty or repeated row was dropped.

    Example:
        >>> import pandas as pd
        >>> from gpytorch_st.stations import read
        >>> table = pd.DataFrame(
        ...     {"Site": ["A"], "Date": ["31 Jan 2020"], "Lon": [-90], "Lat": [40], "Tmax (°F)": [50]}
        ... )
        >>> read(table)
          station       date   lon   lat  tmax
        0       A 2020-01-31 -90.0  40.0  10.0
    """
    check_units_option(units)
    options = ReadOptions(columns or {}, units, date_format, decimal, encoding, conflicts, presumed_zeros)
    return read_sources(paths, stations, options, ReadReport())


def read_sources(
    paths: Source | Iterable[Source],
    stations: Source | Iterable[Source] | None,
    options: ReadOptions,
    report: ReadReport,
) -> pd.DataFrame:
    """Do the work of `read`, given its options as one object and a report to add to."""
    tables, lists, headers = [], [], set()
    lacking: dict[str, ValueError] = {}
    for table in _tables(paths, [_OBSERVATIONS, _STATION_LIST], options, report):
        labels = table.cells.columns
        headers |= set(map(normalize_label, labels))
        names = name_columns(labels, options.columns)
        if missing := missing_columns(names, KEYS):
            error = missing_columns_error(table.name, missing, labels)
            if missing[0] == "lon" and table.form:
                error = ValueError(f"{table.name} has no coordinates.")
            lacking.setdefault(missing[0], error)
        if missing == ["date"] and not set(names) & (QUANTITIES.keys() - {"elevation"}):
            lists.append(tidy_station_list(table, options, report))
        elif table.form and "element" in labels:
            tables.append(ghcn.tidy_records(table, options, report))
        else:
            tables.append(tidy_observations(ghcn_exports.prepare(table, options, report), options, report))
    for table in () if stations is None else _tables(stations, [_STATION_LIST], options, report):
        headers |= set(map(normalize_label, table.cells.columns))
        lists.append(tidy_station_list(table, options, report))
    for name, label in options.columns.items():
        if normalize_label(label) not in headers:
            raise ValueError(f"columns takes {canonical(name)} from {label!r}, but no table has that header.")
    if not tables:
        raise ValueError(f"{lacking.get('date', ' '.join(report.concerns))} No observations were found.")
    if "lon" in lacking and not lists and all(rows["lon"].isna().all() for rows in tables):
        raise ValueError(
            f"{lacking['lon']} A list of stations can supply them: "
            f"{setting('stations', 'ghcnd-stations.txt')}, or a table of station, lon and lat."
        )
    rows = merge(tables, lists, options.conflicts, report)
    rows["station"] = rows["station"].astype(str)
    report.note(_overview(rows))
    rows.attrs = {"report": "\n".join(report.lines)}
    report.issue_warning(stacklevel=4)
    return rows


def read_places(source: Source) -> pd.DataFrame:
    """Read a table of places into ``station`` (numbered if absent), ``lon``, ``lat`` and other columns."""
    report = ReadReport()
    places = tidy_places(load_table(source, [("lon", "lat")], ReadOptions(), report), ReadOptions(), report)
    report.issue_warning(stacklevel=3)
    return places.astype({"station": str}).reset_index(drop=True)


def _tables(
    paths: Source | Iterable[Source], kinds: list[tuple[str, ...]], options: ReadOptions, report: ReadReport
) -> Iterator[RawTable]:
    """Load one source at a time, so that only one is in memory as text."""
    single = isinstance(paths, str | os.PathLike | pd.DataFrame) or not isinstance(paths, Iterable)
    source = None
    for source in [paths] if single else paths:  # type: ignore[union-attr]
        if not isinstance(source, str | os.PathLike):
            yield load_table(source, kinds, options, report)
            continue
        for each in expand(os.fspath(source)):
            try:
                yield load_table(each, kinds, options, report)
            except NotATable:
                # A folder may hold a README too.
                if not os.path.isdir(os.path.expanduser(source)):
                    raise
                report.tally(each, "skipped, having neither observations nor a list of stations", warn=True)
    if source is None:
        raise ValueError("There are no files to read. If the list came from a pattern, nothing matched it.")


def _overview(rows: pd.DataFrame) -> str:
    variables = rows.drop(columns=list(KEYS)).select_dtypes("float")
    values = ", ".join(f"{name} {number:,}" for name, number in variables.count().items())
    return (
        f"Kept {count(len(rows), 'row')}: {count(rows['station'].nunique(), 'station')}, "
        f"{rows['date'].min():%Y-%m-%d} to {rows['date'].max():%Y-%m-%d}. Values: {values or 'none'}."
    )
