"""`SpaceTimeRegressor`: a scikit-learn interface to the approximations and `fit`."""

import copy
import datetime
import re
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

from ._checks import check_choice, check_count, check_device
from .approximations import FITCKernel, VecchiaKernel, VIFKernel
from .inducing import sts_kmeans
from .kernels import GneitingKernel
from .training import fit

APPROXIMATIONS = ("vecchia", "fitc", "vif")
_EPOCH, _DAY = np.datetime64("1970-01-01"), np.timedelta64(1, "D")


class _Model(gpytorch.models.ExactGP):
    def __init__(self, x: Tensor, y: Tensor, kernel: Kernel) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


def _is_time(value: Any) -> bool:
    """Return whether this is a date, a duration or a pandas period."""
    kinds = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
    return isinstance(value, kinds) or hasattr(value, "start_time")


def _in_days(value: Any) -> Any:
    """Convert a date, or a period's start, to days since 1970 in UTC, and a duration to days."""
    if not _is_time(value):
        return value
    if value != value:  # NaT
        return np.nan
    value = getattr(value, "start_time", value)
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return np.timedelta64(value, "us") / _DAY
    return (np.datetime64(value, "us") - _EPOCH) / _DAY


def _dates_as_days(X: Any) -> Any:
    """Return a data frame, array or list of rows with any dates in its last column converted to days."""
    is_frame = hasattr(X, "isetitem")
    table: Any = np.array(X, dtype=object) if isinstance(X, list | tuple) else X
    if not (is_frame or isinstance(table, np.ndarray)) or table.ndim != 2 or 0 in table.shape:
        return X
    cells = table.iloc if is_frame else table
    if any(_is_time(cells[0, column]) for column in range(table.shape[1] - 1)):
        raise ValueError("X has dates in a column of coordinates. Move time to the last column.")
    if isinstance(cells[0, -1], str) and re.match(r"\d+[-/]\d+", cells[0, -1]):
        raise ValueError("The last column of X holds dates as text. Convert it with pandas.to_datetime.")
    times = cells[:, -1]
    if is_frame and times.dtype.kind == "M":
        days = (times.to_numpy("datetime64[us]", na_value=np.datetime64("NaT")) - _EPOCH) / _DAY
    elif times.dtype.kind in "Om" and any(map(_is_time, times)):
        days = np.array([_in_days(value) for value in times])
    else:
        return X
    if not is_frame:
        return np.column_stack([table[:, :-1], days])
    table = table.copy(deep=False)
    table.isetitem(table.shape[1] - 1, days)
    return table


def _tensor(values: np.ndarray) -> Tensor:
    """Copy an array to a tensor, as it may be read-only, have negative strides or be changed later."""
    return torch.from_numpy(np.array(values, dtype=np.float64, order="C"))


