"""The Gaussian process for departures from the seasonal mean, on plain arrays."""

import gpytorch
import numpy as np
import torch

from ..approximations import VecchiaKernel
from ..kernels import GneitingKernel
from ..training import fit

# Bounds the memory of a forecast for many places.
_CHUNK = 50_000


class _Model(gpytorch.models.ExactGP):
    def __init__(self, x: torch.Tensor, y: torch.Tensor, kernel: gpytorch.kernels.Kernel) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ZeroMean()
        self.covar_module = kernel

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


class AnomalyProcess:
    """A zero-mean Gneiting process with noise, fitted on construction by Vecchia's likelihood.

    Args:
        x: `[n, 3]` rows of x and y in km, and the day.
        anomaly: `[n]` observations less their mean; not all zero.
        num_neighbors: The size of the conditioning sets.
        seed: Fixes the order of the stations within a day.
        progress: As in `gpytorch_st.fit`.
    """

    def __init__(
        self, x: np.ndarray, anomaly: np.ndarray, *, num_neighbors: int, seed: int, progress: bool | None
    ) -> None:
        # GPyTorch's lower bound on the noise is absolute, so it suits data of unit variance only.
        self.scale = float(np.sqrt(np.square(anomaly).mean()))
        self.kernel = gpytorch.kernels.ScaleKernel(GneitingKernel(nu=1.5))
        vecchia = VecchiaKernel(self.kernel, num_neighbors=num_neighbors, seed=seed)
        self.model = _Model(_tensor(x), _tensor(anomaly / self.scale), vecchia).double()
        self.result = fit(self.model, progress=progress)

    def condition(self, x: np.ndarray, anomaly: np.ndarray) -> None:
        """Replace the data and keep the parameters."""
        self.model.set_train_data(_tensor(x), _tensor(anomaly / self.scale), strict=False)

    def predict(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `[n]` means and variances of new observations, noise included, at `[n, 3]` inputs."""
        self.model.eval()
        means, variances = [], []
        with torch.no_grad():
            for chunk in _tensor(x).split(_CHUNK):
                prediction = self.model.likelihood(self.model(chunk))
                means.append(prediction.mean)
                variances.append(prediction.variance)
        return torch.cat(means).numpy() * self.scale, torch.cat(variances).numpy() * self.scale**2

    def summary(self) -> str:
        """The fitted process in the units of the data."""
        kernel = self.kernel
        space, time = (float(value) for value in kernel.base_kernel.effective_ranges())
        signal, noise = (
            self.scale * v.item() ** 0.5 for v in (kernel.outputscale, self.model.likelihood.noise)
        )
        return (
            f"Anomalies: sd {signal:.3g} plus noise of sd {noise:.3g}; "
            f"correlation falls to 0.05 at {space:,.0f} km and after {time:,.1f} days\n"
            f"The fit {'converged' if self.result.converged else 'stopped before it converged'}."
        )


def _tensor(array: np.ndarray) -> torch.Tensor:
    return torch.tensor(array, dtype=torch.float64, device="cpu")
