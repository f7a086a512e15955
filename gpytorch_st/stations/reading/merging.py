"""From the rows of all sources to one row for each station and day."""

import pandas as pd

from .numbers import first_text
from .options import setting
from .report import Report, count, some
from .station_lists import MOVED_DEGREES, POSITION, apart, combine, describe, locate

_KEY = ["station", "date"]


def merge(
    tables: list[pd.DataFrame], lists: list[pd.DataFrame], conflicts: str, report: Report
) -> pd.DataFrame:
    """Join tidy tables to each other and to lists of stations, sorted by date and station."""
    _check_types(tables)
    _check_types(lists)
    rows = pd.concat(tables, ignore_index=True)
    if rows.empty:
        raise ValueError(" ".join(["There are no observations to keep.", *report.lines]))
    listed = combine(lists, rows["station"], conflicts, report) if lists else None
    rows = locate(rows, listed, report)
    if rows.empty:
        raise ValueError(
            f"No row has a station, a date and coordinates. {' '.join(report.concerns)} "
            f"Give a list that has these stations, as in {setting('stations', 'ghcnd-stations.txt')}."
        )
    rows = _deduplicate(rows, conflicts, report).sort_values(["date", "station"], ignore_index=True)
    if "elevation" in rows and len(tables) > 1:
        # Some forms carry it and others do not.
        rows["elevation"] = rows["elevation"].fillna(rows.groupby("station")["elevation"].transform("last"))
    if listed is not None:
        describe(rows, listed, report)
    _check_stations(rows, report)
    return rows


def _check_types(tables: list[pd.DataFrame]) -> None:
    """Joined with text, a numeric column would escape the checks for conflicts."""
    numeric = {
        name for rows in tables for name, values in rows.select_dtypes("float").items() if values.count()
    }
    for rows in tables:
        for name in numeric & set(rows.select_dtypes(exclude="float")):
            raise ValueError(
                f"{name} holds numbers in one table and text in another, such as {first_text(rows[name])!r}. "
                "Correct or empty those cells."
            )


def _deduplicate(rows: pd.DataFrame, conflicts: str, report: Report) -> pd.DataFrame:
    repeated = rows.duplicated(_KEY, keep=False)
    if not repeated.any():
        return rows
    groups = rows[repeated].groupby(_KEY)
    # `last` skips missing values, so files that hold different variables complete each other.
    merged = groups.last()
    numeric = rows.select_dtypes("float").columns.tolist()
    low, high = groups[numeric].min(), groups[numeric].max()
    # One value reached through two units differs in its last bits.
    differs = (high - low) > 1e-9 * high.abs().clip(lower=1)
    differs[POSITION] = (high - low)[POSITION] > MOVED_DEGREES
    for label in merged.columns.difference([*numeric, "name", "station_name"]):
        if number := int((groups[label].nunique() > 1).sum()):
            report.warn(
                f"Found {count(number, 'station-day')} with different texts for {label}; kept the last."
            )
    conflicting = differs.any(axis=1)
    if conflicting.any():
        station, date = key = conflicting.idxmax()
        name = differs.loc[key].idxmax()
        found = (
            f"{count(int(conflicting.sum()), 'station-day')} with conflicting rows (station {station!r} on "
            f"{date:%Y-%m-%d} has {name} {low.loc[key, name]:g} and {high.loc[key, name]:g})"
        )
        if conflicts == "error":
            raise ValueError(
                f"Found {found}. Keep one row for each station and day, "
                f"or set {setting('conflicts', 'drop')} or {setting('conflicts', 'last')}."
            )
        if conflicts == "drop":
            merged[numeric] = merged[numeric].mask(differs)
            merged = merged.dropna(subset=POSITION)
        action = "dropped the values in conflict" if conflicts == "drop" else "kept the last value"
        report.warn(f"Found {found}; {action}.")
    report.note(
        f"Merged {count(int(repeated.sum()) - len(low), 'row')} into others of the same station and day."
    )
    return pd.concat([rows[~repeated], merged.reset_index()])


def _check_stations(rows: pd.DataFrame, report: Report) -> None:
    places = rows[["station", *POSITION]].drop_duplicates()
    stations = places.groupby("station")[POSITION]
    moved = apart(places, stations.transform("first"))
    if moved.any():
        names = some(places.loc[moved, "station"].unique().tolist())
        report.warn(f"Stations with more than one position: {names}. Forecasts use the latest.")
    if (origin := (places[POSITION] == 0).all(axis=1)).any():
        names = some(places.loc[origin, "station"].tolist())
        report.warn(f"Stations at lon 0, lat 0, which often stands for unknown: {names}.")
    # A spreadsheet that takes ids for numbers rewrites them in some files and not in others.
    ids = places["station"].drop_duplicates()
    bare = ids.str.lower().str.replace(r"^[0']+|[.,]0$|[., ]", "", regex=True).sort_values(kind="stable")
    if (alike := bare.duplicated(keep=False)).any():
        names = some(ids[bare.index[alike]].tolist())
        report.warn(f"Kept apart station ids that differ only in case, spacing or leading zeros: {names}.")
