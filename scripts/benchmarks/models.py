"""The models that the workloads use, and exact draws from them."""

from typing import Any

import gpytorch
import numpy as np
import scipy.linalg
import torch

import gpytorch_st as gst

from .data import INDUCING, NEIGHBORS, NU, RAIN_NU, Data, Parameters

METHODS = ("vecchia_euclidean", "vecchia_correlation", "fitc_kmeans", "fitc", "vif_correlation")
_SHAPE = ("a", "c", "alpha", "gamma", "delta")


def gneiting(parameters: Parameters | None, nu: float = NU, **options: Any) -> gpytorch.kernels.Kernel:
    """A scaled Gneiting kernel. Without `parameters`, `fit` picks the start."""
    kernel = gpytorch.kernels.ScaleKernel(gst.GneitingKernel(nu=nu, **options)).double()
    if parameters:
        kernel.initialize(**_tensors({"outputscale": parameters["variance"]}, "outputscale"))
        kernel.base_kernel.initialize(**_tensors(parameters, *_SHAPE))
    return kernel


def matern(parameters: Parameters | None, dimensions: int) -> gpytorch.kernels.Kernel:
    """A scaled Matérn kernel with a lengthscale for each dimension."""
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(NU, ard_num_dims=dimensions)).double()
    if parameters:
        kernel.initialize(**_tensors({"outputscale": parameters["variance"]}, "outputscale"))
        kernel.base_kernel.initialize(**_tensors({"lengthscale": parameters["lengthscales"]}, "lengthscale"))
    return kernel


def approximate(
    kernel: gpytorch.kernels.Kernel,
    x: torch.Tensor,
    method: str = "vecchia",
    inducing: int = INDUCING,
    points: torch.Tensor | None = None,
    **options: Any,
) -> gpytorch.kernels.Kernel:
    """One of the paper's five `METHODS`, or "vecchia" or "vif" with their default neighbours.

    `options` are the approximation's. The inducing `points` may be given.
    """
    method, _, variant = method.partition("_")
    if variant in ("euclidean", "correlation"):
        options["neighbors"] = variant
    if method == "vecchia":
        return gst.VecchiaKernel(kernel, NEIGHBORS, **options)
    if points is None:
        points = (gst.kmeans if variant == "kmeans" else gst.sts_kmeans)(x, inducing)
    return (
        gst.VIFKernel(kernel, points, NEIGHBORS, **options)
        if method == "vif"
        else gst.FITCKernel(kernel, points, **options)
    )


class Model(gpytorch.models.ExactGP):
    """A stock model with a zero mean, like GPBoost's."""

    def __init__(
        self,
        data: Data,
        parameters: Parameters | None = None,
        learn_nu: bool = False,
        advection: bool = False,
        ard: bool = False,
        **options: Any,
    ) -> None:
        x = torch.tensor(data.x)
        super().__init__(x, torch.tensor(data.y), gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ZeroMean()
        if ard or "lengthscales" in (parameters or {}):
            self.covar_module = approximate(matern(parameters, x.size(1)), x, ordering="random", **options)
        else:
            kernel = gneiting(parameters, learn_nu=learn_nu, advection=advection)
            self.covar_module = approximate(kernel, x, **options)
        self.double()
        if parameters:
            self.likelihood.initialize(**_tensors(parameters, "noise"))

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


class RainModel(gst.LaplaceGP):
    """The paper's model of rain with a constant mean. `solver` holds options of `LaplaceGP`."""

    def __init__(
        self,
        data: Data,
        parameters: Parameters | None = None,
        solver: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        x = torch.tensor(data.x)
        super().__init__(x, torch.tensor(data.y), gst.ZCPTNLikelihood(), **(solver or {}))
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = approximate(gneiting(parameters, RAIN_NU), x, **options)
        self.double()
        if parameters:
            self.likelihood.initialize(**_tensors(parameters, "sigma", "power"))

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def build(data: Data, parameters: Parameters, **options: Any) -> Model | RainModel:
    """A model of rain if the parameters have a `power`, and otherwise a Gaussian one."""
    return (RainModel if "power" in parameters else Model)(data, parameters, **options)


def estimates(model: Model | RainModel) -> dict[str, float]:
    """The parameters, under the names that both sides use."""
    kernel, own = (
        model.covar_module.base_kernel,
        ("noise",) if isinstance(model, Model) else ("sigma", "power"),
    )
    return {
        **{name: getattr(model.likelihood, name).item() for name in own},
        "variance": kernel.outputscale.item(),
        **{
            name: getattr(kernel.base_kernel, name).item()
            for name in _SHAPE
            if hasattr(kernel.base_kernel, name)
        },
    }


def objective(model: gpytorch.models.ExactGP, gradient: bool = False) -> float:
    """The log marginal likelihood per row."""
    kind = (
        gst.LaplaceMarginalLogLikelihood if isinstance(model, RainModel) else gst.ExactMarginalLogLikelihood
    )
    with torch.set_grad_enabled(gradient):
        value = kind(model.likelihood, model)(model(*model.train_inputs), model.train_targets)
    if gradient:
        value.backward()
    return value.item()


def exact_draws(kernel: gpytorch.kernels.Kernel, x: np.ndarray, noise: float, count: int) -> np.ndarray:
    """`[count, n]` noisy fields from one dense Cholesky factor. The first do not depend on `count`."""
    points, matrix = torch.tensor(x), np.zeros((len(x), len(x)), order="F")
    with torch.no_grad():
        for start in range(0, len(x), 250):
            block = slice(start, start + 250)
            matrix[start:, block] = kernel(points[start:], points[block]).to_dense().cpu().numpy()
    matrix[np.diag_indices(len(x))] += noise
    factor = scipy.linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
    return np.random.default_rng(1).normal(size=(count, len(x))) @ factor.T


def _tensors(parameters: dict[str, float], *names: str) -> dict[str, torch.Tensor]:
    return {name: torch.tensor(parameters[name], dtype=torch.float64) for name in names}
