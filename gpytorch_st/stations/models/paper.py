"""From `Settings` to a Gaussian process, and its fit. Inputs are x and y in km, and the day.

The fitted Gaussian process in the units of the data.
"""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import gpytorch
import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor, nn

from ...approximations import Approximation, FITCKernel, VecchiaKernel, VIFKernel
from ...inducing import kmeans, sts_kmeans
from ...kernels import GneitingKernel
from ...laplace import LaplaceGP
from ...likelihoods import ZCPTNLikelihood
from ...training import FitResult, fit
from ..mean.effects import Effects
from ..settings import Settings


class TrainingData(NamedTuple):
    """Training data. For a Gaussian likelihood `y` are anomalies of unit variance."""

    x: Tensor  # [n, 3]
    climate: Tensor  # [n, 1]: the fixed effects, which only rain's mean uses
    y: Tensor  # [n]


class _RescaledMean(gpytorch.means.Mean):
    """A line in the fixed effects, since the latent scale moves with the likelihood's power."""

    def __init__(self) -> None:
        super().__init__()
        self.intercept, self.slope = nn.Parameter(torch.zeros(())), nn.Parameter(torch.ones(()))

    def forward(self, climate: Tensor) -> Tensor:
        return self.intercept + self.slope * climate.squeeze(-1)


class PaperParts(gpytorch.Module):
    """All that has parameters. Their names are those in a saved file."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        rain = settings.censored
        with torch.device("cpu"):
            self.mean = _RescaledMean() if rain else gpytorch.means.ZeroMean()
            self.kernel = gpytorch.kernels.ScaleKernel(GneitingKernel(nu=0.5 if rain else 1.5))
            self.likelihood = ZCPTNLikelihood() if rain else gpytorch.likelihoods.GaussianLikelihood()
        self.double()

    @property
    def noise(self) -> float:
        """The variance that an observation adds to the process, before any censoring."""
        rain = isinstance(self.likelihood, ZCPTNLikelihood)
        return (self.likelihood.sigma.square() if rain else self.likelihood.noise).item()


class _GaussianGP(gpytorch.models.ExactGP):
    def forward(self, x: Tensor, climate: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(climate), self.covar_module(x))


class _CensoredGP(LaplaceGP):
    forward = _GaussianGP.forward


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


def assemble(settings: Settings, parts: PaperParts, data: TrainingData) -> gpytorch.models.ExactGP:
    """A model of `data` that shares `parts`. Its inducing points, if any, cover these data."""
    arguments = (data.x, data.climate), data.y, parts.likelihood
    with data.x.device:
        model = _CensoredGP(*arguments, seed=settings.seed) if settings.censored else _GaussianGP(*arguments)
        model.mean_module, model.covar_module = parts.mean, _approximation(settings, parts.kernel, data.x)
    return model


def estimate(settings: Settings, parts: PaperParts, data: TrainingData, progress: bool | None) -> FitResult:
    """Fit `parts` in place, from their present values if they have been fitted before."""
    return fit(assemble(settings, parts, data), progress=progress)


# Bounds the memory of a forecast for many places.
_CHUNK = 20_000
_DIRECTIONS = 12


class Rows(NamedTuple):
    """Places and days with their fixed effects."""

    x: np.ndarray  # [n, 3]: x and y in km, and the day
    mean: np.ndarray  # [n]
    variance: np.ndarray  # [n]: of the error in `mean`

    def take(self, index: np.ndarray | slice) -> "Rows":
        return Rows(*(part[index] for part in self))

    def chunks(self) -> Iterator["Rows"]:
        """Consecutive parts, each small enough to be forecast at once."""
        return (self.take(slice(start, start + _CHUNK)) for start in range(0, len(self.x), _CHUNK))


def tensor(array: np.ndarray | float) -> Tensor:
    """A float64 copy on the CPU."""
    return torch.tensor(array, dtype=torch.float64, device="cpu")


def lasting_covariance(error: np.ndarray, place: np.ndarray) -> Tensor:
    """`[n, n]`, for errors with these `[n]` sds that last at each `[n]` place and differ between places."""
    return tensor(np.outer(error, error) * (place[:, None] == place))


@dataclass(frozen=True)
class Process:
    """The paper's model, with parameters that no longer change.

    Attributes:
        scale: The unit of the model's values, because GPyTorch's lower bound on the noise is absolute.
    """

    settings: Settings
    parts: gpytorch.Module
    scale: float
    converged: bool

    @staticmethod
    def new_parts(settings: Settings) -> gpytorch.Module:
        """The parameters before any fit."""
        return PaperParts(settings)

    @classmethod
    def fit(
        cls,
        settings: Settings,
        rows: Rows,
        y: np.ndarray,
        effects: Effects,
        start: "Process | None",
        progress: bool | None,
    ) -> "Process":
        """Estimate the parameters from `[n]` observations, beginning at those of `start` if it is given."""
        if start is None:
            scale = 1.0 if settings.censored else float(np.sqrt(np.square(y - rows.mean).mean()))
            process = cls(settings, PaperParts(settings), scale, False)
        else:
            process = replace(start, parts=copy.deepcopy(start.parts))
        result = estimate(settings, process.parts, process.data(rows, y), progress)
        return replace(process, converged=result.converged)

    @classmethod
    def restore(
        cls, settings: Settings, parameters: Mapping[str, np.ndarray], scale: float, converged: bool
    ) -> "Process":
        """The inverse of `parameters`. One that is not given keeps its initial value."""
        parts = cls.new_parts(settings)
        own = dict(parts.named_parameters())
        with torch.no_grad():
            for name, value in parameters.items():
                own[name].copy_(tensor(value))
        return cls(settings, parts, scale, converged)

    def parameters(self) -> dict[str, np.ndarray]:
        """The raw parameters by name."""
        return {name: value.detach().numpy() for name, value in self.parts.named_parameters()}

    def data(self, rows: Rows, y: np.ndarray) -> TrainingData:
        """Observations as the model takes them."""
        values = y if self.settings.censored else (y - rows.mean) / self.scale
        return TrainingData(tensor(rows.x), tensor(rows.mean[:, None]), tensor(values))

    def posterior(self, rows: Rows, y: np.ndarray) -> "ProcessPosterior":
        """This process given `[n]` observations."""
        return ProcessPosterior(self, rows, y)

    @property
    def power(self) -> float | None:
        """The paper's λ, or None for a Gaussian likelihood."""
        return self.parts.likelihood.power.item() if self.settings.censored else None

    @torch.no_grad()
    def correlation(self, distance: np.ndarray, lag: np.ndarray) -> np.ndarray:
        """The `[n]` correlations of the process plus its noise, averaged over directions."""
        angle = np.arange(_DIRECTIONS)[:, None] * 2 * np.pi / _DIRECTIONS
        parts = np.broadcast_arrays(distance * np.cos(angle), distance * np.sin(angle), lag)
        x = tensor(np.stack(parts, axis=-1).reshape(-1, 3))
        zero, kernel = x.new_zeros(1, 3), self.parts.kernel
        covariance = kernel(x, zero).to_dense().numpy().reshape(_DIRECTIONS, -1).mean(axis=0)
        total = kernel(zero, diag=True).item() + self.parts.noise
        return np.where((distance == 0) & (lag == 0), 1.0, covariance / total)

    @property
    def _outcome(self) -> str:
        return "converged" if self.converged else "stopped before it converged"

    def summary(self) -> str:
        """The parameters in two lines."""
        kernel = self.parts.kernel
        space, time = (float(value) for value in kernel.base_kernel.effective_ranges())
        signal, noise = (self.scale * v**0.5 for v in (kernel.outputscale.item(), self.parts.noise))
        what = "Anomalies" if self.power is None else f"Latent process, to the power {self.power:.3g}"
        return (
            f"{what}: sd {signal:.3g} plus noise of sd {noise:.3g}; "
            f"correlation falls to 0.05 at {space:,.0f} km and after {time:,.1f} days\n"
            f"The fit ({self.settings.method}) {self._outcome}."
        )


