"""Workloads for gpytorch_st, with its default settings."""

from typing import Any

import gpytorch
import torch

import gpytorch_st as gst
from gpytorch_st.kernels import Covariance
from gpytorch_st.neighbors import order

from .data import NEIGHBORS, NU, Data
from .isolation import Job

_SHAPE = ("a", "c", "alpha", "gamma", "delta")


class Model(gpytorch.models.ExactGP):
    """A stock model with a zero mean, like GPBoost's. Without `parameters`, `fit` picks the start."""

    def __init__(self, data: Data, parameters: dict[str, float] | None = None) -> None:
        super().__init__(
            torch.tensor(data.x), torch.tensor(data.y), gpytorch.likelihoods.GaussianLikelihood()
        )
        self.mean_module = gpytorch.means.ZeroMean()
        kernel = gpytorch.kernels.ScaleKernel(gst.GneitingKernel(nu=NU))
        self.covar_module = gst.VecchiaKernel(kernel, num_neighbors=NEIGHBORS)
        self.double()
        if parameters:
            values = {name: torch.tensor(value, dtype=torch.float64) for name, value in parameters.items()}
            self.likelihood.noise, kernel.outputscale = values.pop("noise"), values.pop("variance")
            kernel.base_kernel.initialize(**values)

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def estimates(self) -> dict[str, float]:
        """The parameters, under the names that both sides use."""
        kernel = self.covar_module.base_kernel
        shape = {name: getattr(kernel.base_kernel, name).item() for name in _SHAPE}
        return {"noise": self.likelihood.noise.item(), "variance": kernel.outputscale.item(), **shape}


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


def fit(data: Data, test: Data | None = None) -> Job:
    """Build the model and fit it. With `test`, also predict those rows and score them."""

    def job() -> dict[str, Any]:
        model = Model(data)
        result = gst.fit(model, progress=False)
        outcome = {
            "parameters": model.estimates(),
            "converged": result.converged,
            "iterations": result.iterations,
            "evaluations": result.evaluations,
        }
        if test is not None:
            with torch.no_grad():
                outcome["rmse"] = gst.scores.rmse(test.y, model.eval()(torch.tensor(test.x)).mean)
        return outcome

    return job
