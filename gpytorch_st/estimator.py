"""A scikit-learn regressor around the approximations and `fit`."""

import copy
import warnings
from typing import Any, Self

import gpytorch
import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError(
        'SpaceTimeRegressor needs scikit-learn 1.6 or later: pip install "scikit-learn>=1.6".'
    ) from error

from ._checks import check_choice, check_count
from .approximations import FITCKernel, VecchiaKernel, VIFKernel
from .inducing import sts_kmeans
from .kernels import GneitingKernel
from .training import fit

APPROXIMATIONS = ("vecchia", "fitc", "vif")


class _Model(gpytorch.models.ExactGP):
    def __init__(self, x: Tensor, y: Tensor, kernel: Kernel) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


def _dates_as_days(X: Any) -> Any:
    """A data frame whose last column holds dates, with days since 1970 in their place."""
    if not (hasattr(X, "isetitem") and X.shape[1] and X.dtypes.iloc[-1].kind == "M"):
        return X
    X, dates = X.copy(deep=False), X.iloc[:, -1].to_numpy("datetime64[us]")
    X.isetitem(X.shape[1] - 1, (dates - np.datetime64("1970-01-01")) / np.timedelta64(1, "D"))
    return X


def _tensor(values: np.ndarray) -> Tensor:
    """A copy, as the caller's array may be read-only, run backwards or change later."""
    return torch.from_numpy(np.array(values, dtype=np.float64, order="C"))


class SpaceTimeRegressor(RegressorMixin, BaseEstimator):
    """A Gaussian process with a constant mean and Gaussian noise, fitted in float64 on the CPU.

    ``X`` is ``[n, d + 1]``: coordinates that share one unit, then time. In a data frame, time may be dates,
    which count in days.

    Args:
        approximation: ``"vecchia"``, ``"fitc"`` or ``"vif"``.
        nu: The smoothness of the `GneitingKernel`.
        advection: Whether that kernel learns a drift.
        num_neighbors: For Vecchia and VIF.
        num_inducing: For FITC and VIF: the number of points that `sts_kmeans` aims at.
        kernel: A GPyTorch kernel of the standardised targets, with its scale, in place of
            ``ScaleKernel(GneitingKernel(nu, advection=advection))``. A copy of it is fitted.
        objective: ``"likelihood"`` or ``"forecast"``, as for `fit`.
        max_iter: The most L-BFGS steps.
        random_state: Fixes the inducing points and the random part of the ordering.

    Attributes:
        model_: The fitted ``ExactGP`` of ``(y - y_mean_) / y_scale_``.
        kernel_: Its kernel, without the approximation.
        result_: The `FitResult`.
    """

    def __init__(
        self,
        approximation: str = "vecchia",
        *,
        nu: float = 1.5,
        advection: bool = False,
        num_neighbors: int = 30,
        num_inducing: int = 200,
        kernel: Kernel | None = None,
        objective: str = "likelihood",
        max_iter: int = 200,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.approximation = approximation
        self.nu = nu
        self.advection = advection
        self.num_neighbors = num_neighbors
        self.num_inducing = num_inducing
        self.kernel = kernel
        self.objective = objective
        self.max_iter = max_iter
        self.random_state = random_state

    def _base_kernel(self) -> Kernel:
        if self.kernel is None:
            return ScaleKernel(GneitingKernel(nu=self.nu, advection=self.advection))
        if not isinstance(self.kernel, Kernel):
            kind = type(self.kernel)
            raise TypeError(f"kernel must be a GPyTorch kernel, not {kind.__module__}.{kind.__name__}.")
        if isinstance(self.kernel, VecchiaKernel | VIFKernel) or self.kernel.batch_shape:
            raise ValueError(
                "kernel must have neither an approximation around it nor a batch. Choose the former with "
                "approximation=, and use MultiOutputRegressor for several targets."
            )
        return copy.deepcopy(self.kernel)

    def _approximate(self, base: Kernel, x: Tensor) -> Kernel:
        check_choice(self.approximation, "approximation", APPROXIMATIONS)
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        if self.approximation == "vecchia":
            return VecchiaKernel(base, self.num_neighbors, seed=seed)
        points = sts_kmeans(x, check_count(self.num_inducing, "num_inducing"), seed)
        if self.approximation == "fitc":
            return FITCKernel(base, points)
        return VIFKernel(base, points, self.num_neighbors, seed=seed)

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to ``[n, d + 1]`` inputs and ``[n]`` targets."""
        X, y = validate_data(
            self, _dates_as_days(X), y, dtype=np.float64, y_numeric=True, ensure_min_features=2
        )
        x, y, steps = _tensor(X), _tensor(y), check_count(self.max_iter, "max_iter", 0)
        mean, scale = float(y.mean()), float(y.std(correction=0))
        # The spread of equal values is the rounding error of their mean.
        scale = scale if scale > 1e-14 * abs(mean) else 1.0
        with torch.device("cpu"):
            model = _Model(x, (y - mean) / scale, self._approximate(self._base_kernel(), x))
        model.to("cpu", torch.float64)
        with warnings.catch_warnings():
            # Its advice to call again does not hold here, where every fit starts afresh.
            warnings.filterwarnings("ignore", "The fit did not converge")
            self.result_ = fit(model, self.objective, False, max_iterations=steps)
        self.model_, self.kernel_ = model.eval(), model.covar_module.base_kernel
        self.y_mean_, self.y_scale_, self.n_iter_ = mean, scale, self.result_.iterations
        if steps and not self.result_.converged:
            message = self.result_.message.replace("Call fit again", "Raise max_iter")
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def _posterior(self, X: Any, include_noise: bool) -> MultivariateNormal:
        check_is_fitted(self, "model_")
        x = _tensor(validate_data(self, _dates_as_days(X), dtype=np.float64, reset=False))
        # GPyTorch's debug mode takes a prediction at the training inputs for a mistake.
        with gpytorch.settings.debug(False):
            latent = self.model_.eval()(x)
        return self.model_.likelihood(latent) if include_noise else latent

    @torch.no_grad()
    def predict(
        self, X: Any, return_std: bool = False, return_cov: bool = False, *, include_noise: bool = True
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The ``[q]`` means, with ``[q]`` standard deviations or the ``[q, q]`` covariance on request.

        These describe new observations or, with ``include_noise=False``, the process itself.
        """
        if return_std and return_cov:
            raise ValueError("Ask for return_std or return_cov, not both: the diagonal holds the variances.")
        posterior = self._posterior(X, include_noise)
        mean = (self.y_mean_ + self.y_scale_ * posterior.mean).numpy()
        if return_cov:
            return mean, (self.y_scale_**2 * posterior.covariance_matrix).numpy()
        return (mean, (self.y_scale_ * posterior.stddev).numpy()) if return_std else mean

    @torch.no_grad()
    def sample_y(
        self,
        X: Any,
        n_samples: int = 1,
        random_state: int | np.random.RandomState | None = 0,
        *,
        include_noise: bool = True,
    ) -> np.ndarray:
        """``[q, n_samples]`` joint draws from the distribution that `predict` describes."""
        posterior = self._posterior(X, include_noise)
        shape = check_count(n_samples, "n_samples"), len(posterior.mean)
        normals = _tensor(check_random_state(random_state).standard_normal(shape))
        return (self.y_mean_ + self.y_scale_ * posterior.rsample(base_samples=normals)).numpy().T
