"""The coordinate in which each parameter is optimised.

GPyTorch's raw parameters suit L-BFGS badly: a softplus is linear in a large scale, so that steps depend
on the units, and a sigmoid puts a bound infinitely far away.
"""

import math
from collections.abc import Callable, Mapping
from typing import Protocol

import gpytorch
import torch
from gpytorch import kernels
from gpytorch.constraints import Interval
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from torch import Tensor, nn

from ..approximations import Approximation
from ..kernels import GneitingKernel
from .scales import column_spreads
from .survey import Term

# The parameters that are known to be scales, with the classes in which they are.
_SCALES = {
    "raw_lengthscale": kernels.Kernel,
    "raw_outputscale": kernels.ScaleKernel,
    "raw_noise": (HomoskedasticNoise, gpytorch.likelihoods.MultitaskGaussianLikelihood),
    "raw_variance": kernels.LinearKernel,
    **dict.fromkeys(("raw_a", "raw_c", "raw_nu"), GneitingKernel),
}
# Data that prefer a Gaussian correlation would send nu to infinity, at a growing cost for each evaluation.
_LARGEST_NU = 30.0
# Data that prefer an exponential decay in time would send delta to infinity and `a` to zero. Here
# `T^-delta` is within 0.003 of that limit at every lag.
_LARGEST_DELTA = 100.0

Raws = Mapping[Tensor, Tensor]
Warp = Callable[[Tensor], Tensor]


class Axis(Protocol):
    """`k` coordinates, with their `[k]` start and box, that stand for one or more parameters."""

    start: Tensor
    lower: Tensor
    upper: Tensor

    def decode(self, z: Tensor, known: Raws) -> Raws:
        """The raw value of each parameter at `[k]` coordinates, given those of the earlier axes."""


class FreeAxis:
    """An unconstrained parameter, in multiples of `unit` from its start."""

    def __init__(self, parameter: nn.Parameter, unit: Tensor | float = 1.0) -> None:
        self._parameter, self._origin, self._unit = parameter, parameter.detach().clone(), unit
        self.start = parameter.new_zeros(parameter.numel())
        self.lower, self.upper = self.start - math.inf, self.start + math.inf

    def locate(self) -> Tensor:
        """The `[k]` coordinates of the parameter's present value."""
        return ((self._parameter - self._origin) / self._unit).nan_to_num().flatten()

    def decode(self, z: Tensor, known: Raws) -> Raws:
        return {self._parameter: self._origin + self._unit * z.view_as(self._origin)}


class ValueAxis:
    """A constrained parameter, as a function of its value, with a box at the constraint's bounds."""

    def __init__(self, parameter: nn.Parameter, constraint: Interval, warps: tuple[Warp, Warp]) -> None:
        self._parameter, self._constraint = parameter, constraint
        self._warp, self._unwarp = warps
        self._bounds = bounds_of(constraint, parameter)
        self.lower, self.upper = (self._warp(bound).flatten() for bound in self._bounds)
        self.start = self.locate()

    def locate(self) -> Tensor:
        """The `[k]` coordinates of the parameter's present value."""
        return self._warp(self._constraint.transform(self._parameter).clamp(*self._bounds)).flatten()

    def decode(self, z: Tensor, known: Raws) -> Raws:
        return {self._parameter: self._constraint.inverse_transform(self._unwarp(z.view_as(self._parameter)))}


def bounds_of(constraint: Interval, parameter: Tensor) -> tuple[Tensor, Tensor]:
    """The constraint's bounds in the parameter's shape, moved inwards so that raw values stay finite."""
    lower, upper = (b.to(parameter).expand_as(parameter) for b in _limits(constraint))
    margin = max(1e-8, 10 * torch.finfo(parameter.dtype).eps)
    width = torch.where((upper - lower).isfinite(), upper - lower, 0.0)
    # An interval of scales may span many orders of magnitude, so the lower margin is not a share of it.
    below = margin * torch.where(lower != 0, lower.abs(), width.clamp_max(1.0))
    above = margin * torch.maximum(upper.abs(), torch.where(lower.isfinite(), width, 1.0))
    return lower + below.nan_to_num(posinf=0.0), upper - above.nan_to_num(posinf=0.0)


def axis_for(module: nn.Module, name: str, term: Term | None) -> FreeAxis | ValueAxis:
    """The axis of a module's own parameter. `term` describes the module if it is a kernel."""
    parameter = getattr(module, name)
    constraint = module.constraint_for_parameter_name(name) if isinstance(module, gpytorch.Module) else None
    if constraint is None or not any(bound.isfinite().all() for bound in _limits(constraint)):
        return FreeAxis(parameter, _unit(name, term))
    lower, upper = (bound.to(parameter) for bound in _limits(constraint))
    positive, capped = bool((lower >= 0).all()), bool(upper.isfinite().all())
    if isinstance(module, GneitingKernel) and name == "raw_delta" and positive:
        # Zero is an ordinary value of delta, so it must be within reach.
        axis = ValueAxis(parameter, constraint, (lambda v: v.clamp_min(1e-8).log1p(), torch.expm1))
        if not capped:
            axis.upper = torch.maximum(axis.start, axis.lower + math.log1p(_LARGEST_DELTA))
        return axis
    if isinstance(module, GneitingKernel) and name == "raw_nu" and positive and not capped:
        axis = ValueAxis(parameter, constraint, (torch.log, torch.exp))
        axis.upper = axis.start.clamp_min(math.log(_LARGEST_NU))
        return axis
    scale = isinstance(module, _SCALES.get(name, ()))
    if positive and (not capped or scale or bool(((lower > 0) & (upper > 1e3 * lower)).all())):
        return ValueAxis(parameter, constraint, (torch.log, torch.exp))
    if capped and lower.isfinite().all():
        width = upper - lower
        return ValueAxis(parameter, constraint, (lambda v: (v - lower) / width, lambda z: lower + z * width))
    # A signed value with one bound: nothing but the bound and the start hints at its size.
    unit = torch.maximum((upper if capped else lower).abs(), constraint.transform(parameter).abs())
    unit = torch.where(unit > 0, unit, 1.0)
    return ValueAxis(parameter, constraint, (lambda v: v / unit, lambda z: z * unit))


def _limits(constraint: Interval) -> tuple[Tensor, Tensor]:
    return constraint.lower_bound, constraint.upper_bound


def _unit(name: str, term: Term | None) -> Tensor | float:
    if term is not None and isinstance(term.kernel, GneitingKernel) and name == "raw_velocity":
        return term.scales.distance / term.scales.gap
    sparse = (Approximation, kernels.InducingPointKernel)
    if term is not None and isinstance(term.kernel, sparse) and name == "inducing_points":
        return column_spreads(term.x, term.ranks)
    return 1.0
