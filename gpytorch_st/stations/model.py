"""From `Settings` to a Gaussian process, and its fit. Inputs are x and y in km, and the day."""

from typing import NamedTuple

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor, nn

from ..approximations import Approximation, FITCKernel, VecchiaKernel, VIFKernel
from ..inducing import kmeans, sts_kmeans
from ..kernels import GneitingKernel
from ..laplace import LaplaceGP
from ..likelihoods import ZCPTNLikelihood
from ..training import FitResult, fit
from .settings import Settings


class Data(NamedTuple):
    """Training data. For a Gaussian likelihood `y` are anomalies of unit variance."""

    x: Tensor  # [n, 3]
    climate: Tensor  # [n, 1]: the fixed effects, which only rain's mean uses
    y: Tensor  # [n]


class _Rescaled(gpytorch.means.Mean):
    """A line in the fixed effects, since the latent scale moves with the likelihood's power."""

    def __init__(self) -> None:
        super().__init__()
        self.intercept, self.slope = nn.Parameter(torch.zeros(())), nn.Parameter(torch.ones(()))

    def forward(self, climate: Tensor) -> Tensor:
        return self.intercept + self.slope * climate.squeeze(-1)


class Parts(gpytorch.Module):
    """All that has parameters. Their names are those in a saved file."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        rain = settings.censored
        with torch.device("cpu"):
            self.mean = _Rescaled() if rain else gpytorch.means.ZeroMean()
            self.kernel = gpytorch.kernels.ScaleKernel(GneitingKernel(nu=0.5 if rain else 1.5))
            self.likelihood = ZCPTNLikelihood() if rain else gpytorch.likelihoods.GaussianLikelihood()
        self.double()

    @property
    def noise(self) -> float:
        """The variance that an observation adds to the process, before any censoring."""
        rain = isinstance(self.likelihood, ZCPTNLikelihood)
        return (self.likelihood.sigma.square() if rain else self.likelihood.noise).item()


class _Exact(gpytorch.models.ExactGP):
    def forward(self, x: Tensor, climate: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(climate), self.covar_module(x))


class _Laplace(LaplaceGP):
    forward = _Exact.forward


def _approximation(settings: Settings, kernel: gpytorch.kernels.Kernel, x: Tensor) -> Approximation:
    method, k, seed = settings.method, settings.num_neighbors, settings.seed
    if method in ("vecchia", "vecchia_euclidean"):
        return VecchiaKernel(
            kernel, k, neighbors="correlation" if method == "vecchia" else "euclidean", seed=seed
        )
    points = (kmeans if method == "fitc_kmeans" else sts_kmeans)(x, settings.num_inducing, seed)
    if method == "vif":
        return VIFKernel(kernel, points, k, neighbors="correlation", seed=seed)
    return FITCKernel(kernel, points)


def assemble(settings: Settings, parts: Parts, data: Data) -> gpytorch.models.ExactGP:
    """A model of `data` that shares `parts`. Its inducing points, if any, cover these data."""
    arguments = (data.x, data.climate), data.y, parts.likelihood
    with data.x.device:
        model = _Laplace(*arguments, seed=settings.seed) if settings.censored else _Exact(*arguments)
        model.mean_module, model.covar_module = parts.mean, _approximation(settings, parts.kernel, data.x)
    return model


def estimate(settings: Settings, parts: Parts, data: Data, progress: bool | None) -> FitResult:
    """Fit `parts` in place, from their present values if they have been fitted before."""
    return fit(assemble(settings, parts, data), progress=progress)
