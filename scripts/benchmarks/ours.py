"""Workloads for gpytorch_st, with its default settings."""

from typing import Any

import gpytorch
import torch

import gpytorch_st as gst
from gpytorch_st.kernels import Covariance
from gpytorch_st.neighbors import order

from .data import NEIGHBORS, Data
from .isolation import Job
from .models import Model, RainModel, estimates, objective


def search(data: Data, parameters: dict[str, float]) -> Job:
    """Order the rows, build the index and find the most correlated earlier rows."""
    x, kernel = torch.tensor(data.x), Model(data.head(1), parameters).covar_module.base_kernel

    def job() -> None:
        gst.ordered_neighbors(x[order(x, "time", 0, Covariance(kernel, x))], kernel, NEIGHBORS)

    return job


def likelihood_and_gradient(data: Data, parameters: dict[str, float]) -> Job:
    """One step of a training loop, with the neighbours already found."""
    model = Model(data, parameters)
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)

    def job() -> float:
        model.zero_grad()
        with model.covar_module.hold_neighbors():
            value = objective(model(*model.train_inputs), model.train_targets)
            value.backward()
        return value.item()

    job()
    return job


def evaluation(data: Data, parameters: dict[str, float], gradient: bool = False, **options: Any) -> Job:
    """Build a model, with any inducing points, search for its neighbours and evaluate it from a cold start.

    It is a model of rain if the parameters have a `power`.
    """
    kind = RainModel if "power" in parameters else Model
    return lambda: objective(kind(data, parameters, **options), gradient)


def likelihood(data: Data, parameters: dict[str, float], **options: Any) -> Job:
    """One likelihood of a model that is already built."""
    model = Model(data, parameters, **options)
    return lambda: objective(model)


def fit(data: Data, test: Data | None = None, rain: bool = False, **options: Any) -> Job:
    """Build the model and fit it. With `test`, also predict those rows and score them."""

    def job() -> dict[str, Any]:
        model = (RainModel if rain else Model)(data, **options)
        result = gst.fit(model, progress=False)
        outcome = {
            "parameters": estimates(model),
            "converged": result.converged,
            "iterations": result.iterations,
            "evaluations": result.evaluations,
        }
        if test is not None:
            with torch.no_grad():
                outcome["rmse"] = gst.scores.rmse(test.y, model.eval()(torch.tensor(test.x)).mean)
        return outcome

    return job
