"""Starting values from the data, for the parameters that nobody has set.

Take a model from the user's hands to the optimiser's first point.
"""

from collections.abc import Iterator
from typing import NamedTuple

import gpytorch
import torch
from gpytorch import kernels
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from torch import Tensor

from ..approximations import Approximation, ranks_of
from ..kernels import GneitingKernel
from ..kernels.settable import SettableModule
from ..laplace import LaplaceGP
from ..likelihoods import starting_values
from .components import KernelComponent, collect_kernels, column_spreads, typical_distance
from .data import check_targets_match
from .mean import MeanRegression, mean_parameters
from .objectives import direct_algebra
from .transforms import ParameterVector, bounds_of

_NOISE_SHARE = 0.1
# The lengthscale of some other kernels, such as the periodic one, is not a distance.
_DISTANCE_KERNELS = (
    kernels.MaternKernel,
    kernels.RBFKernel,
    kernels.RQKernel,
    kernels.PiecewisePolynomialKernel,
    kernels.keops.MaternKernel,
    kernels.keops.RBFKernel,
)


def set_starts(
    likelihood: gpytorch.Module, terms: list[KernelComponent], variance: Tensor, given: dict[str, float]
) -> None:
    """Start the likelihood at `given`, variances from the `[*batch]` variance, and ranges from the inputs."""
    for name, value in given.items():
        _start(likelihood, name, value)
    for module, name, suggested in _suggestions(likelihood, terms, variance):
        _start(module, name, suggested)


@torch.no_grad()
def reset_starts(likelihood: gpytorch.Module, terms: list[KernelComponent], variance: Tensor) -> list[Tensor]:
    """Put the data's starting values into the trainable parameters, set or not, and list those."""
    starts = list(_suggestions(likelihood, terms, variance))
    starts += [
        (t.kernel, "velocity", 0.0)
        for t in terms
        if isinstance(t.kernel, GneitingKernel) and t.kernel.advection
    ]
    for module, name, value in starts:
        _start(module, name, value, overwrite=True)
    return [getattr(module, f"raw_{name}") for module, name, _ in starts]


def _suggestions(
    likelihood: gpytorch.Module, terms: list[KernelComponent], variance: Tensor
) -> Iterator[tuple[gpytorch.Module, str, Tensor | float]]:
    """Each module and parameter name for which the data suggest a value, with that value."""
    for module in likelihood.modules():
        if isinstance(module, HomoskedasticNoise):
            noise = _NOISE_SHARE * _for_batch(variance, module.raw_noise.shape[:-1])
            yield module, "noise", noise.unsqueeze(-1)
    for term in terms:
        kernel = term.kernel
        if isinstance(kernel, kernels.ScaleKernel):
            signal = 1.0 if term.scaled else (1 - _NOISE_SHARE) * variance
            signal = _for_batch(torch.ones_like(variance) * signal, kernel.raw_outputscale.shape)
            yield kernel, "outputscale", term.share * signal
        elif isinstance(kernel, kernels.LinearKernel):
            size = float(term.ranks.average(term.x.square().sum(-1).flatten())) or 1.0
            yield kernel, "variance", term.share * (1.0 if term.scaled else variance.mean()) / size
        elif isinstance(kernel, GneitingKernel):
            # This checks the number of columns, and sizes the velocity before it is given coordinates.
            kernel.split_columns(term.x.size(-1))
            yield kernel, "c", 1 / (term.stretch * term.scales.distance)
            yield kernel, "a", 0.5 * (term.stretch * term.scales.gap) ** (-2 * kernel.alpha.detach())
        elif isinstance(kernel, _DISTANCE_KERNELS):
            yield kernel, "lengthscale", term.stretch * _lengthscales(term)


def _lengthscales(term: KernelComponent) -> Tensor | float:
    spreads = column_spreads(term.x, term.ranks)
    if term.kernel.raw_lengthscale.size(-1) != len(spreads):
        return typical_distance(spreads)
    return typical_distance(spreads.sign()) * torch.where(spreads > 0, spreads, 1.0)


def _for_batch(variance: Tensor, shape: torch.Size) -> Tensor:
    """The variance of each batch member, or their mean for a parameter that they share."""
    return variance.reshape(shape) if variance.numel() == shape.numel() else variance.mean()


def _start(module: gpytorch.Module, name: str, value: Tensor | float, overwrite: bool = False) -> None:
    """Set a parameter that is neither frozen nor set already, as near to `value` as its constraint allows."""
    raw = getattr(module, f"raw_{name}")
    untouched = module.is_default(name) if isinstance(module, SettableModule) else not raw.any()
    if not (raw.requires_grad and (untouched or overwrite)):
        return
    constraint = module.constraint_for_parameter_name(f"raw_{name}")
    start = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
    if constraint is not None:
        start = constraint.inverse_transform(start.clamp(*bounds_of(constraint, raw)))
    with torch.no_grad():
        raw.copy_(start)


class Prepared(NamedTuple):
    """The coordinates of a started model, and the `[*batch]` variance of its targets about the mean."""

    coordinates: ParameterVector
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
    terms = collect_kernels(prior.lazy_covariance_matrix)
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
    return Prepared(
        ParameterVector(model, terms, regression.axis(mean_basis) if regression else None), variance
    )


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
