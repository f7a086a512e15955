"""Fits of amounts, counts and shares against GPBoost's, and the cost of cross-validation."""

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from .. import data
from ..figures import Figure, speedup
from ..isolation import Bench, Job
from ..registry import case
from .grid import field

_SHAPE, _TRIALS = 3.0, 10
_DRAWS = {
    "gamma": lambda f, random: random.gamma(_SHAPE, np.exp(f) / _SHAPE),
    "negative_binomial": lambda f, random: random.negative_binomial(
        _SHAPE, _SHAPE / (_SHAPE + np.exp(f + 1))
    ),
    "binomial": lambda f, random: random.binomial(_TRIALS, expit(f)),
}


def our_fit(rows: data.Data, likelihood: str) -> Job:
    """Fit a Gneiting kernel and a constant mean."""
    import gpytorch_st as gst

    arguments = {"trials": _TRIALS} if likelihood == "binomial" else {}
    regressor = gst.SpaceTimeRegressor(likelihood=likelihood)
    return lambda: regressor.fit(rows.x, rows.y, **arguments).result_.objective


def peer_fit(rows: data.Data, likelihood: str) -> Job:
    """Fit the same model with GPBoost's quicker, Euclidean neighbours."""
    import gpboost

    options: dict[str, Any] = {
        "likelihood": likelihood,
        "num_parallel_threads": int(os.environ["OMP_NUM_THREADS"]),
    }
    y = rows.y / (_TRIALS if likelihood == "binomial" else 1)
    if likelihood == "binomial":
        options |= {"likelihood": "binomial_logit", "weights": np.full(len(y), float(_TRIALS))}

    def job() -> None:
        gpboost.GPModel(
            gp_coords=np.roll(rows.x, 1, axis=1),
            cov_function="space_time_gneiting",
            gp_approx="vecchia_euclidean",
            num_neighbors=data.NEIGHBORS,
            **options,
        ).fit(y, X=np.ones((len(y), 1)), params={"estimate_cov_par_index": [1, 1, 1, 1, 0, 1, 1]})

    return job


@case
def likelihood_fits(
    bench: Bench, likelihoods: tuple[str, ...] = tuple(_DRAWS), patience: int = 11
) -> Iterator[Figure]:
    """Gamma, negative binomial and binomial fits to 10,000 simulated rows."""
    latent = field(10_000, "network", "gaussian")[0].head(150 if bench.quick else 10_000)
    for likelihood in likelihoods:
        rows = replace(latent, y=_DRAWS[likelihood](latent.y, np.random.default_rng(0)).astype(float))
        mine = bench.ours(our_fit, rows, likelihood=likelihood)
        theirs = bench.peer(peer_fit, rows, patience * mine.seconds, likelihood=likelihood)
        yield speedup(f"Speed-up of the fit: {likelihood}, {rows}", mine, theirs, at_least=10)


def validation(rows: data.Data, task: str) -> Job:
    """Cross-validate by random folds or by stations, or predict at all rows half a day later."""
    import torch

    import gpytorch_st as gst

    from ..models import Model

    model = Model(rows, data.WEATHER)

    @torch.no_grad()
    def job() -> None:
        model.train().covar_module.forget_neighbors()
        if task == "prediction":
            model.eval()(model.train_inputs[0] + torch.tensor([0, 0, 0.5]))
        else:
            gst.cross_validate(model, groups=rows.x[:, :2] if task == "stations" else None)

    return job


@case
def cross_validation(bench: Bench) -> Iterator[Figure]:
    """`cross_validate` on a year of NOAA temperatures, against one prediction of as many rows."""
    rows = data.noaa().first_days(3 if bench.quick else 365)
    for task in ("prediction", "folds", "stations"):
        run = bench.ours(validation, rows, task=task)
        yield Figure(f"Time: {task}, {rows}", run.seconds, "{:.2f} s", ours=run)