class ProcessPosterior:
    """A process given observations. It describes new ones on the normal scale: rain before its censoring."""

    def __init__(self, process: Process, rows: Rows, y: np.ndarray) -> None:
        self.process = process
        self._model = assemble(process.settings, process.parts, process.data(rows, y)).eval()
        # What one unit of the fixed effects is on the normal scale.
        self.slope = process.parts.mean.slope.item() if process.settings.censored else 1.0

    def _latent(self, rows: Rows) -> MultivariateNormal:
        with torch.no_grad(), gpytorch.settings.debug(False):
            return self._model(tensor(rows.x), tensor(rows.mean[:, None]))

    @torch.no_grad()
    def moments(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """The `[n]` means and standard deviations, with the noise and the error of the fixed effects."""
        means, variances = [], []
        for part in rows.chunks():
            latent = self._latent(part)
            means.append(latent.mean)
            variances.append(latent.variance)
        process = self.process
        mean = torch.cat(means) * process.scale + tensor(0.0 if process.settings.censored else rows.mean)
        variance = (torch.cat(variances) + process.parts.noise) * process.scale**2
        return mean, (variance + tensor(self.slope**2 * rows.variance)).sqrt()

    @torch.no_grad()
    def covariance(self, rows: Rows, place: np.ndarray) -> Tensor:
        """`[n, n]`. The error of the fixed effects lasts at each `[n]` place, and differs between places."""
        matrix = self._latent(rows).covariance_matrix.clone()
        matrix.diagonal().add_(self.process.parts.noise)
        error = self.slope * np.sqrt(rows.variance)
        return matrix * self.process.scale**2 + lasting_covariance(error, place)
