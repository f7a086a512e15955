"""The reader's entry points."""

import os
import warnings
from collections.abc import Iterable, Mapping

import pandas as pd

from .columns import KEYS, canonical, plain
from .measurements import check_units_option
from .merging import merge
from .options import Options
from .report import DataWarning, Report, count
from .sources import Source, load
from .tidy import tidy_observations, tidy_places


def read(
    paths: Source | Iterable[Source],
    *,
    columns: Mapping[str, str] | None = None,
    units: str | Mapping[str, str] | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    conflicts: str = "error",
) -> pd.DataFrame:
    """Read tables of daily station observations into one checked DataFrame.

    The options are needed only where a file is ambiguous, and the error then names the one to set.

    Args:
        paths: A CSV, TSV or Parquet file (possibly compressed), a DataFrame, or several of these.
        columns: Headers that are not recognised, by tidy name: `{"station": "Messstelle"}`.
        units: `"metric"`, `"imperial"` or `"tenths"` for all columns whose header has no unit, or units
            by column: `{"tmax": "F", "prcp": "in"}`.
        date_format: A `strptime` format such as `"%d/%m/%Y"`, or `"excel"` for day numbers.
        decimal: The decimal mark, `"."` or `","`.
        encoding: The encoding of text files without a byte-order mark.
        conflicts: What to do when rows of one station and day disagree: `"error"`, `"drop"` the
            values in conflict, or keep the `"last"`.

    Returns:
        One row for each station and day, sorted by date and station: `station` (text), `date`, `lon`
        (-180 to 180), `lat`, then the other columns in lower case, with temperatures in °C, precipitation
        in mm and elevation in m. `attrs["report"]` is a text saying what was read, assumed and dropped.

    Raises:
        ValueError: If a file is ambiguous or malformed, or has impossible coordinates or conflicting rows.

    Warns:
        DataWarning: If anything but an empty or repeated row was dropped.
    """
    check_units_option(units)
    options = Options(columns or {}, units, date_format, decimal, encoding, conflicts)
    single = isinstance(paths, str | os.PathLike | pd.DataFrame) or not isinstance(paths, Iterable)
    sources = [paths] if single else list(paths)  # type: ignore[arg-type]
    if not sources:
        raise ValueError("There are no files to read. If the list came from a pattern, nothing matched it.")
    report = Report()
    tables = []
    unused = dict(options.columns)
    for source in sources:
        table = load(source, KEYS, options, report)
        headers = {plain(label) for label in table.cells.columns}
        unused = {name: label for name, label in unused.items() if plain(label) not in headers}
        tables.append(tidy_observations(table, options, report))
    for name, label in unused.items():
        raise ValueError(f"columns takes {canonical(name)} from {label!r}, but no table has that header.")
    rows = merge(tables, conflicts, report)
    rows["station"] = rows["station"].astype(str)
    report.note(_overview(rows))
    rows.attrs = {"report": "\n".join(report.lines)}
    _raise_concerns(report)
    return rows


def read_places(source: Source) -> pd.DataFrame:
    """Read a table with `lon`, `lat` and optionally `station`, and return those three in its order."""
    report = Report()
    places = tidy_places(load(source, ("lon", "lat"), Options(), report), Options())
    _raise_concerns(report)
    return places.astype({"station": str}).reset_index(drop=True)


def _overview(rows: pd.DataFrame) -> str:
    variables = rows.drop(columns=list(KEYS)).select_dtypes("float")
    values = ", ".join(f"{name} {number:,}" for name, number in variables.count().items())
    return (
        f"Kept {count(len(rows), 'row')}: {count(rows['station'].nunique(), 'station')}, "
        f"{rows['date'].min():%Y-%m-%d} to {rows['date'].max():%Y-%m-%d}. Values: {values or 'none'}."
    )


def _raise_concerns(report: Report) -> None:
    if report.concerns:
        warnings.warn("\n".join(report.concerns), DataWarning, stacklevel=3)
