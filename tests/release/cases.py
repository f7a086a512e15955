"""The models behind the fixtures, and their predictions. Public names only, so that any version runs this.

The pickles refer to `Exact` and `Latent` by this module's name, as a user's would refer to their own.
"""

from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import ConstantKernel, MaternKernel, ScaleKernel
from gpytorch.likelihoods import BernoulliLikelihood, FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.priors import GammaPrior, LogNormalPrior

import gpytorch_st as gst

FIXTURES = Path(__file__).with_name("fixtures")
# The release's defaults. A state dict holds no options, so the model that takes one must state them.
RELEASED = {"neighbors": "correlation", "ordering": "time"}

GAUSSIAN = ("vecchia", "fitc", "vif", "priors", "advection", "sum", "fixed_noise", "euclidean", "float32")
LAPLACE = ("rain", "logit", "probit", "poisson", "rain_fitc", "poisson_vif", "logit_dense", "rain_iterative")
MODELS = GAUSSIAN + LAPLACE
# The moments at which a model is pickled: unused, in eval mode after a prediction, and after `fit`.
MOMENTS = ("new", "predicted", "fitted")
CHECKPOINTS = {
    "vecchia": ("vecchia", "likelihood"),
    "vecchia_forecast": ("vecchia", "forecast"),
    "fitc": ("fitc", "likelihood"),
    "vif": ("vif", "likelihood"),
    "rain": ("rain", "likelihood"),
    "poisson": ("poisson", "likelihood"),
}
FORECASTERS = {
    "default": {"target": "tmax"},
    "paper": {"target": "tmax", "preset": "paper"},
    "rain_default": {"target": "prcp"},
    "rain_paper": {"target": "prcp", "preset": "paper"},
    "fitc": {"target": "tmax", "method": "fitc"},
    "vif": {"target": "tmax", "method": "vif"},
}
REGRESSORS = ("vecchia", "fitc", "vif")


class _Parts:
    def __init__(self, x, y, likelihood, kernel, **options):
        super().__init__(x, y, likelihood, **options)
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


class Exact(_Parts, gpytorch.models.ExactGP):
    pass


class Latent(_Parts, gst.LaplaceGP):
    pass


def build(name, data, **options):
    """A new model on the simulated `data`. The options go to `VecchiaKernel` and `VIFKernel`."""
    dtype = torch.float32 if name == "float32" else torch.float64
    x, y, points = (data[key].to(dtype, copy=True) for key in ("x", "y", "inducing_points"))
    kernel = _approximate(name, _base_kernel(name), points, options)
    if name in GAUSSIAN:
        noise = 0.05 + 0.1 * x[:, 0]
        likelihood = FixedNoiseGaussianLikelihood(noise) if name == "fixed_noise" else GaussianLikelihood()
        return Exact(x, y, likelihood, kernel).to(dtype)
    likelihood, targets = {
        "rain": (gst.ZCPTNLikelihood, (y + 1.5).clamp_min(0) ** 1.5),
        "logit": (gst.BernoulliLogitLikelihood, (y > 0).double()),
        "probit": (BernoulliLikelihood, (y > 0).double()),
        "poisson": (gst.PoissonLikelihood, data["counts"]),
    }[name.partition("_")[0]]
    solver = {"solver": "iterative"} if name.endswith("iterative") else {}
    return Latent(x, targets, likelihood(), kernel, **solver).to(dtype)


def _base_kernel(name):
    if name == "priors":
        priors = {"c_prior": LogNormalPrior(1.0, 1.0), "a_prior": GammaPrior(2.0, 2.0)}
        return ScaleKernel(
            gst.GneitingKernel(learn_nu=True, **priors), outputscale_prior=GammaPrior(2.0, 1.0)
        )
    kernel = ScaleKernel(gst.GneitingKernel(advection=name == "advection"))
    if name == "sum":
        return kernel + ScaleKernel(MaternKernel(active_dims=(0, 1))) + ConstantKernel()
    return kernel


def _approximate(name, base, points, options):
    if name.endswith("dense"):
        return base
    if name.endswith("fitc"):
        return gst.FITCKernel(base, points)
    if name.endswith("vif"):
        return gst.VIFKernel(base, points, 6, **options)
    if name == "euclidean":
        return gst.VecchiaKernel(base, 6, neighbors="euclidean", ordering="maxmin")
    return gst.VecchiaKernel(base, 6, **options)


@torch.no_grad()
def predictions(model, data):
    """The means and variances of the latent process at the new points, in eval mode."""
    posterior = (model.eval() if model.training else model)(data["x_new"].to(model.train_inputs[0]))
    return torch.stack([posterior.mean, posterior.variance])


def marginal_likelihood(model):
    """The model's objective, as a module."""
    kind = gst.LaplaceMarginalLogLikelihood if isinstance(model, Latent) else gst.ExactMarginalLogLikelihood
    return kind(model.likelihood, model)


def evaluate(objective):
    """The value of an objective on its model's training data."""
    model = objective.model.train()
    if isinstance(objective, gst.MinibatchLogLikelihood):
        return objective(torch.arange(0, len(model.train_targets), 3))
    return objective(model(*model.train_inputs), model.train_targets)


def value_and_gradient(objective):
    """An objective's value, and its gradient by the name of each trained parameter of the kernel."""
    value = evaluate(objective)
    trained = {name: p for name, p in objective.model.covar_module.named_parameters() if p.requires_grad}
    slopes = torch.autograd.grad(value, list(trained.values()))
    return {"value": value.detach(), **dict(zip(trained, slopes, strict=True))}


def regressor_predictions(regressor, data):
    """Means and standard deviations at the new points."""
    return torch.from_numpy(np.stack(regressor.predict(data["x_new"].numpy(), return_std=True)))


def observations():
    """The simulated network that the forecasters know, and its two further days."""
    rows = pd.read_csv(FIXTURES / "network.csv.gz", parse_dates=["date"])
    later = rows["date"] > rows["date"].max() - pd.Timedelta(days=2)
    return rows[~later], rows[later]


def forecasts(forecaster):
    """Forecasts at the stations, at a new place, and after an update, which changes the forecaster."""
    place = pd.DataFrame({"lon": [-94.0], "lat": [40.0]})
    tables = [forecaster.forecast(2), forecaster.forecast(2, place)]
    tables.append(forecaster.update(observations()[1]).forecast(2))
    return torch.tensor(pd.concat(tables)[["lead", "mean", "sd", "q05", "q95"]].to_numpy(float))
