"""Select the GHCN-Daily stations of a region and a period, download their files and read them."""

import datetime
import os
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

from ..reading.dates import parse_day
from ..reading.ghcn import NATIVE_UNITS
from ..reading.read import read_places, read_sources
from ..reading.report import ReadReport, count, list_some, setting
from ..reading.table import ReadOptions
from ..reading.unpacking import load_bytes
from .archive import Archive, NotOnServer, default_cache

NCEI = "https://www.ncei.noaa.gov/pub/data/ghcn/daily"
_CONNECTIONS = 4


def fetch(
    bbox: Sequence[float],
    start: str | datetime.date,
    end: str | datetime.date,
    *,
    elements: str | Iterable[str] = ("tmax", "tmin", "prcp"),
    cache: str | os.PathLike[str] | None = None,
    base_url: str | None = None,
    refresh: bool = False,
    retries: int = 4,
    max_stations: int = 5000,
    presumed_zeros: str = "drop",
    progress: bool = True,
) -> pd.DataFrame:
    """Download GHCN-Daily for a region and a period, and return it as `read` would.

    Args:
        bbox: West, south, east and north, in degrees. With west above east, it crosses the date line.
        start: The first day, as ``2020-01-31``.
        end: The last day.
        elements: Some of ``tmax``, ``tmin``, ``tavg``, ``tobs`` and ``prcp``.
        cache: A folder for the downloads. By default, ``gpytorch_st`` in the user's cache folder.
        base_url: A server with ``ghcnd-stations.txt``, ``ghcnd-inventory.txt`` and ``by_station/``.
            By default, NCEI.
        refresh: Whether to download files again that are in the cache.
        retries: How often to repeat a failed download, after pauses that double.
        max_stations: More stations than this are refused before any of their files is downloaded.
        presumed_zeros: ``"drop"`` or ``"keep"`` what is flagged as missing, presumed zero.
        progress: Whether to show progress on standard error.

    Returns:
        One row for each station and day, in °C and mm, as described for `read`.

    Raises:
        ValueError: If the request is malformed, or finds no station or too many.
        OSError: If a download fails. Those that succeeded stay in the cache.

    Example:
        This needs the network.

        >>> from gpytorch_st.stations import fetch
        >>> rows = fetch((-88.5, 41.5, -87.5, 42.5), "2020-01-01", "2020-12-31")  # doctest: +SKIP
    """
    region, (first, last), names = BoundingBox(bbox), _period(start, end), _element_names(elements)
    options = ReadOptions(
        presumed_zeros=presumed_zeros, period=(np.datetime64(first), np.datetime64(last)), elements=names
    )
    folder = default_cache() if cache is None else Path(cache).expanduser()
    archive = Archive(NCEI if base_url is None else base_url, folder, last, retries, refresh)
    lists = tqdm(
        ["ghcnd-stations.txt", "ghcnd-inventory.txt"], "Station lists", unit="file", disable=not progress
    )
    with lists:
        station_list, inventory = map(archive.get, lists)
    places = read_places(station_list)
    places = places[region.contains(places["lon"], places["lat"])]
    ids = _active_stations(inventory, places["station"], names, first.year, last.year)
    if not ids:
        raise ValueError(
            f"The region has {count(len(places), 'station')}, and none with {' or '.join(names)} "
            f"from {first} to {last}. Widen the region (west, south, east, north) or the period."
        )
    if len(ids) > max_stations:
        raise ValueError(
            f"The request needs the files of {len(ids):,} stations, more than the limit of {max_stations:,}. "
            f"Narrow it, or set max_stations={len(ids)} (--max-stations {len(ids)})."
        )
    files = _station_files(archive, ids, progress)
    if not files:
        raise NotOnServer(
            f"The server has none of the stations' files. Check {setting('base_url', archive.base_url)}."
        )
    report = ReadReport()
    report.note(
        f"Fetched {count(len(files), 'station')} from {archive.base_url}, cached in {archive.folder}."
    )
    if absent := [station for station in ids if station not in files]:
        report.warn(f"The server lists {count(len(absent), 'station')} without a file: {list_some(absent)}.")
    with tqdm(files.values(), "Reading", unit="file", disable=not progress) as paths:
        return read_sources(paths, places[places["station"].isin(files)], options, report)


def _station_files(archive: Archive, ids: list[str], progress: bool) -> dict[str, Path]:
    """Download the stations' files in parallel, and return the paths of those that the server has."""

    def get(station: str) -> Path | None:
        try:
            return archive.get(f"by_station/{station}.csv.gz")
        except NotOnServer:
            return None

    pool = ThreadPoolExecutor(_CONNECTIONS)
    try:
        with tqdm(pool.map(get, ids), "Stations", len(ids), unit="file", disable=not progress) as paths:
            return {station: path for path, station in zip(paths, ids, strict=True) if path}
    finally:
        archive.cancelled.set()
        pool.shutdown(cancel_futures=True)


class BoundingBox:
    """A box of longitudes and latitudes. It runs east from ``west``, and may cross the date line."""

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

    def contains(self, lon: pd.Series, lat: pd.Series) -> pd.Series:
        """Return a mask of the places inside the box or on its edge."""
        # The margin keeps a station on the edge from being lost to rounding.
        return ((lon - self.west + 1e-9) % 360 <= self.width + 2e-9) & lat.between(self.south, self.north)


def _period(start: str | datetime.date, end: str | datetime.date) -> tuple[datetime.date, datetime.date]:
    """Parse and check the first and the last day."""
    expected = "a day such as 2020-01-31"
    first = parse_day(start, "start", expected).astype(datetime.date)
    last = parse_day(end, "end", expected).astype(datetime.date)
    if first > last:
        raise ValueError(f"start, {first}, is after end, {last}. Swap them.")
    return first, last


def _element_names(elements: str | Iterable[str]) -> list[str]:
    """Check the elements, and return their names in lower case."""
    names = list(dict.fromkeys(map(str.lower, [elements] if isinstance(elements, str) else elements)))
    if not names or not set(names) <= NATIVE_UNITS.keys():
        raise ValueError(f"elements must be some of {', '.join(NATIVE_UNITS)}, not {elements!r}.")
    return names


def _active_stations(
    inventory: Path, ids: Iterable[str], elements: list[str], first: int, last: int
) -> list[str]:
    """Return the ``ids`` that the inventory lists with one of the elements in one of these years."""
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
