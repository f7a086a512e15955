"""The simulation study of Gyger, Furrer and Sigrist. All fields share their places, and so one factor."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

import gpytorch_st as gst

from .. import data
from ..figures import Figure
from ..isolation import Bench, Job, Run
from ..models import METHODS, Model, estimates, exact_draws, gneiting
from ..options import quick
from ..registry import case

_TRUTH = {"noise": 0.01, "variance": 1.0, "a": 0.5, "c": 20.0, "alpha": 0.4, "gamma": 0.4, "delta": 0.2}
_DAYS, _TRAINING_DAYS = 30, 20
# The paper's findings, as (better, worse).
_RANKING = [
    ("vecchia_correlation", "vecchia_euclidean"),
    ("fitc", "fitc_kmeans"),
    *(("vif_correlation", m) for m in METHODS[:-1]),
]
_PAPER_RMSE = {"time_random": 0.804, "random": 0.805}


@case
@quick(fields=1)
def study(bench: Bench, fields: int = 10, methods: tuple[str, ...] = METHODS) -> Iterator[Figure]:
    """The paper's simulation study: scores by lead, parameter errors, and the ranking of the methods."""
    runs = {}
    for method in methods:
        runs[method] = run = _run(bench, fields, method=method)
        yield from _scores(f"{method}, {fields} fields", run)
        errors = {
            name: np.array([f[name] for f in run.value["parameters"]]) - true for name, true in _TRUTH.items()
        }
        listed = ", ".join(
            f"{name} {e.mean():+.2g} ({np.sqrt(np.mean(e**2)):.2g})" for name, e in errors.items()
        )
        relative = np.median([np.abs(errors[name]) / true for name, true in _TRUTH.items()])
        yield Figure(f"{method}: median relative parameter error; bias (RMSE): {listed}", relative, "{:.1%}")
    for better, worse in _RANKING:
        if better in runs and worse in runs:
            gap, crps = (_by_field(runs[better], s) - _by_field(runs[worse], s) for s in ("rmse", "crps"))
            verdict = "holds" if gap.mean() < 0 else "does not hold"
            label = f"RMSE of {better} less {worse}{_error(gap)}; CRPS {crps.mean():+.4f}"
            yield Figure(f"{label}: the paper's order in RMSE {verdict}", gap.mean(), "{:+.4f}")


@case
@quick(fields=2)
def study_orderings(
    bench: Bench, fields: int = 10, orderings: tuple[str, ...] = ("time_random", "random")
) -> Iterator[Figure]:
    """Correlation-based Vecchia in that study with other orderings, against "time" and the paper's RMSE."""
    base = _by_field(_run(bench, fields, method="vecchia_correlation"), "rmse")
    yield Figure(f"RMSE with ordering time{_error(base)}, {fields} fields", base.mean(), "{:.4f}")
    for ordering in orderings:
        run = _run(bench, fields, method="vecchia_correlation", ordering=ordering)
        rmse, paper = _by_field(run, "rmse"), f"the paper: {_PAPER_RMSE[ordering]} ± 0.008"
        yield Figure(f"RMSE with ordering {ordering}{_error(rmse)}; {paper}", rmse.mean(), "{:.4f}", ours=run)
        yield Figure(
            f"That less the RMSE with ordering time{_error(rmse - base)}", (rmse - base).mean(), "{:+.4f}"
        )


def draw(rows: data.Data, count: int) -> Job:
    """The `[count, n]` true fields."""
    return lambda: exact_draws(gneiting(_TRUTH), rows.x, _TRUTH["noise"], count)


def forecast(rows: data.Data, fields: np.ndarray, **options: Any) -> Job:
    """Fit each field's first days and forecast the rest. Scores are `[fields, leads]`."""

    def job() -> dict[str, list]:
        outcome: dict[str, list] = {"rmse": [], "crps": [], "parameters": [], "converged": []}
        for field in fields:
            train = replace(rows, y=field).first_days(_TRAINING_DAYS)
            model, n = Model(train, **options), len(train.y)
            outcome["converged"].append(gst.fit(model, progress=False).converged)
            outcome["parameters"].append(estimates(model))
            with torch.no_grad():
                predicted = model.eval().likelihood(model(torch.tensor(rows.x[n:])))
                columns = field[n:], predicted.mean.cpu().numpy(), predicted.stddev.cpu().numpy()
            leads = list(np.stack(columns).reshape(3, _DAYS - _TRAINING_DAYS, -1).swapaxes(0, 1))
            outcome["rmse"].append([gst.scores.rmse(y, mean) for y, mean, _ in leads])
            outcome["crps"].append([gst.scores.crps_normal(*lead) for lead in leads])
        return outcome

    return job


def _run(bench: Bench, fields: int, **options: Any) -> Run:
    rows = data.points(_DAYS * (20 if bench.quick else 500), _DAYS, network=True)
    drawn = bench.value(draw, rows, count=max(fields, 10))[:fields]
    return bench.once(forecast, rows, fields=drawn, inducing=20 if bench.quick else data.INDUCING, **options)


def _scores(name: str, run: Run) -> Iterator[Figure]:
    if failed := run.value["converged"].count(False):
        name += f", {failed} not converged"
    for score in ("rmse", "crps"):
        values, leads = _by_field(run, score), " ".join(f"{v:.3f}" for v in np.mean(run.value[score], 0))
        yield Figure(
            f"{name}: {score.upper()}{_error(values)}; by lead {leads}", values.mean(), "{:.4f}", ours=run
        )


def _by_field(run: Run, score: str) -> np.ndarray:
    values = np.array(run.value[score])
    return np.sqrt(np.mean(values**2, 1)) if score == "rmse" else values.mean(1)


def _error(values: np.ndarray) -> str:
    return f" (standard error {values.std(ddof=1) / len(values) ** 0.5:.4f})" if len(values) > 1 else ""