class SpaceTimeRegressor(RegressorMixin, BaseEstimator):
    """A scikit-learn regressor: a Gaussian process with a constant mean and Gaussian noise.

    ``X`` is ``[n, d + 1]``: ``d`` spatial coordinates in a common unit, and then time. Time may be given as
    dates, periods or durations, which are converted to days. The fit runs in float64.

    Args:
        approximation: ``"vecchia"``, ``"fitc"`` or ``"vif"``.
        nu: The smoothness of the `GneitingKernel`.
        advection: Whether that kernel learns a velocity.
        num_neighbors: The size of each row's conditioning set, for Vecchia and VIF.
        num_inducing: The number of inducing points that `sts_kmeans` aims at, for FITC and VIF.
        kernel: A GPyTorch kernel for the standardised targets, including its output scale. It replaces
            ``ScaleKernel(GneitingKernel(nu, advection=advection))``. A copy of it is fitted.
        objective: ``"likelihood"`` or ``"forecast"``, as for `gpytorch_st.fit`.
        max_iter: The largest number of L-BFGS steps.
        random_state: Seeds the inducing points and the random part of the ordering.
        device: Where the work is done, such as ``"cuda"``. The default is the CPU.

    Attributes:
        model_: The fitted ``ExactGP`` of ``(y - y_mean_) / y_scale_``.
        kernel_: Its kernel, without the approximation.
        result_: The `FitResult`.
        y_mean_: The mean of the training targets.
        y_scale_: Their standard deviation.
        n_iter_: The number of steps taken.

    Example:
        >>> import numpy as np
        >>> from gpytorch_st import SpaceTimeRegressor
        >>> random = np.random.default_rng(0)
        >>> X = random.random((100, 3))  # two coordinates, then time
        >>> y = np.sin(3 * X[:, 0] + X[:, 2]) + 0.1 * random.standard_normal(100)
        >>> regressor = SpaceTimeRegressor(num_neighbors=10).fit(X[:80], y[:80])
        >>> bool(regressor.score(X[80:], y[80:]) > 0.8)
        True
        >>> mean, std = regressor.predict(X[80:], return_std=True)
        >>> mean.shape, std.shape
        ((20,), (20,))
        >>> regressor.sample_y(X[80:], n_samples=5).shape
        (20, 5)
    """

    device: str | torch.device | None = None  # Released pickles lack it.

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
        device: str | torch.device | None = None,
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
        self.device = device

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
        """Fit the model, starting afresh. A fit that does not converge gives a ``ConvergenceWarning``.

        Args:
            X: The ``[n, d + 1]`` inputs: an array, a data frame or a list of rows.
            y: The ``[n]`` targets.

        Returns:
            This regressor.
        """
        X, y = validate_data(
            self, _dates_as_days(X), y, dtype=np.float64, y_numeric=True, ensure_min_features=2
        )
        x, y, steps = _tensor(X), _tensor(y), check_count(self.max_iter, "max_iter", 0)
        mean, scale = float(y.mean()), float(y.std(correction=0))
        # For constant targets, the standard deviation is only the rounding error of their mean.
        scale = scale if scale > 1e-14 * abs(mean) else 1.0
        with torch.device("cpu"):
            model = _Model(x, (y - mean) / scale, self._approximate(self._base_kernel(), x))
        model.to(check_device(self.device), torch.float64)
        with warnings.catch_warnings():
            # Its advice to call again is wrong here, as every fit starts afresh. It is reworded below.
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
        # In debug mode, GPyTorch warns about a prediction at the training inputs.
        with gpytorch.settings.debug(False):
            latent = self.model_.eval()(x.to(self.model_.train_targets))
        return self.model_.likelihood(latent) if include_noise else latent

    @torch.no_grad()
    def predict(
        self, X: Any, return_std: bool = False, return_cov: bool = False, *, include_noise: bool = True
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Predict at new inputs.

        Args:
            X: The ``[q, d + 1]`` inputs.
            return_std: Whether to return the standard deviations too.
            return_cov: Whether to return the covariance matrix too.
            include_noise: Whether these describe new observations, or else the latent process.

        Returns:
            The ``[q]`` means. On request, a pair of those and the ``[q]`` standard deviations or the
            ``[q, q]`` covariance.

        Raises:
            ValueError: If both ``return_std`` and ``return_cov`` are set.
        """
        if return_std and return_cov:
            raise ValueError("Ask for return_std or return_cov, not both: the diagonal holds the variances.")
        posterior = self._posterior(X, include_noise)
        mean = (self.y_mean_ + self.y_scale_ * posterior.mean).cpu().numpy()
        if return_cov:
            return mean, (self.y_scale_**2 * posterior.covariance_matrix).cpu().numpy()
        return (mean, (self.y_scale_ * posterior.stddev).cpu().numpy()) if return_std else mean

    @torch.no_grad()
    def sample_y(
        self,
        X: Any,
        n_samples: int = 1,
        random_state: int | np.random.RandomState | None = 0,
        *,
        include_noise: bool = True,
    ) -> np.ndarray:
        """Draw joint samples from the distribution that `predict` describes.

        Args:
            X: The ``[q, d + 1]`` inputs.
            n_samples: The number of draws.
            random_state: Seeds the draws.
            include_noise: Whether to draw new observations, or else the latent process.

        Returns:
            The ``[q, n_samples]`` draws.
        """
        posterior = self._posterior(X, include_noise)
        shape = check_count(n_samples, "n_samples"), len(posterior.mean)
        normals = _tensor(check_random_state(random_state).standard_normal(shape)).to(posterior.mean)
        return (self.y_mean_ + self.y_scale_ * posterior.rsample(base_samples=normals)).cpu().numpy().T
