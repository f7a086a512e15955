"""The coordinate in which each parameter is optimised.

GPyTorch's raw parameters suit L-BFGS badly: a softplus is linear in a large scale, so that steps depend
on the units, and a sigmoid puts a bound infinitely far away.

The coordinate of the Gneiting kernel's `a`.

All trainable parameters of a model as one vector with a box.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import gpytorch
import numpy as np
import torch
from gpytorch import kernels
from gpytorch.constraints import Interval
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from torch import Tensor, nn

from ..approximations import Approximation
from ..kernels import GneitingKernel
from .components import KernelComponent, column_spreads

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


def axis_for(module: nn.Module, name: str, term: KernelComponent | None) -> FreeAxis | ValueAxis:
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


def _unit(name: str, term: KernelComponent | None) -> Tensor | float:
    if term is not None and isinstance(term.kernel, GneitingKernel) and name == "raw_velocity":
        return term.scales.distance / term.scales.gap
    sparse = (Approximation, kernels.InducingPointKernel)
    if term is not None and isinstance(term.kernel, sparse) and name == "inducing_points":
        return column_spreads(term.x, term.ranks)
    return 1.0


# Keeps the coordinate alive where delta and gamma are both zero.
_EXPONENT_FLOOR = 0.02
# The largest log T at one gap. It keeps `a` within float32 where the likelihood would send it to infinity.
_LARGEST_LOG = 40.0


class DecayAxis:
    """`a` as the logarithm of `(delta + gamma d / 2) log(a gap^(2 alpha) + 1)`.

    That product is minus the log correlation at one place over one typical time gap. It has no unit, and
    the data determine it well, whereas `a` itself trades off against the other three along a curved ridge.
    """

    def __init__(self, term: KernelComponent) -> None:
        self._kernel, self._gap, self._dimensions = term.kernel, term.scales.gap, term.x.size(-1) - 1
        self.start = self.locate()
        self.lower, self.upper = self.start - math.inf, self.start + math.inf

    @staticmethod
    def suits(term: KernelComponent, name: str) -> bool:
        """Whether this is an `a` that may take any positive value: other bounds would not be a box."""
        if not isinstance(term.kernel, GneitingKernel) or name != "raw_a":
            return False
        constraint = term.kernel.raw_a_constraint
        return bool((constraint.lower_bound == 0).all() and constraint.upper_bound.isinf().all())

    def locate(self) -> Tensor:
        """The coordinates of the kernel's present values."""
        exponent, unit = self._factors({})
        return (exponent * torch.log1p(self._kernel.a * unit)).log().flatten()

    def decode(self, z: Tensor, known: Raws) -> Raws:
        exponent, unit = self._factors(known)
        a = torch.expm1((z.view_as(exponent).exp() / exponent).clamp_max(_LARGEST_LOG)) / unit
        return {self._kernel.raw_a: self._kernel.raw_a_constraint.inverse_transform(a)}

    def _factors(self, known: Raws) -> tuple[Tensor, Tensor]:
        """The `[*batch]` exponent of `T`, and `gap^(2 alpha)`."""
        alpha, gamma, delta = (self._value(f"raw_{name}", known) for name in ("alpha", "gamma", "delta"))
        return delta + gamma * self._dimensions / 2 + _EXPONENT_FLOOR, self._gap ** (2 * alpha)

    def _value(self, name: str, known: Raws) -> Tensor:
        raw = getattr(self._kernel, name)
        return getattr(self._kernel, f"{name}_constraint").transform(known.get(raw, raw.detach()))


