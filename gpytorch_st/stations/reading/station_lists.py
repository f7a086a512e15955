"""Joining observations to lists of stations."""

import numpy as np
import pandas as pd

from .options import setting
from .report import Report, count, some

POSITION = ["lon", "lat"]
# About a kilometre: less is a change of rounding or of datum.
MOVED_DEGREES = 0.01


def apart(one: pd.DataFrame, other: pd.DataFrame) -> pd.Series:
    """Whether two positions, row by row, are different places."""
    shift = one[POSITION] - other[POSITION]
    return np.hypot((shift["lon"] + 180) % 360 - 180, shift["lat"]) > MOVED_DEGREES


def combine(lists: list[pd.DataFrame], wanted: pd.Series, conflicts: str, report: Report) -> pd.DataFrame:
    """One row for each listed station that is `wanted`, indexed by its id."""
    listed = pd.concat(lists, ignore_index=True)
    listed = listed[listed["station"].isin(wanted.unique())]
    groups = listed.groupby("station")
    differs = groups.nunique() > 1
    moved = apart(listed, groups[POSITION].transform("first")).groupby(listed["station"]).any()
    differs["lon"] = differs["lat"] = moved
    stations = groups.last()
    if (conflicting := differs.any(axis=1)).any():
        name = differs.loc[conflicting.idxmax()].idxmax()
        found = (
            f"Stations listed more than once, with different {name}: {some(list(differs.index[conflicting]))}"
        )
        if conflicts == "error":
            raise ValueError(
                f"{found}. Keep one entry each, or set {setting('conflicts', 'drop')} or "
                f"{setting('conflicts', 'last')}."
            )
        report.warn(f"{found}; {'dropped those values' if conflicts == 'drop' else 'kept the last'}.")
        stations = stations.mask(differs) if conflicts == "drop" else stations
    return stations


def locate(rows: pd.DataFrame, listed: pd.DataFrame | None, report: Report) -> pd.DataFrame:
    """Give rows without coordinates those of their station's other rows, else of the list, or drop them."""
    blank = rows[POSITION].isna().any(axis=1)
    if listed is None and not blank.any():
        return rows
    known = own = rows.loc[~blank, ["station", *POSITION]].groupby("station").last()
    if listed is not None:
        if (elsewhere := apart(own, listed.reindex(own.index))).any():
            names = some(list(own.index[elsewhere]))
            report.warn(f"Stations whose rows and list give different positions: {names}. Kept the rows'.")
        known = pd.concat([own, listed[POSITION].drop(own.index, errors="ignore").dropna()])
    codes, ids = pd.factorize(rows.loc[blank, "station"])
    rows.loc[blank, POSITION] = known.reindex(ids).to_numpy(float)[codes]
    lost = rows["lon"].isna()
    if filled := int(ids.isin(own.index)[codes].sum()):
        report.note(f"Took the coordinates of {count(filled, 'row')} from other rows of the same station.")
    if joined := int((ids.isin(known.index) & ~ids.isin(own.index)).sum()):
        report.note(f"Took the coordinates of {count(joined, 'station')} from the station list.")
    if not lost.any():
        return rows
    names = some(rows.loc[lost, "station"].unique().tolist())
    report.warn(f"Dropped {count(int(lost.sum()), 'row')} of stations without coordinates: {names}.")
    return rows[~lost]


def describe(rows: pd.DataFrame, listed: pd.DataFrame, report: Report) -> None:
    """Add the list's further columns to `rows` in place. Values that the rows have already stay."""
    codes, ids = pd.factorize(rows["station"])
    for name, values in listed.drop(columns=POSITION).reindex(ids).items():
        column = values.take(codes).set_axis(rows.index)
        if name in rows and rows[name].notna().any():
            if pd.api.types.is_float_dtype(rows[name]) != pd.api.types.is_float_dtype(column):
                raise ValueError(
                    f"{name} is text in one of the station list and the rows, and numbers in the other. "
                    "Rename one."
                )
            column = rows[name].fillna(column)
        rows[name] = column
        if len(lacking := rows.loc[column.isna(), "station"].unique()):
            report.note(f"Stations without {name}: {some(lacking.tolist())}.")
