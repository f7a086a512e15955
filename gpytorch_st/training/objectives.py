"""The objectives that `fit` maximises."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gpytorch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .._checks import check_choice
from ..approximations import ranks_of
from ..approximations.density import is_partial, mean_log_density
from ..approximations.seams import add_priors
from ..laplace import LaplaceGP, LaplaceMarginalLogLikelihood
from .data import check_targets_match
from .forecast import ForecastLogLikelihood


@contextmanager
def direct_algebra() -> Iterator[None]:
    """Send solves and determinants to the operator's own method, or else to a Cholesky factor."""
    with (
        # With the second flag off, as BoTorch leaves it, `log_prob` never asks the operator.
        settings.fast_computations(covar_root_decomposition=False, log_prob=True, solves=False),
        settings.max_cholesky_size(sys.maxsize),
        settings.skip_logdet_forward(False),
        settings.lazily_evaluate_kernels(True),
    ):
        yield


class ExactMarginalLogLikelihood(gpytorch.mlls.ExactMarginalLogLikelihood):
    """GPyTorch's objective, `(log p(y) + log priors) / n`, whatever the global solver settings.

    An approximation is evaluated by its own operator. A plain kernel is evaluated by a Cholesky
    factorisation at any size, never by stochastic estimates. For a distributed model it is the objective
    of the rows of all ranks.
    """

    def forward(self, function_dist: Any, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        """The `[*batch]` objective of the `[*batch, n]` targets."""
        with direct_algebra():
            if not (isinstance(function_dist, MultivariateNormal) and is_partial(function_dist)):
                return super().forward(function_dist, target, *params, **kwargs)
            check_targets_match(function_dist.mean, target, 1)
            value = mean_log_density(self.likelihood(function_dist, *params, **kwargs), target)
            return add_priors(self, value, ranks_of(self.model).count(target.size(-1)), params)


def build_objective(model: gpytorch.Module, name: str, **options: Any) -> gpytorch.mlls.MarginalLogLikelihood:
    """The objective called `name` for this kind of model. The options are those of the forecast objective."""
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
    kind = LaplaceMarginalLogLikelihood if isinstance(model, LaplaceGP) else ExactMarginalLogLikelihood
    return kind(model.likelihood, model)