class ParameterVector:
    """The map from a `[p]` vector to a model's raw parameters, and its adjoint."""

    def __init__(self, model: nn.Module, terms: list[KernelComponent], mean: "MeanAxis | None") -> None:
        term_of = {term.kernel: term for term in terms}
        taken = set(mean.parameters if mean else ())
        owners = {
            parameter: (module, name)
            for module in model.modules()
            for name, parameter in module.named_parameters(recurse=False)
            if parameter.requires_grad and parameter.numel() and parameter not in taken
        }
        self.terms = terms
        self._own: dict[Tensor, DecayAxis | FreeAxis | ValueAxis] = {}
        # The axis of `a` comes last, because it needs the new values of its kernel's other parameters.
        for module, name in sorted(owners.values(), key=lambda owner: owner[1] == "raw_a"):
            term = term_of.get(module)
            with torch.no_grad():
                if term and DecayAxis.suits(term, name):
                    self._own[getattr(module, name)] = DecayAxis(term)
                else:
                    self._own[getattr(module, name)] = axis_for(module, name, term)
        self._axes: list[Axis] = [*self._own.values()]
        if mean:
            self._axes.append(mean)
        self.mean_basis = mean.basis.cpu() if mean else None
        self.start = _vector([axis.start for axis in self._axes])
        self.lower = _vector([axis.lower for axis in self._axes])
        self.upper = _vector([axis.upper for axis in self._axes])
        self.groups = _vector([torch.full_like(a.start, a is mean) for a in self._axes]).astype(int)

    @torch.no_grad()
    def locate(self, parameters: Sequence[Tensor]) -> np.ndarray:
        """The `[p]` coordinates of some parameters' present values, and NaN for all others."""
        axes = [self._own[parameter] for parameter in parameters if parameter in self._own]
        found: dict[Axis, Tensor] = {axis: axis.locate() for axis in axes}
        x = _vector([found.get(axis, axis.start * torch.nan) for axis in self._axes])
        return x.clip(self.lower, self.upper)

    def cusps(self) -> np.ndarray:
        """Which of the `[p]` coordinates are the velocity of a kernel that is not differentiable at zero."""
        kernels = [term.kernel for term in self.terms if isinstance(term.kernel, GneitingKernel)]
        return ~np.isnan(self.locate([k.raw_velocity for k in kernels if k.advection and (k.nu <= 1).any()]))

    def assign(self, x: np.ndarray) -> None:
        """Put the parameters at `[p]` coordinates into the model."""
        if not self._axes:
            return
        self._x = self._axes[0].start.new_tensor(x).requires_grad_()
        self._raws: dict[Tensor, Tensor] = {}
        for axis, z in zip(self._axes, self._x.split([len(a.start) for a in self._axes]), strict=True):
            self._raws.update(axis.decode(z, self._raws))
        if not torch.cat([raw.detach().flatten() for raw in self._raws.values()]).isfinite().all():
            raise FloatingPointError("A parameter is not finite.")
        with torch.no_grad():
            for parameter, raw in self._raws.items():
                parameter.copy_(raw)

    def gradient(self, value: Tensor) -> np.ndarray:
        """The `[p]` gradient of a scalar that the model computed after the last `assign`."""
        if not (self._axes and value.requires_grad):
            return np.zeros_like(self.start)
        slopes = torch.autograd.grad(value, list(self._raws), materialize_grads=True)
        return _vector(torch.autograd.grad(list(self._raws.values()), self._x, slopes))


def _vector(parts: Sequence[Tensor]) -> np.ndarray:
    return torch.cat(list(parts)).detach().cpu().double().numpy() if parts else np.empty(0)


class MeanAxis:
    """The mean's `p` parameters as `origin + basis z`, with a `[p, k]` basis."""

    def __init__(self, parameters: list[nn.Parameter], basis: Tensor) -> None:
        self.parameters, self._origin, self.basis = parameters, _flat(parameters), basis
        self.start = basis.new_zeros(basis.size(1))
        self.lower, self.upper = self.start - math.inf, self.start + math.inf

    def decode(self, z: Tensor, known: Raws) -> Raws:
        return _unflatten(self._origin + self.basis @ z, self.parameters)


def _flat(parameters: list[nn.Parameter]) -> Tensor:
    return torch.cat([parameter.detach().flatten() for parameter in parameters])


def _unflatten(vector: Tensor, parameters: list[nn.Parameter]) -> Raws:
    parts = vector.split([parameter.numel() for parameter in parameters])
    return {parameter: part.view_as(parameter) for parameter, part in zip(parameters, parts, strict=True)}
