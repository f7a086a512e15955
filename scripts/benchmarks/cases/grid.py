"""Every task for every model beside GPBoost, on simulated data."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import torch

import gpytorch_st as gst

from .. import data, ours, peer
from ..figures import Figure, speedup
from ..isolation import Bench, WorkloadError
from ..models import gneiting, matern
from ..options import quick
from ..registry import case

TASKS = ("search", "likelihood", "gradient", "prediction", "fit")
_METHODS, _LAYOUTS = ("vecchia", "fitc", "vif"), ("network", "scattered")
_SHAPE = {"variance": 1.0, "a": 0.5, "c": 8.0, "alpha": 0.6, "gamma": 0.5, "delta": 0.5}
FIELDS = {"gaussian": {**_SHAPE, "noise": 0.1}, "rain": {**_SHAPE, "sigma": 0.5, "power": 1.5}}
_DAYS, _MISSING, _TEST_SHARE = 25, 0.02, 0.2


@case
@quick(rows=300, inducing=16, layouts=("network",))
def grid(
    bench: Bench,
    rows: int = 3000,
    inducing: int = 200,
    patience: int = 1000,
    tasks: tuple[str, ...] = TASKS,
    methods: tuple[str, ...] = _METHODS,
    likelihoods: tuple[str, ...] = tuple(FIELDS),
    layouts: tuple[str, ...] = _LAYOUTS,
) -> Iterator[Figure]:
    """Each task, method, likelihood and layout. GPBoost's fit is stopped at `patience` times ours."""
    for likelihood, layout, method in product(likelihoods, layouts, methods):
        train, test = field(rows, layout, likelihood)
        options = {"method": method, "inducing": inducing}
        for task in tasks:
            label = f"{task}, {method}, {likelihood}"
            yield _compare(bench, task, label, train, test, FIELDS[likelihood], patience, **options)


@case
@quick(rows=300, dimensions=(2, 20))
def ard(
    bench: Bench,
    rows: int = 10_000,
    patience: int = 1000,
    tasks: tuple[str, ...] = TASKS,
    dimensions: tuple[int, ...] = (2, 5, 10, 20),
) -> Iterator[Figure]:
    """Each task for Vecchia with an ARD Matérn kernel, in a random order."""
    for size in dimensions:
        scales = np.geomspace(0.1, 1, size) * (size / 2) ** 0.5
        parameters, rng = (
            {"noise": 0.1, "variance": 1.0, "lengthscales": scales.tolist()},
            np.random.default_rng(0),
        )
        x = rng.random((round(rows * (1 + _TEST_SHARE)), size))
        y = _draw(matern(parameters, size), x) + rng.normal(0, parameters["noise"] ** 0.5, len(x))
        train, test = (
            data.Data(f"{size} dimensions", x[part], y[part]) for part in (slice(rows), slice(rows, None))
        )
        for task in tasks:
            yield _compare(bench, task, f"{task}, ARD", train, test, parameters, patience, method="vecchia")


@case
@quick(most_rows=4000, inducing=16)
def scaling(bench: Bench, most_rows: int = 1_024_000, inducing: int = 200) -> Iterator[Figure]:
    """Search and likelihood at four times the rows each, until a side would pass the limit. Draws --plot."""
    for method, layout in [("vecchia", "scattered"), *product(_METHODS, ["network"])]:
        rows, racing = 1000 if bench.quick else 4000, True
        options = {"parameters": FIELDS["gaussian"], "method": method, "inducing": inducing}
        while rows <= most_rows:
            points = _points(rows, layout, round(rows ** (1 / 3) * 1.5))
            points = replace(points, y=np.random.default_rng(0).normal(size=len(points.y)))
            mine, label = bench.ours(ours.evaluation, points, **_like_peer(options)), f"{method}: {points}"
            figure = Figure(label, mine.seconds, "{:.3g} s", ours=mine)
            if racing:
                theirs = bench.peer(peer.evaluation, points, **options)
                figure, racing = speedup(label, mine, theirs, 1), 4 * theirs.seconds < bench.limit
            yield replace(figure, curve=(f"{method}, {layout}", len(points.y)))
            rows = 4 * rows if 4 * mine.seconds < bench.limit else most_rows + 1


def _compare(
    bench: Bench,
    task: str,
    label: str,
    train: data.Data,
    test: data.Data,
    parameters: data.Parameters,
    patience: int,
    **options: Any,
) -> Figure:
    name, note = "evaluation" if task == "search" else task, ""
    if task == "fit":
        kind = {"ard": True} if "lengthscales" in parameters else {"rain": "power" in parameters}
        mine = bench.ours(ours.fit, train, **kind, **_like_peer(options))
        options |= {
            "patience": patience * mine.seconds,
            "like": parameters,
            **({"maxit": 1} if bench.quick else {}),
        }
        note = "" if mine.value["converged"] else ", not converged"
    else:
        options |= {"parameters": parameters, **({"test": test} if task == "prediction" else {})}
        mine = bench.ours(getattr(ours, name), train, **_like_peer(options))
    try:
        theirs = bench.peer(getattr(peer, name), train, **options)
    except WorkloadError:
        return Figure(f"{label}: {train}{note}; GPBoost fails", ours=mine)
    if task == "gradient" and (theirs.stopped or theirs.seconds <= 0):
        return Figure(f"{label}: {train}; needs a higher --limit or a quieter machine", ours=mine)
    return speedup(f"{label}: {train}{note}", mine, theirs, at_least=1)


def _like_peer(options: dict[str, Any]) -> dict[str, Any]:
    """Our options for GPBoost's method, which takes the most correlated rows as neighbours."""
    return options if options["method"] == "fitc" else {**options, "neighbors": "correlation"}


def _points(rows: int, layout: str, days: int) -> data.Data:
    if layout == "scattered":
        return data.points(rows, days, network=False)
    # A complete network would flatter the sharing of blocks.
    whole = data.points(round(rows / (1 - _MISSING) / days) * days, days, network=True)
    kept = np.sort(np.random.default_rng(1).permutation(len(whole.y))[:rows])
    return replace(whole, x=whole.x[kept], y=whole.y[kept])


def _draw(kernel: Any, x: np.ndarray) -> np.ndarray:
    return gst.simulate(kernel, torch.tensor(x), seed=0).numpy()


@functools.cache
def field(rows: int, layout: str, likelihood: str, days: int = _DAYS) -> tuple[data.Data, data.Data]:
    """Training rows, and test rows at the times after them."""
    points, parameters = (
        _points(round(rows * (1 + _TEST_SHARE)), layout, round(days * (1 + _TEST_SHARE))),
        FIELDS[likelihood],
    )
    rain = likelihood == "rain"
    y = _draw(gneiting(parameters, data.RAIN_NU if rain else data.NU), points.x)
    y += np.random.default_rng(2).normal(
        0, parameters["sigma"] if rain else parameters["noise"] ** 0.5, len(y)
    )
    whole = replace(points, y=y.clip(0) ** parameters["power"] if rain else y)
    return whole.head(rows), replace(whole, x=whole.x[rows:], y=whole.y[rows:])
