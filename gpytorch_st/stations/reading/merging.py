"""From the rows of all sources to one row for each station and day."""

import numpy as np
import pandas as pd

from .numbers import first_text
from .options import setting
from .report import Report, count

_KEY = ["station", "date"]
_POSITION = ["lon", "lat"]
# About a kilometre: less is a change of rounding or of datum.
_MOVED_DEGREES = 0.01


def merge(tables: list[pd.DataFrame], conflicts: str, report: Report) -> pd.DataFrame:
    """Join tidy tables, sorted by date and station."""
    _check_types(tables)
    rows = _locate(pd.concat(tables, ignore_index=True), report)
    if rows.empty:
        raise ValueError("No row has a station, a date and coordinates. " + " ".join(report.concerns))
    rows = _deduplicate(rows, conflicts, report).sort_values(["date", "station"], ignore_index=True)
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


def _locate(rows: pd.DataFrame, report: Report) -> pd.DataFrame:
    """Give rows without coordinates those of their station's other rows, or drop them."""
    blank = rows[_POSITION].isna().any(axis=1)
    if not blank.any():
        return rows
    known = rows[~blank].groupby("station")[_POSITION].last()
    rows.loc[blank, _POSITION] = known.reindex(rows.loc[blank, "station"]).to_numpy()
    lost = rows["lon"].isna()
    if filled := int(blank.sum() - lost.sum()):
        report.note(f"Took the coordinates of {count(filled, 'row')} from other rows of the same station.")
    if lost.any():
        names = _some(rows.loc[lost, "station"].unique().tolist())
        report.warn(f"Dropped {count(int(lost.sum()), 'row')} of stations without coordinates: {names}.")
    return rows[~lost]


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
    differs[_POSITION] = (high - low)[_POSITION] > _MOVED_DEGREES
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
            merged = merged.dropna(subset=_POSITION)
        action = "dropped the values in conflict" if conflicts == "drop" else "kept the last value"
        report.warn(f"Found {found}; {action}.")
    report.note(
        f"Merged {count(int(repeated.sum()) - len(low), 'row')} into others of the same station and day."
    )
    return pd.concat([rows[~repeated], merged.reset_index()])


def _check_stations(rows: pd.DataFrame, report: Report) -> None:
    places = rows[["station", *_POSITION]].drop_duplicates()
    stations = places.groupby("station")[_POSITION]
    shift = places[_POSITION] - stations.transform("first")
    moved = np.hypot((shift["lon"] + 180) % 360 - 180, shift["lat"]) > _MOVED_DEGREES
    if moved.any():
        names = _some(places.loc[moved, "station"].unique().tolist())
        report.warn(f"Stations with more than one position: {names}. Forecasts use the latest.")
    if (origin := (places[_POSITION] == 0).all(axis=1)).any():
        names = _some(places.loc[origin, "station"].tolist())
        report.warn(f"Stations at lon 0, lat 0, which often stands for unknown: {names}.")
    # A spreadsheet that takes ids for numbers rewrites them in some files and not in others.
    ids = places["station"].drop_duplicates()
    bare = ids.str.lower().str.replace(r"^[0']+|[.,]0$|[., ]", "", regex=True).sort_values(kind="stable")
    if (alike := bare.duplicated(keep=False)).any():
        names = _some(ids[bare.index[alike]].tolist())
        report.warn(f"Kept apart station ids that differ only in case, spacing or leading zeros: {names}.")


def _some(names: list[str]) -> str:
    return ", ".join(map(repr, names[:4])) + (f" and {len(names) - 4:,} more" if len(names) > 4 else "")
