"""The arguments of every command that reads station tables."""

import argparse
import sys
import warnings
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def add_arguments(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    """Add the files, of which one is needed if `required`, and the options of `stations.read`."""
    parser.add_argument(
        "files",
        nargs="+" if required else "*",
        default=[],
        metavar="FILE",
        help="tables (station, date, lon, lat, ...), GHCN-Daily files, folders or patterns",
    )
    parser.add_argument(
        "--stations",
        action="append",
        metavar="FILE",
        help="coordinates: ghcnd-stations.txt, or a table of station, lon, lat, ...",
    )
    group = parser.add_argument_group(
        "reading", "Needed only where a file is ambiguous; the error says which."
    )
    group.add_argument(
        "--columns", action="append", metavar="NAME=HEADER", help="as station=Site; may be repeated"
    )
    group.add_argument("--units", action="append", help="metric, imperial or tenths; or as tmax=F, repeated")
    group.add_argument("--date-format", metavar="FORMAT", help="as %%d/%%m/%%Y, or excel for day numbers")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument("--encoding", help="as cp1250")
    group.add_argument(
        "--conflicts",
        choices=["error", "drop", "last"],
        default="error",
        help="what to do when rows of one station and day disagree (default: error)",
    )
    group.add_argument(
        "--presumed-zeros",
        choices=["drop", "keep"],
        default="drop",
        help="what to do with GHCN-Daily's values that are missing, presumed zero (default: drop)",
    )


def paths(arguments: argparse.Namespace) -> list[str]:
    """Every file that will be read, with folders and patterns expanded."""
    from ..stations.reading.files import expand

    return [path for name in [*arguments.files, *(arguments.stations or [])] for path in expand(name)]


def read(arguments: argparse.Namespace) -> "pd.DataFrame":
    """Read the files and print the report."""
    from .. import stations

    units = arguments.units or []
    with warnings.catch_warnings():
        # The report holds every warning.
        warnings.simplefilter("ignore", stations.DataWarning)
        rows = stations.read(
            arguments.files,
            stations=arguments.stations,
            columns=_pairs("--columns", arguments.columns or []),
            units=units[0] if len(units) == 1 and "=" not in units[0] else _pairs("--units", units),
            date_format=arguments.date_format,
            decimal=arguments.decimal,
            encoding=arguments.encoding,
            conflicts=arguments.conflicts,
            presumed_zeros=arguments.presumed_zeros,
        )
    print(rows.attrs["report"], file=sys.stderr)
    return rows


def _pairs(flag: str, items: list[str]) -> dict[str, str]:
    for item in items:
        if "=" not in item:
            raise ValueError(f"{flag} {item!r} must have the form NAME=VALUE.")
    return dict(item.split("=", 1) for item in items)
