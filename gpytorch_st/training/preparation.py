"""Take a model from the user's hands to the optimiser's first point."""

from typing import NamedTuple

import gpytorch
import torch
from gpytorch.likelihoods import _GaussianLikelihoodBase
from torch import Tensor

from ..approximations import Approximation, ranks_of
from ..laplace import LaplaceGP
from ..likelihoods import starting_values
from .coordinates import Coordinates
from .data import check_targets_match
from .mean import MeanRegression, mean_parameters
from .objectives import direct_algebra
from .starts import set_starts
from .survey import survey


class Prepared(NamedTuple):
    """The coordinates of a started model, and the `[*batch]` variance of its targets about the mean."""

    coordinates: Coordinates
    variance: Tensor


def prepare(
    model: gpytorch.Module,
    objective: gpytorch.Module,
    resolution: float,
    start: bool = True,
    mean_basis: Tensor | None = None,
) -> Prepared:
    """Set the starting values, if asked. `resolution` is the machine epsilon of the model's own dtype."""
    y, ranks = model.train_targets, ranks_of(model)
    prior = model(*model.train_inputs)
    check_targets_match(prior.mean, y, len(prior.event_shape))
    marginal = None
    if not isinstance(model.likelihood, _GaussianLikelihoodBase):
        # The targets are not on the latent scale, so the mean is aimed at their level there.
        arguments = model.training_arguments() if isinstance(model, LaplaceGP) else {}
        marginal = starting_values(model.likelihood, y, arguments)
        y = torch.full_like(y, marginal.mean, dtype=prior.mean.dtype)
    terms = survey(prior.lazy_covariance_matrix)
    parameters = mean_parameters(model, prior.mean)
    regression = MeanRegression(parameters, prior.mean, y, resolution, ranks) if parameters else None
    with torch.no_grad():
        residual = regression.residual if regression else y - prior.mean
        variance = ranks.average(residual.square().flatten(-min(residual.dim(), len(prior.event_shape))), -1)
        # A mean that fits to the last digit says nothing about the scale.
        variance = torch.where(
            variance > (10 * resolution) ** 2 * ranks.average(y.square().flatten()), variance, 1.0
        )
        if marginal is not None:
            variance = torch.full_like(variance, marginal.variance)
        if start:
            set_starts(model.likelihood, terms, variance, marginal.parameters if marginal else {})
        for term in terms:
            if start and isinstance(term.kernel, Approximation) and term.kernel.adaptive:
                term.kernel.update_neighbors()
        if regression and mean_basis is None:
            _weigh(model, regression, variance)
        if regression and start:
            _start_mean(model, objective, regression)
    return Prepared(Coordinates(model, terms, regression.axis(mean_basis) if regression else None), variance)


def _weigh(model: gpytorch.Module, regression: MeanRegression, variance: Tensor) -> None:
    """Turn the regression of the mean into generalised least squares."""
    inputs = model.train_inputs
    gaussian, prior = isinstance(model.likelihood, _GaussianLikelihoodBase), model(*inputs)
    if gaussian:
        covariance = model.likelihood(prior, *inputs).lazy_covariance_matrix
    else:
        # Only the coordinates of the mean depend on this guess at how much each row tells.
        covariance = prior.lazy_covariance_matrix.add_diagonal(0.5 * variance.mean().reshape(1))
    with direct_algebra():
        regression.generalize(covariance, variance)


def _start_mean(model: gpytorch.Module, objective: gpytorch.Module, regression: MeanRegression) -> None:
    """Move the mean to its least-squares fit, if it is not the user's and that is better."""
    inputs, y, solution = model.train_inputs, model.train_targets, regression.solution()
    constants = [m.raw_constant for m in model.modules() if isinstance(m, gpytorch.means.ConstantMean)]
    if any(constant in solution and constant.any() for constant in constants):
        return
    # Least squares cannot lower the likelihood, so only a prior or another objective calls for a comparison.
    compare = any(p in solution for _, owner, *_ in model.named_priors() for p in owner.parameters())
    compare |= not isinstance(objective, gpytorch.mlls.ExactMarginalLogLikelihood)
    before = objective(model(*inputs), y, *inputs).mean() if compare else None
    previous = {parameter: parameter.clone() for parameter in solution}
    for parameter, value in solution.items():
        parameter.copy_(value)
    if before is not None and not objective(model(*inputs), y, *inputs).mean() > before:
        for parameter, value in previous.items():
            parameter.copy_(value)
