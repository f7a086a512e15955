"""The roles of the columns of ``X``, and the conversion of dates to days."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

_EPOCH, _DAY = np.datetime64("1970-01-01"), np.timedelta64(1, "D")


@dataclass(frozen=True)
class Columns:
    """Which columns of ``X`` are what.

    Attributes:
        covariates: The columns of the mean's regression.
        seen: The other columns, which the kernel sees. The positions below count among these.
        time: The position of the time, if there is one.
        lon_lat: The positions of the longitude and the latitude, if the places are in degrees.
    """

    covariates: list[int]
    seen: list[int]
    time: int | None
    lon_lat: tuple[int, int] | None

    @property
    def space(self) -> list[int]:
        """The positions of the spatial coordinates."""
        return [k for k in range(len(self.seen)) if k != self.time]

    @classmethod
    def of(cls, count: int, names: Sequence[Any], time_dim: Any, covariates: Any, lon_lat: Any) -> "Columns":
        """Return the roles that the regressor's arguments give to ``count`` columns, which may have names."""

        def find(option: str, given: Any) -> list[int]:
            several = [] if given is None else [given] if isinstance(given, str | Integral) else given
            return [column_number(option, column, count, names) for column in several]

        times, in_mean, degrees = (
            find("time_dim", time_dim),
            find("covariates", covariates),
            find("lon_lat", lon_lat),
        )
        if len(times) > 1 or (lon_lat is not None and len(degrees) != 2):
            raise ValueError("time_dim must be one column, and lon_lat two: the longitude and the latitude.")
        if len({*times, *in_mean, *degrees}) < len(times + in_mean + degrees):
            raise ValueError(
                "time_dim, covariates and lon_lat must name different columns, and by default time is the "
                "last. To use a coordinate as a covariate too, repeat its column."
            )
        seen = [k for k in range(count) if k not in in_mean]
        if len(seen) == len(times):
            raise ValueError("X needs a column of coordinates beside the time and the covariates.")
        placed = (seen.index(degrees[0]), seen.index(degrees[1])) if degrees else None
        return cls(in_mean, seen, seen.index(times[0]) if times else None, placed)


def column_number(option: str, column: Any, count: int, names: Sequence[Any]) -> int:
    """Return the number of a column that is given by its position or its name."""
    if isinstance(column, str) and column in names:
        return list(names).index(column)
    if isinstance(column, bool) or not isinstance(column, Integral) or not -count <= int(column) < count:
        raise ValueError(f"{option} must name one of the {count} columns of X, not {column!r}.")
    return int(column) % count


def _is_time(value: Any) -> bool:
    """Return whether this is a date, a duration or a pandas period."""
    kinds = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
    return isinstance(value, kinds) or hasattr(value, "start_time")


def _in_days(value: Any) -> Any:
    """Convert a date, or a period's start, to days since 1970 in UTC, and a duration to days."""
    if not _is_time(value):
        return value
    if value != value:  # NaT
        return np.nan
    value = getattr(value, "start_time", value)
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return np.timedelta64(value, "us") / _DAY
    return (np.datetime64(value, "us") - _EPOCH) / _DAY


def dates_as_days(X: Any, time_dim: Any) -> Any:
    """Return a data frame, array or list of rows with any dates in the column of time converted to days."""
    is_frame = hasattr(X, "isetitem")
    table: Any = np.array(X, dtype=object) if isinstance(X, list | tuple) else X
    if not (is_frame or isinstance(table, np.ndarray)) or table.ndim != 2 or 0 in table.shape:
        return X
    cells, count = table.iloc if is_frame else table, table.shape[1]
    time = None if time_dim is None else column_number("time_dim", time_dim, count, getattr(X, "columns", ()))
    if any(_is_time(cells[0, column]) for column in range(count) if column != time):
        raise ValueError(
            "X has dates in a column of coordinates. Move time to the last column, or name it in time_dim."
        )
    if time is None:
        return X
    if isinstance(cells[0, time], str) and re.match(r"\d+[-/]\d+", cells[0, time]):
        raise ValueError("The column of time holds dates as text. Convert it with pandas.to_datetime.")
    times = cells[:, time]
    if is_frame and times.dtype.kind == "M":
        days = (times.to_numpy("datetime64[us]", na_value=np.datetime64("NaT")) - _EPOCH) / _DAY
    elif times.dtype.kind in "Om" and any(map(_is_time, times)):
        days = np.array([_in_days(value) for value in times])
    else:
        return X
    if not is_frame:
        return np.column_stack([table[:, :time], days, table[:, time + 1 :]])
    table = table.copy(deep=False)
    table.isetitem(time, days)
    return table
