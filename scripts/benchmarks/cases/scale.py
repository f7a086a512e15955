"""A million rows and more, and several ranks."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import data, ours, ranks
from ..figures import Figure
from ..isolation import Bench
from ..registry import case
from .fit import describe, million
from .grid import FIELDS, field

_METHODS = ("vecchia", "fitc", "vif")


@case
def fit_ten_million(bench: Bench) -> Iterator[Figure]:
    """A Vecchia fit on the stations of fit-million for ten times the days."""
    small = bench.ours(ours.fit, million(bench))
    rows = data.weather(100, 450) if bench.quick else data.weather(2300, 4500)
    large = bench.once(ours.fit, rows)
    yield Figure(f"Peak memory: {describe(rows, large)}", large.peak_gb, "{:.2f} GB", at_most=16, ours=large)
    label = f"Time over the {small.seconds:.3g} s of a tenth"
    yield Figure(label, large.seconds / small.seconds, at_most=15, ours=large)


@case
def two_ranks(
    bench: Bench,
    jobs: tuple[str, ...] = ("scattered", "network", "fitc", "vif"),
    days: int = 450,
    rounds: int = 2,
) -> Iterator[Figure]:
    """Two ranks against one, with a thread each: a gradient, and for Vecchia a fit; means over rounds."""
    for job in jobs:
        method, parameters = job if job in _METHODS else "vecchia", data.WEATHER
        if job == "scattered":
            rows, parameters = field(5000 if bench.quick else 150_000, job, "gaussian")[0], FIELDS["gaussian"]
        elif job == "network":
            rows = million(bench) if bench.quick else data.weather(2300, days)
        else:
            rows = million(bench).first_days(45)
        options = {"parameters": parameters, "method": method, "inducing": _inducing(bench)}
        # Virtual cores may share a physical one, so that not even separate jobs run twice as fast.
        kinds = [{"size": 1}, {"size": 2}, *([] if bench.quick else [{"size": 1, "copies": 2}])]
        runs = [
            [bench.value(ranks.launch, rows, **kind, turn=turn, **options) for kind in kinds]
            for turn in range(1 if bench.quick else rounds)
        ]
        (one,), two = runs[0][:2]
        for task in one["seconds"]:
            seconds = np.array(
                [[max(rank["seconds"][task] for rank in found) for found in run] for run in runs]
            )
            alone, together, *apart = seconds.mean(axis=0)
            each = ", ".join(f"{ratio:.2f}" for ratio in seconds[:, 0] / seconds[:, 1])
            label = (
                f"Speed-up of the {task} ({alone:.3g} s, {together:.3g} s; by round {each}): {method}, {rows}"
            )
            yield Figure(label, alone / together, "{:.2f}×", at_least=1.6)
            for both in apart:
                yield Figure("The same from two separate jobs at once", 2 * alone / both, "{:.2f}×")
        yield from _agreement(one, two, method, len(rows.y))


def _agreement(one: dict[str, Any], two: list[dict[str, Any]], method: str, rows: int) -> Iterator[Figure]:
    gap = np.abs(np.subtract(one["numbers"], two[0]["numbers"])).max()
    yield Figure(f"Largest difference in likelihood and gradient: {method}", gap, "{:.0e}", at_most=1e-9)
    if method == "vecchia":
        gap = abs(one["objective"] - two[0]["objective"])
        yield Figure(f"Difference in the fitted objective: {method}", gap, "{:.0e}", at_most=1e-6)
        share = max(rank["blocks"] for rank in two) / one["blocks"]
        yield Figure(
            "Largest share of the distinct blocks, as both ranks need the common ones", share, "{:.0%}"
        )
    memory = f"{max(rank['gb'] for rank in two):.2f} GB against {one['gb']:.2f}"
    share = max(rank["points"] for rank in two) / rows
    yield Figure(
        f"Largest share of the rows, halo included ({memory}): {method}", share, "{:.1%}", at_most=0.6
    )


def _inducing(bench: Bench) -> int:
    return 20 if bench.quick else data.INDUCING
