"""Workloads for GPBoost. Its likelihoods are returned like ours: as the log likelihood per row."""

import os
from typing import Any

import gpboost
import numpy as np

from .data import NEIGHBORS, NU, RAIN_NU, Data
from .isolation import Job

_NAMES = ("noise", "variance", "a", "c", "alpha", "nu", "gamma", "delta")


def model(data: Data, approximation: str, nu: float = NU, **options: Any) -> gpboost.GPModel:
    """GPBoost's Gneiting model, which takes time first."""
    return gpboost.GPModel(
        gp_coords=np.roll(data.x, 1, axis=1),
        cov_function="space_time_gneiting",
        cov_fct_shape=nu,
        gp_approx=approximation,
        num_neighbors=NEIGHBORS,
        vecchia_ordering="time_random_space",
        num_parallel_threads=int(os.environ["OMP_NUM_THREADS"]),
        **options,
    )


def likelihood(data: Data, parameters: dict[str, float], approximation: str, inducing: int = 0) -> Job:
    """One likelihood of a model that is already built, and with it any Euclidean neighbours."""
    options: dict[str, Any] = {"num_ind_points": inducing, "ind_points_selection": "space_time_kmeans++"}
    built = model(data, approximation, **(options if inducing else {}))
    values = np.array([{**parameters, "nu": NU}[name] for name in _NAMES])
    return lambda: -float(built.neg_log_likelihood(values, data.y)) / len(data.y)


def likelihood_with_search(data: Data, parameters: dict[str, float], inducing: int = 0) -> Job:
    """Build a model with correlation neighbours and evaluate it. GPBoost offers no search on its own."""
    approximation = "vif_correlation_based" if inducing else "vecchia_correlation_based"
    return lambda: likelihood(data, parameters, approximation, inducing)()


def fit(data: Data, **settings: Any) -> Job:
    """Build a model with correlation neighbours and fit it, with the default start and optimiser."""

    def job() -> dict[str, Any]:
        built = model(data, "vecchia_correlation_based")
        free = [int(name != "nu") for name in _NAMES]
        built.fit(data.y, params={"estimate_cov_par_index": free, **settings})
        return _estimates(built, _NAMES, NU)

    return job


def rain_objective(data: Data, parameters: dict[str, float]) -> Job:
    """Build a model of rain with Euclidean neighbours, and evaluate its Laplace objective."""
    values = np.array([{**parameters, "nu": RAIN_NU}[name] for name in _NAMES[1:]])
    extra = np.array([parameters["sigma"], parameters["power"]])
    return lambda: -float(_rain_model(data).neg_log_likelihood(values, data.y, aux_pars=extra)) / len(data.y)


def rain_fit(data: Data, **settings: Any) -> Job:
    """Build that model with a constant mean and fit it, with the default optimiser and start but for nu."""
    ones, free = np.ones((len(data.y), 1)), [int(name != "nu") for name in _NAMES[1:]]
    # The default start has nu = 1.5 whatever `cov_fct_shape` says, and a fit of no steps reveals the rest.
    unfitted = _rain_model(data).fit(data.y, X=ones, params={"maxit": 0})
    start = np.where(free, np.ravel(unfitted.get_cov_pars()), RAIN_NU)

    def job() -> dict[str, Any]:
        built = _rain_model(data)
        built.fit(data.y, X=ones, params={"estimate_cov_par_index": free, "init_cov_pars": start, **settings})
        return _estimates(built, _NAMES[1:], RAIN_NU)

    return job


def _estimates(built: gpboost.GPModel, names: tuple[str, ...], nu: float) -> dict[str, Any]:
    estimates = dict(zip(names, np.ravel(built.get_cov_pars()).tolist(), strict=True))
    if not np.isclose(estimates.pop("nu"), nu):
        raise RuntimeError(f"GPBoost did not keep nu at {nu}, so the two fits are of different models.")
    return {"parameters": estimates}


def _rain_model(data: Data) -> gpboost.GPModel:
    return model(data, "vecchia_euclidean", RAIN_NU, likelihood="zero_censored_power_transformed_normal")
