"""The arguments of every command that fits a forecaster."""

import argparse
from typing import Any

_OPTIONS = ("preset", "method", "likelihood", "covariates", "num_neighbors", "num_inducing", "crs", "seed")


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the keyword options of `stations.Forecaster`; its target is left to the command."""
    add = parser.add_argument_group("model").add_argument
    add("--preset", help="default, or paper for the published model, which the other methods imply")
    add("--method", help="vecchia (default), vecchia_euclidean, fitc, fitc_kmeans or vif")
    add("--likelihood", help="gaussian or zcptn (default: zcptn for prcp, else gaussian)")
    add(
        "--covariates",
        type=split_names,
        metavar="A,B",
        help="columns for the mean, koppen, or none (default: the paper's)",
    )
    add("--num-neighbors", type=int, metavar="N", help="for Vecchia and VIF (default: 30)")
    add("--num-inducing", type=int, metavar="N", help="for FITC and VIF (default: 500)")
    add("--crs", help="a projected system, as EPSG:5070 (default: equal-area, centred)")
    add("--seed", type=int, help="of everything random (default: 0)")


def model_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of `stations.Forecaster` that were given."""
    return {name: value for name in _OPTIONS if (value := getattr(arguments, name)) is not None}


def split_names(text: str) -> list[str]:
    """The items between commas; `none` stands for no item."""
    return [] if text == "none" else [name.strip() for name in text.split(",") if name.strip()]
