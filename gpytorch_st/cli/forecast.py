"""`gpytorch-st forecast`."""

import argparse
import sys
import warnings
from pathlib import Path

from . import tables
from .output import check_output, replacing


def register(commands: argparse._SubParsersAction) -> None:
    """Add the subcommand."""
    summary = "Fit station observations and forecast the days after them."
    parser = commands.add_parser("forecast", help=summary, description=summary, allow_abbrev=False)
    parser.add_argument("--target", required=True, metavar="COLUMN", help="what to forecast, as tmax")
    parser.add_argument("--horizon", type=int, default=5, metavar="DAYS", help="how far ahead (default: 5)")
    parser.add_argument(
        "--out", type=Path, default=Path("forecast.csv"), metavar="CSV", help="default: forecast.csv"
    )
    parser.add_argument("--at", metavar="FILE", help="places to forecast: lon, lat and optionally station")
    parser.add_argument("--crs", help="a projected system, as EPSG:5070 (default: equal-area, centred)")
    tables.add_arguments(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Read, fit, forecast and write."""
    # Imported here so that --help works without the stations extra.
    from ..stations import DataWarning, Forecaster
    from ..stations.forecaster import check_horizon
    from ..stations.reading import read_places

    check_horizon(arguments.horizon)
    check_output(arguments.out, filter(None, [*tables.paths(arguments), arguments.at]))
    forecaster = Forecaster(arguments.target, crs=arguments.crs)
    places = None if arguments.at is None else read_places(arguments.at)
    rows = tables.read(arguments)
    with warnings.catch_warnings():
        # The forecaster checks the rows again, and would repeat the report.
        warnings.simplefilter("ignore", DataWarning)
        forecaster.fit(rows)
    print(forecaster.summary(), file=sys.stderr)
    forecast = forecaster.forecast(arguments.horizon, at=places)
    with replacing(arguments.out) as path:
        forecast.to_csv(path, index=False, float_format="%.7g")
    first, last = forecast["date"].min(), forecast["date"].max()
    print(
        f"Wrote {len(forecast):,} forecasts, {first:%Y-%m-%d} to {last:%Y-%m-%d}, to {arguments.out}.",
        file=sys.stderr,
    )
