"""Recognise rows that are less than a day apart, and turn them into days."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from .columns import KEYS, canonical
from .numbers import clean
from .report import ReadReport
from .table import RawTable, ReadOptions
from .vocabulary import describe, words

_RULE_WORDS = {
    "max": {"tmax", "max", "maximum", "gust", "gusts", "peak"},
    "min": {"tmin", "min", "minimum"},
    "sum": {"prcp", "total", "sum", "amount", "snowfall", "sunshine", "evaporation", "count"},
    "direction": {"direction", "dir", "wdir"},
}
# A maximum, minimum or mean needs this share of a day's steps. A total needs all.
_COMPLETE = 0.8
_DAY = 1440


def minutes(column: pd.Series) -> np.ndarray:
    """Return the time of day in minutes of each cell, which is a timestamp, a clock time or an hour."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return (60 * column.dt.hour + column.dt.minute).fillna(0).to_numpy(int)
    codes, cells = pd.factorize(column)
    return np.array([*(_minutes(clean(cell)) for cell in cells.tolist()), 0])[codes]


def _minutes(text: str) -> int:
    match = re.search(r"(\d{1,2}):(\d\d)", text) or re.fullmatch(r"\d{8}t?(\d\d)(\d\d)?(?:\d\d)?z?", text)
    if not (match := match or re.fullmatch(r"(\d\d??)(\d\d)?(?:\.0)?", text)):
        return 0
    hour = int(match[1])
    if half := re.search(r"\d ?([ap])m\b", text):
        hour = hour % 12 + 12 * (half[1] == "p")
    return 60 * hour + int(match[2] or 0)


def to_days(
    table: RawTable, rows: pd.DataFrame, clock: np.ndarray, options: ReadOptions, report: ReadReport
) -> pd.DataFrame:
    """Return one row for each station and day, given each row's ``clock`` in minutes. Daily rows are kept."""
    if not len(clock) or clock.min() == clock.max():
        return rows
    day = rows.groupby(["station", "date"], sort=False).ngroup().to_numpy()
    order = np.lexsort((clock, day))
    gaps = np.where(np.diff(day[order]) == 0, np.diff(clock[order]), -1)
    if (gaps > 0).sum() < 0.5 * (day.max() + 1):
        return rows
    step = int(np.median(gaps[gaps > 0]))
    found = "the rows are hourly" if step == 60 else f"the rows are {step} minutes apart, like hourly data"
    if not options.to_daily:
        remedy = "To make daily maxima, minima, means and totals, set to_daily=True (--to-daily)"
        if options.conflicts == "error":
            raise ValueError(f"{table.name}: {found}, not daily. {remedy}.")
        report.tally(table.name, f"{found}. {remedy}", warn=True)
        return rows
    # Of two rows for one time, the later counts.
    last = order[np.append(gaps != 0, True)]
    report.tally(table.name, "dropped {} whose time comes again", len(rows) - len(last), "row", warn=True)
    rows, day = rows.iloc[last].reset_index(drop=True), day[last]
    stations = rows["station"].to_numpy()
    within = np.append(np.diff(day) == 0, False)
    steps = pd.Series(np.where(within, np.append(np.diff(clock[last]), 0), np.nan)).groupby(stations)
    needed = (_DAY // steps.transform("median").fillna(step)).groupby(day).first()
    days = rows.groupby(day).last()
    rules = _rules(rows, options.to_daily)
    for name, (source, rule) in rules.items():
        values = rows[source].groupby(day)
        if rule == "direction":
            east, north = (wave(np.radians(rows[source])).groupby(day).mean() for wave in (np.sin, np.cos))
            result = np.degrees(np.arctan2(east, north)) % 360
        else:
            result = values.agg(rule)
        complete = values.count() >= needed * (1 if rule == "sum" else _COMPLETE)
        days[name] = result.round(9).where(complete)
        text = f"dropped {{}} of {name} for which too many hours are missing"
        report.tally(table.name, text, (~complete & (values.count() > 0)).sum(), "day", warn=True)
    made = ", ".join(f"{name} as the {rule} of {source}" for name, (source, rule) in rules.items())
    report.tally(table.name, f"{found}; took {made}")
    return days


def _rules(rows: pd.DataFrame, given: bool | Mapping[str, str]) -> dict[str, tuple[str, str]]:
    """Return the source column and the rule of each daily column."""
    chosen = {canonical(name): rule for name, rule in given.items()} if isinstance(given, Mapping) else {}
    rules = {}
    for name in rows.select_dtypes("float").columns.drop([*KEYS, "elevation"], errors="ignore"):
        terms = {*words(name), *(describe(name) or ())}
        usual = next((rule for rule, marks in _RULE_WORDS.items() if marks & terms), "mean")
        rules[name] = name, chosen.get(name, usual)
    if temperature := next(
        (name for name in ("temp", "temperature", "tavg", "tmean") if name in rules), None
    ):
        rules = {"tmax": (temperature, "max"), "tmin": (temperature, "min")} | rules
    return rules
