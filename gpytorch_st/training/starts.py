"""Starting values from the data, for the parameters that nobody has set."""

from collections.abc import Iterator

import gpytorch
import torch
from gpytorch import kernels
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from torch import Tensor

from ..kernels import GneitingKernel
from ..kernels.settable import SettableModule
from .axes import bounds_of
from .scales import column_spreads, typical_distance
from .survey import Term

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
    likelihood: gpytorch.Module, terms: list[Term], variance: Tensor, given: dict[str, float]
) -> None:
    """Start the likelihood at `given`, variances from the `[*batch]` variance, and ranges from the inputs."""
    for name, value in given.items():
        _start(likelihood, name, value)
    for module, name, suggested in _suggestions(likelihood, terms, variance):
        _start(module, name, suggested)


@torch.no_grad()
def reset_starts(likelihood: gpytorch.Module, terms: list[Term], variance: Tensor) -> list[Tensor]:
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
    likelihood: gpytorch.Module, terms: list[Term], variance: Tensor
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


def _lengthscales(term: Term) -> Tensor | float:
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
