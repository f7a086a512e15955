"""The Gaussian marginal likelihood, the choice of an objective, and the settings to evaluate it under."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import gpytorch
import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .._checks import check_choice
from ..approximations import Approximation, ranks_of
from ..approximations.density import is_partial, mean_log_density
from ..approximations.seams import add_priors
from .data import check_targets_match, training_mode
from .forecast import ForecastLogLikelihood
from .inference import inference_of


class ExactMarginalLogLikelihood(gpytorch.mlls.ExactMarginalLogLikelihood):
    """GPyTorch's objective ``(log p(y) + log priors) / n``, independent of the global solver settings.

    An approximation is evaluated by its own operator. A plain kernel is evaluated by a Cholesky
    factorisation at any size, never by stochastic estimates. For a distributed model, the objective covers
    the rows of all ranks.

    Args:
        likelihood: The model's Gaussian likelihood.
        model: An ``ExactGP``.

    Example:
        >>> import gpytorch, torch
        >>> import gpytorch_st as gst
        >>> class Model(gpytorch.models.ExactGP):
        ...     def __init__(self, x, y):
        ...         super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        ...         self.mean = gpytorch.means.ConstantMean()
        ...         self.kernel = gpytorch.kernels.ScaleKernel(gst.GneitingKernel())
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))
        >>> x = torch.cartesian_prod(torch.linspace(0, 1, 6), torch.arange(8.0))  # place, time
        >>> noise = 0.3 * torch.randn(48, generator=torch.Generator().manual_seed(0))
        >>> model = Model(x, torch.sin(3 * x[:, 0] + x[:, 1] / 2) + noise)
        >>> objective = gst.ExactMarginalLogLikelihood(model.likelihood, model)
        >>> value = objective(model(x), model.train_targets)
        >>> bool(torch.isclose(value, model.likelihood(model(x)).log_prob(model.train_targets) / 48))
        True
    """

    def forward(self, function_dist: Any, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        """Evaluate the objective.

        Args:
            function_dist: The prior at the training inputs, ``model(x)``.
            target: The ``[*batch, n]`` targets.
            *params: Passed to the likelihood.
            **kwargs: Passed to the likelihood.

        Returns:
            The ``[*batch]`` objective per row.
        """
        with direct_algebra():
            if not (isinstance(function_dist, MultivariateNormal) and is_partial(function_dist)):
                return super().forward(function_dist, target, *params, **kwargs)
            check_targets_match(function_dist.mean, target, 1)
            value = mean_log_density(self.likelihood(function_dist, *params, **kwargs), target)
            return add_priors(self, value, ranks_of(self.model).count(target.size(-1)), params)


def build_objective(model: gpytorch.Module, name: str, **options: Any) -> gpytorch.mlls.MarginalLogLikelihood:
    """Return the objective called ``name`` for this model. ``options`` are for the forecast objective."""
    check_choice(name, "objective", ("likelihood", "forecast"))
    if not isinstance(model, gpytorch.models.ExactGP):
        raise TypeError(
            f"fit needs a gpytorch.models.ExactGP or a LaplaceGP, got {type(model).__name__}. "
            "Train other models with a loop of your own."
        )
    if name == "forecast":
        return ForecastLogLikelihood(model.likelihood, model, **options)
    if given := [option for option, value in options.items() if value is not None]:
        raise ValueError(f'{given[0]} belongs to objective="forecast".')
    objective_class = inference_of(model).objective_class or ExactMarginalLogLikelihood
    return objective_class(model.likelihood, model)


@contextmanager
def fitting_mode(model: gpytorch.Module, dtype: torch.dtype) -> Iterator[None]:
    """Set the model up for evaluating objectives, and restore all but its parameter values on leaving.

    Within the context it is in training mode and in ``dtype``, with gradients and `direct_algebra`, and its
    neighbours change only on request.
    """
    with training_mode(model, dtype), torch.enable_grad(), direct_algebra(), ExitStack() as stack:
        for module in model.modules():
            if isinstance(module, Approximation):
                stack.enter_context(module.hold_neighbors())
        yield


@contextmanager
def direct_algebra() -> Iterator[None]:
    """Make GPyTorch use an operator's own solve and determinant, or else Cholesky, never CG or Lanczos."""
    with (
        # With `log_prob=False`, which BoTorch sets, GPyTorch would bypass the operator.
        settings.fast_computations(covar_root_decomposition=False, log_prob=True, solves=False),
        settings.max_cholesky_size(sys.maxsize),
        settings.skip_logdet_forward(False),
        settings.lazily_evaluate_kernels(True),
    ):
        yield
