"""The entry point."""

import datetime
import os
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

from ..reading.options import Options, setting
from ..reading.read import assemble, read_places
from ..reading.report import Report, count, some
from .archive import Archive, NotOnServer, default_cache
from .selection import Region, active, element_names, period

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
        start: The first day, as `2020-01-31`.
        end: The last day.
        elements: Some of `tmax`, `tmin`, `tavg`, `tobs` and `prcp`.
        cache: A folder for the downloads. By default, `gpytorch_st` in the user's cache folder.
        base_url: A server with `ghcnd-stations.txt`, `ghcnd-inventory.txt` and `by_station/`. By default,
            NCEI.
        refresh: Whether to download files again that are in the cache.
        retries: How often to repeat a failed download, after pauses that double.
        max_stations: More stations than this are refused before any of their files is downloaded.
        presumed_zeros: `"drop"` or `"keep"` what is flagged as missing, presumed zero.
        progress: Whether to show progress on standard error.

    Raises:
        ValueError: If the request is malformed, or finds no station or too many.
        OSError: If a download fails. Those that succeeded stay in the cache.
    """
    region, (first, last), names = Region(bbox), period(start, end), element_names(elements)
    options = Options(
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
    places = places[region.holds(places["lon"], places["lat"])]
    ids = active(inventory, places["station"], names, first.year, last.year)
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
    report = Report()
    report.note(
        f"Fetched {count(len(files), 'station')} from {archive.base_url}, cached in {archive.folder}."
    )
    if absent := [station for station in ids if station not in files]:
        report.warn(f"The server lists {count(len(absent), 'station')} without a file: {some(absent)}.")
    with tqdm(files.values(), "Reading", unit="file", disable=not progress) as paths:
        return assemble(paths, places[places["station"].isin(files)], options, report)


def _station_files(archive: Archive, ids: list[str], progress: bool) -> dict[str, Path]:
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
