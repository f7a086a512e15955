"""``gpytorch-st backtest``: score forecasts of past days, and write a report."""

import argparse
import glob
import os
import sys
import warnings
from pathlib import Path
from typing import Any

from ..distributed import join
from .arguments import (
    add_model_arguments,
    add_reading_arguments,
    check_output,
    input_paths,
    model_options,
    read_observations,
)


def register(commands: argparse._SubParsersAction) -> None:
    """Add the subcommand."""
    summary = "Forecast past days, and write scores, figures and a report. Run it again to resume."
    parser = commands.add_parser("backtest", help=summary, description=summary, allow_abbrev=False)
    add = parser.add_argument
    add("--target", required=True, metavar="COLUMN", help="what to forecast, as tmax")
    add("--start", required=True, metavar="DATE", help="the first day to forecast, as 1993-01-01")
    add("--end", metavar="DATE", help="the last day to forecast (default: the last with a value)")
    add("--horizon", type=int, metavar="DAYS", help="the longest lead (default: 5, or 3 for prcp)")
    add(
        "--holdout", type=float, default=0.25, metavar="SHARE", help="of stations to withhold (default: 0.25)"
    )
    add(
        "--completeness",
        type=float,
        default=0.8,
        metavar="SHARE",
        help="of days that a station needs in the year before --start (default: 0.8)",
    )
    add(
        "--refit",
        type=_refit,
        default="monthly",
        metavar="PERIOD",
        help="weekly, monthly (default), quarterly, yearly, a number of days, or never",
    )
    add("--out", type=Path, default=Path("backtest"), metavar="DIR", help="default: backtest")
    add_model_arguments(parser)
    add = parser.add_argument_group("outside forecasts").add_argument
    add(
        "--outside",
        action="append",
        metavar="NAME=FILE",
        help="a table, or NetCDF grids (a quoted pattern); may be repeated",
    )
    add("--grid-variable", metavar="NAME", help="as t2m")
    add("--grid-units", metavar="UNIT", help="as K (default: the variable's own)")
    add("--grid-daily", choices=["max", "min", "mean", "sum"], help="default: as the target implies")
    add(
        "--utc-offset",
        type=float,
        default=0,
        metavar="HOURS",
        help="of the stations' day, as -6 (default: 0)",
    )
    add(
        "--observation-hour",
        type=float,
        metavar="HOUR",
        help="when the gauges are read, as 7 (default: as the files say, or 24)",
    )
    add("--accumulated", action=argparse.BooleanOptionalAction, help="whether rain adds up over each run")
    add_reading_arguments(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Read the observations, run the backtest and write its results."""
    # Imported here so that --help works without the stations extra.
    from ..stations import backtest
    from ..stations.checks import check_horizon
    from ..stations.verification.result import TABLES

    if arguments.horizon is not None:
        check_horizon(arguments.horizon)
    out, files = arguments.out, _outside_files(arguments.outside or [])
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"{out} is a file. Give --out a folder.")
    if out.exists():
        for name in TABLES:
            check_output(out / name, [*input_paths(arguments), *sum(files.values(), [])])
    rows = read_observations(arguments)
    with warnings.catch_warnings():
        # The rows are checked again at every refit, and each warning is needed once.
        warnings.simplefilter("once")
        result = backtest(
            rows,
            arguments.target,
            arguments.start,
            end=arguments.end,
            horizon=arguments.horizon,
            holdout=arguments.holdout,
            completeness=arguments.completeness,
            refit=arguments.refit,
            outside={name: _source(paths, arguments) for name, paths in files.items()},
            checkpoint=out / "checkpoint",
            distributed=True,
            device=arguments.device,
            screen=arguments.screen,
            **model_options(arguments),
        )
    if join().rank:
        return
    result.write(out)
    print(result.summary())
    print(f"Wrote the scores, forecasts and figures to {out}; open {out / 'report.html'}.", file=sys.stderr)


def _refit(text: str) -> str | int | None:
    return int(text) if text.isdecimal() else None if text.lower() in ("never", "none") else text


def _outside_files(items: list[str]) -> dict[str, list[str]]:
    """Return the files of each ``--outside NAME=PATTERN``, by name."""
    files: dict[str, list[str]] = {}
    for item in items:
        name, equals, pattern = item.partition("=")
        if not equals:
            raise ValueError(f"--outside {item!r} must have the form NAME=FILE.")
        pattern = os.path.expanduser(pattern)
        if not (found := [pattern] if os.path.exists(pattern) else sorted(glob.glob(pattern))):
            raise FileNotFoundError(f"--outside: no file matches {pattern}.")
        files.setdefault(name, []).extend(found)
    return files


def _source(paths: list[str], arguments: argparse.Namespace) -> Any:
    """Return the path of a single table, or else an `HourlyGrid` of the files."""
    from ..stations import HourlyGrid
    from ..stations.verification.outside import is_grid

    if len(paths) == 1 and not is_grid(paths[0]):
        return paths[0]
    return HourlyGrid(
        paths,
        variable=arguments.grid_variable,
        units=arguments.grid_units,
        daily=arguments.grid_daily,
        utc_offset=arguments.utc_offset,
        accumulated=arguments.accumulated,
        observation_hour=arguments.observation_hour,
    )
