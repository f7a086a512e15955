"""Workloads for GPBoost. Its likelihoods are returned like ours: as the log likelihood per row."""

import os
from typing import Any

import gpboost
import numpy as np

from .data import NEIGHBORS, NU, Data
from .isolation import Job

_NAMES = ("noise", "variance", "a", "c", "alpha", "nu", "gamma", "delta")


def model(data: Data, approximation: str, **options: Any) -> gpboost.GPModel:
    """GPBoost's Gneiting model, which takes time first."""
    return gpboost.GPModel(
        gp_coords=np.roll(data.x, 1, axis=1),
        cov_function="space_time_gneiting",
        cov_fct_shape=NU,
        gp_approx=approximation,
        num_neighbors=NEIGHBORS,
        vecchia_ordering="time_random_space",
        num_parallel_threads=int(os.environ["OMP_NUM_THREADS"]),
        **options,
    )


def likelihood(data: Data, parameters: dict[str, float], approximation: str) -> Job:
    """One likelihood of a model that is already built, and with it any Euclidean neighbours."""
    built = model(data, approximation)
    values = np.array([{**parameters, "nu": NU}[name] for name in _NAMES])
    return lambda: -float(built.neg_log_likelihood(values, data.y)) / len(data.y)


def likelihood_with_search(data: Data, parameters: dict[str, float]) -> Job:
    """Build a model with correlation neighbours and evaluate it. GPBoost offers no search on its own."""
    return lambda: likelihood(data, parameters, "vecchia_correlation_based")()


def fit(data: Data, **settings: Any) -> Job:
    """Build a model with correlation neighbours and fit it, with the default start and optimiser."""

    def job() -> dict[str, Any]:
        built = model(data, "vecchia_correlation_based")
        free = [int(name != "nu") for name in _NAMES]
        built.fit(data.y, params={"estimate_cov_par_index": free, **settings})
        estimates = dict(zip(_NAMES, np.ravel(built.get_cov_pars()).tolist(), strict=True))
        if not np.isclose(estimates.pop("nu"), NU):
            raise RuntimeError(f"GPBoost did not keep nu at {NU}, so the two fits are of different models.")
        return {"parameters": estimates}

    return job
