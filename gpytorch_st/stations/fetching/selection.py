"""Which stations and days are asked for."""

import datetime
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from ..reading.dates import parse_day
from ..reading.decoding import load_bytes
from ..reading.ghcn.elements import NATIVE_UNITS


class Region:
    """A box of longitudes and latitudes. It runs east from `west`, across the date line if need be."""

    def __init__(self, bbox: Sequence[float]) -> None:
        try:
            west, south, east, north = map(float, () if isinstance(bbox, str) else bbox)
        except (TypeError, ValueError):
            raise ValueError(
                f"bbox must be four numbers, west, south, east and north, not {bbox!r}."
            ) from None
        if not (-90 <= south <= north <= 90 and -180 <= west <= 360 and -180 <= east <= 360):
            raise ValueError(
                f"bbox {west:g} {south:g} {east:g} {north:g} is no region. Give west, south, east and north "
                "in degrees, with latitudes from -90 to 90 and the southern one first."
            )
        self.west, self.south, self.north = west, south, north
        self.width = 360 if east - west >= 360 else (east - west) % 360

    def holds(self, lon: pd.Series, lat: pd.Series) -> pd.Series:
        """Which places are in the box or on its edge."""
        # The margin keeps a station on the edge from being lost to rounding.
        return ((lon - self.west + 1e-9) % 360 <= self.width + 2e-9) & lat.between(self.south, self.north)


def period(start: str | datetime.date, end: str | datetime.date) -> tuple[datetime.date, datetime.date]:
    """The first and the last day."""
    expected = "a day such as 2020-01-31"
    first, last = parse_day(start, "start", expected).item(), parse_day(end, "end", expected).item()
    if first > last:
        raise ValueError(f"start, {first}, is after end, {last}. Swap them.")
    return first, last


def element_names(elements: str | Iterable[str]) -> list[str]:
    """The tidy names of the elements."""
    names = list(dict.fromkeys(map(str.lower, [elements] if isinstance(elements, str) else elements)))
    if not names or not set(names) <= NATIVE_UNITS.keys():
        raise ValueError(f"elements must be some of {', '.join(NATIVE_UNITS)}, not {elements!r}.")
    return names


def active(inventory: Path, ids: Iterable[str], elements: list[str], first: int, last: int) -> list[str]:
    """Those of `ids` that, by `ghcnd-inventory.txt`, measured one of the elements in one of these years."""
    wanted, found = set(ids), set()
    for number, line in enumerate(load_bytes(inventory).decode(errors="replace").splitlines(), 1):
        if line[:11] not in wanted:
            continue
        fields = line.split()
        if len(fields) != 6 or not (fields[4] + fields[5]).isdecimal():
            raise ValueError(
                f"{inventory}, line {number} is damaged. Fetch again with refresh=True (--refresh)."
            )
        if fields[3].lower() in elements and int(fields[4]) <= last and int(fields[5]) >= first:
            found.add(fields[0])
    return sorted(found)
