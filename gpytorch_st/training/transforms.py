"""Map a model's trainable parameters to one vector of well-scaled coordinates with box bounds.

GPyTorch's raw parameters suit L-BFGS badly. A softplus is linear for large values, so steps would depend on
the units, and a sigmoid puts a bound infinitely far away. Each parameter gets a `Transform` of its own.

Checkpoints hold the optimiser's memory in these coordinates, so changing one invalidates that memory.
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
from .components import KernelComponent

# The parameters that are known to be scales, each with the classes in which it is one.
_SCALE_PARAMETERS = {
    "raw_lengthscale": kernels.Kernel,
    "raw_outputscale": kernels.ScaleKernel,
    "raw_noise": (HomoskedasticNoise, gpytorch.likelihoods.MultitaskGaussianLikelihood),
    "raw_variance": kernels.LinearKernel,
    **dict.fromkeys(("raw_a", "raw_c", "raw_nu"), GneitingKernel),
}
# Data that prefer a Gaussian correlation would send nu to infinity, and evaluations get slower as nu grows.
_MAX_NU = 30.0
# Data that prefer an exponential decay in time would send delta to infinity and `a` to zero. At this delta,
# `T^-delta` is within 0.003 of that limit at every lag.
_MAX_DELTA = 100.0
# Added to the exponent in `DecayTransform`, which would otherwise be zero when delta and gamma both are.
_EXPONENT_FLOOR = 0.02
# The largest `log T` at one time gap. It keeps `a` within float32 when the likelihood would make it infinite.
_MAX_LOG_T = 40.0
# Below this share of a task's variance, the coordinate of an index kernel's `var` is linear.
_SMALL_SHARE = 0.1

RawValues = Mapping[Tensor, Tensor]  # a raw value for each parameter
Elementwise = Callable[[Tensor], Tensor]


class ParameterVector:
    """The map from a ``[p]`` vector of coordinates to a model's raw parameters, and its chain rule.

    Attributes:
        components: The kernels of the model.
        start: The ``[p]`` coordinates of the parameters when this object was made.
        lower: The ``[p]`` lower bounds.
        upper: The ``[p]`` upper bounds.
        groups: ``[p]`` labels for `BoxLBFGS`: 1 for the mean's coordinates, and 0 for the others.
        mean_basis: The basis of the `MeanTransform`, if there is one.
    """

    def __init__(
        self, model: nn.Module, components: list[KernelComponent], mean: "MeanTransform | None"
    ) -> None:
        component_of = {component.kernel: component for component in components}
        taken = set(mean.parameters if mean else ())
        owners = {
            parameter: (module, name)
            for module in model.modules()
            for name, parameter in module.named_parameters(recurse=False)
            if parameter.requires_grad and parameter.numel() and parameter not in taken
        }
        self.components = components
        self._by_parameter: dict[Tensor, DecayTransform | UnconstrainedTransform | ConstrainedTransform] = {}
        # `a` comes last, because decoding it needs the new values of its kernel's other parameters.
        for module, name in sorted(owners.values(), key=lambda owner: owner[1] == "raw_a"):
            component = component_of.get(module)
            with torch.no_grad():
                if component and DecayTransform.applies_to(component, name):
                    self._by_parameter[getattr(module, name)] = DecayTransform(component)
                else:
                    self._by_parameter[getattr(module, name)] = transform_for(module, name, component)
        self._transforms: list[Transform] = [*self._by_parameter.values()]
        if mean:
            self._transforms.append(mean)
        self.mean_basis = mean.basis.cpu() if mean else None
        self.start = _vector([transform.start for transform in self._transforms])
        self.lower = _vector([transform.lower for transform in self._transforms])
        self.upper = _vector([transform.upper for transform in self._transforms])
        self.groups = _vector([torch.full_like(t.start, t is mean) for t in self._transforms]).astype(int)

    @torch.no_grad()
    def encode(self, parameters: Sequence[Tensor]) -> np.ndarray:
        """Return the ``[p]`` coordinates of the current values of ``parameters``, and NaN for all others."""
        transforms = [
            self._by_parameter[parameter] for parameter in parameters if parameter in self._by_parameter
        ]
        found: dict[Transform, Tensor] = {transform: transform.encode() for transform in transforms}
        x = _vector([found.get(transform, transform.start * torch.nan) for transform in self._transforms])
        return x.clip(self.lower, self.upper)

    def cusps(self) -> np.ndarray:
        """Return the ``[p]`` mask of the velocities of kernels that are not differentiable at zero."""
        gneiting = [c.kernel for c in self.components if isinstance(c.kernel, GneitingKernel)]
        velocities = [k.raw_velocity for k in gneiting if k.advection and (k.nu <= 1).any()]
        return ~np.isnan(self.encode(velocities))

    def assign(self, x: np.ndarray) -> None:
        """Set the model's parameters from ``[p]`` coordinates."""
        if not self._transforms:
            return
        self._x = self._transforms[0].start.new_tensor(x).requires_grad_()
        self._raws: dict[Tensor, Tensor] = {}
        for transform, z in zip(
            self._transforms, self._x.split([len(t.start) for t in self._transforms]), strict=True
        ):
            self._raws.update(transform.decode(z, self._raws))
        if not torch.cat([raw.detach().flatten() for raw in self._raws.values()]).isfinite().all():
            raise FloatingPointError("A parameter is not finite.")
        with torch.no_grad():
            for parameter, raw in self._raws.items():
                parameter.copy_(raw)

    def gradient(self, value: Tensor) -> np.ndarray:
        """Return the ``[p]`` gradient of a scalar that the model computed after the last `assign`."""
        if not (self._transforms and value.requires_grad):
            return np.zeros_like(self.start)
        grads = torch.autograd.grad(value, list(self._raws), materialize_grads=True)
        return _vector(torch.autograd.grad(list(self._raws.values()), self._x, grads))


class Transform(Protocol):
    """The map from ``k`` coordinates to one or more parameters, with a ``[k]`` start and bounds."""

    start: Tensor
    lower: Tensor
    upper: Tensor

    def decode(self, z: Tensor, decoded: RawValues) -> RawValues:
        """Return the raw values at ``[k]`` coordinates, given those that earlier transforms have decoded."""


class UnconstrainedTransform:
    """An unconstrained parameter as ``initial value + unit * z``."""

    def __init__(self, parameter: nn.Parameter, unit: Tensor | float = 1.0) -> None:
        self._parameter, self._origin, self._unit = parameter, parameter.detach().clone(), unit
        self.start = parameter.new_zeros(parameter.numel())
        self.lower, self.upper = self.start - math.inf, self.start + math.inf

    def encode(self) -> Tensor:
        """Return the ``[k]`` coordinates of the parameter's current value."""
        return ((self._parameter - self._origin) / self._unit).nan_to_num().flatten()

    def decode(self, z: Tensor, decoded: RawValues) -> RawValues:
        return {self._parameter: self._origin + self._unit * z.view_as(self._origin)}


class ConstrainedTransform:
    """A constrained parameter, whose coordinate is a function of its value, such as the logarithm.

    ``maps`` holds that function and its inverse. The constraint's bounds become the box.
    """

    def __init__(
        self, parameter: nn.Parameter, constraint: Interval, maps: tuple[Elementwise, Elementwise]
    ) -> None:
        self._parameter, self._constraint = parameter, constraint
        self._forward, self._inverse = maps
        self._bounds = inner_bounds(constraint, parameter)
        self.lower, self.upper = (self._forward(bound).flatten() for bound in self._bounds)
        self.start = self.encode()

    def encode(self) -> Tensor:
        """Return the ``[k]`` coordinates of the parameter's current value."""
        return self._forward(self._constraint.transform(self._parameter).clamp(*self._bounds)).flatten()

    def decode(self, z: Tensor, decoded: RawValues) -> RawValues:
        return {
            self._parameter: self._constraint.inverse_transform(self._inverse(z.view_as(self._parameter)))
        }


class DecayTransform:
    """The Gneiting kernel's ``a``, with the coordinate ``log((delta + gamma d / 2) log T)``.

    Here ``T = a gap^(2 alpha) + 1``. The product is minus the log correlation at one place over one typical
    time gap. It has no unit and the data determine it well, whereas ``a`` itself trades off against
    ``alpha``, ``gamma`` and ``delta`` along a curved ridge.
    """

    def __init__(self, component: KernelComponent) -> None:
        self._kernel, self._gap, self._dimensions = (
            component.kernel,
            component.scales.gap,
            component.x.size(-1) - 1,
        )
        self.start = self.encode()
        self.lower, self.upper = self.start - math.inf, self.start + math.inf

    @staticmethod
    def applies_to(component: KernelComponent, name: str) -> bool:
        """Return whether this is an ``a`` that may take any positive value. Other bounds would be no box."""
        if not isinstance(component.kernel, GneitingKernel) or name != "raw_a":
            return False
        constraint = component.kernel.raw_a_constraint
        return bool((constraint.lower_bound == 0).all() and constraint.upper_bound.isinf().all())

    def encode(self) -> Tensor:
        """Return the coordinates of the kernel's current values."""
        exponent, unit = self._factors({})
        return (exponent * torch.log1p(self._kernel.a * unit)).log().flatten()

    def decode(self, z: Tensor, decoded: RawValues) -> RawValues:
        exponent, unit = self._factors(decoded)
        a = torch.expm1((z.view_as(exponent).exp() / exponent).clamp_max(_MAX_LOG_T)) / unit
        return {self._kernel.raw_a: self._kernel.raw_a_constraint.inverse_transform(a)}

    def _factors(self, decoded: RawValues) -> tuple[Tensor, Tensor]:
        """Return the ``[*batch]`` exponent of ``T``, and ``gap^(2 alpha)``."""
        alpha, gamma, delta = (self._value(f"raw_{name}", decoded) for name in ("alpha", "gamma", "delta"))
        return delta + gamma * self._dimensions / 2 + _EXPONENT_FLOOR, self._gap ** (2 * alpha)

    def _value(self, name: str, decoded: RawValues) -> Tensor:
        raw = getattr(self._kernel, name)
        return getattr(self._kernel, f"{name}_constraint").transform(decoded.get(raw, raw.detach()))


class MeanTransform:
    """The mean's ``p`` parameters as ``initial values + basis z``, with a ``[p, k]`` basis."""

    def __init__(self, parameters: list[nn.Parameter], basis: Tensor) -> None:
        self.parameters, self._origin, self.basis = parameters, flatten(parameters), basis
        self.start = basis.new_zeros(basis.size(1))
        self.lower, self.upper = self.start - math.inf, self.start + math.inf

    def decode(self, z: Tensor, decoded: RawValues) -> RawValues:
        return unflatten(self._origin + self.basis @ z, self.parameters)


def transform_for(
    module: nn.Module, name: str, component: KernelComponent | None
) -> UnconstrainedTransform | ConstrainedTransform:
    """Choose the transform of a module's own parameter. ``component`` is given if the module is a kernel."""
    parameter = getattr(module, name)
    constraint = module.constraint_for_parameter_name(name) if isinstance(module, gpytorch.Module) else None
    if constraint is None or not any(bound.isfinite().all() for bound in _bounds(constraint)):
        return UnconstrainedTransform(parameter, _unit(name, component))
    lower, upper = (bound.to(parameter) for bound in _bounds(constraint))
    positive, bounded_above = bool((lower >= 0).all()), bool(upper.isfinite().all())
    if isinstance(module, GneitingKernel) and name == "raw_delta" and positive:
        # Zero is a valid value of delta, so it is optimised as log(1 + delta).
        transform = ConstrainedTransform(
            parameter, constraint, (lambda v: v.clamp_min(1e-8).log1p(), torch.expm1)
        )
        if not bounded_above:
            transform.upper = torch.maximum(transform.start, transform.lower + math.log1p(_MAX_DELTA))
        return transform
    if isinstance(module, GneitingKernel) and name == "raw_nu" and positive and not bounded_above:
        transform = ConstrainedTransform(parameter, constraint, (torch.log, torch.exp))
        transform.upper = transform.start.clamp_min(math.log(_MAX_NU))
        return transform
    if component is not None and positive and (maps := _scaled_maps(name, component)):
        return ConstrainedTransform(parameter, constraint, maps)
    is_scale = isinstance(module, _SCALE_PARAMETERS.get(name, ()))
    wide = bool(((lower > 0) & (upper > 1e3 * lower)).all())
    if positive and (not bounded_above or is_scale or wide):
        return ConstrainedTransform(parameter, constraint, (torch.log, torch.exp))
    if bounded_above and lower.isfinite().all():
        width = upper - lower
        return ConstrainedTransform(
            parameter, constraint, (lambda v: (v - lower) / width, lambda z: lower + z * width)
        )
    # A signed value with one bound. Only the bound and the start indicate its magnitude.
    unit = torch.maximum((upper if bounded_above else lower).abs(), constraint.transform(parameter).abs())
    unit = torch.where(unit > 0, unit, 1.0)
    return ConstrainedTransform(parameter, constraint, (lambda v: v / unit, lambda z: z * unit))


def _scaled_maps(name: str, component: KernelComponent) -> tuple[Elementwise, Elementwise] | None:
    """Return the coordinate of a positive parameter and its inverse, if the logarithm would serve badly."""
    if name == "raw_var" and component.task_scales is not None:
        # A task's own variance is often zero at the optimum, which a logarithm would never reach.
        unit = _SMALL_SHARE * component.task_scales
        return lambda v: (v / unit).clamp_min(1e-8).log1p(), lambda z: unit * z.expm1()
    if name != "raw_period_length" or not component.stds.all():
        return None
    # Over many cycles the likelihood depends on the phase at the end of the record, so the coordinate is that
    # phase. For less than a cycle it turns into the logarithm. A factor that decays along the same column
    # hides the phase at long lags, and the phase's square root is used then.
    per_column = component.kernel.raw_period_length.size(-1) == len(component.stds)
    length = 2 * math.pi * math.sqrt(12) * (component.stds if per_column else component.stds.max())
    power = 0.5 if component.partner_columns.intersection(component.columns) else 1.0

    def coordinate(period: Tensor) -> Tensor:
        phase = (length / period) ** power
        return -phase - torch.log(-torch.expm1(-phase))

    return coordinate, lambda z: length / torch.logaddexp(-z, torch.zeros_like(z)) ** (1 / power)


def inner_bounds(constraint: Interval, parameter: Tensor) -> tuple[Tensor, Tensor]:
    """Return the constraint's bounds in the parameter's shape, moved inwards to keep raw values finite."""
    lower, upper = (b.to(parameter).expand_as(parameter) for b in _bounds(constraint))
    margin = max(1e-8, 10 * torch.finfo(parameter.dtype).eps)
    width = torch.where((upper - lower).isfinite(), upper - lower, 0.0)
    # An interval of scales may span many orders of magnitude, so the lower margin ignores its width.
    below = margin * torch.where(lower != 0, lower.abs(), width.clamp_max(1.0))
    above = margin * torch.maximum(upper.abs(), torch.where(lower.isfinite(), width, 1.0))
    return lower + below.nan_to_num(posinf=0.0), upper - above.nan_to_num(posinf=0.0)


def _bounds(constraint: Interval) -> tuple[Tensor, Tensor]:
    return constraint.lower_bound, constraint.upper_bound


def _unit(name: str, component: KernelComponent | None) -> Tensor | float:
    """Return the natural unit of an unconstrained parameter."""
    if component is not None and isinstance(component.kernel, GneitingKernel) and name == "raw_velocity":
        return component.scales.distance / component.scales.gap
    sparse = (Approximation, kernels.InducingPointKernel)
    if component is not None and isinstance(component.kernel, sparse) and name == "inducing_points":
        return component.stds
    if component is not None and component.task_scales is not None and name == "covar_factor":
        return component.task_scales.sqrt().unsqueeze(-1)
    return 1.0


def _vector(parts: Sequence[Tensor]) -> np.ndarray:
    return torch.cat(list(parts)).detach().cpu().double().numpy() if parts else np.empty(0)


def flatten(parameters: list[nn.Parameter]) -> Tensor:
    """Return the values of the parameters as one vector."""
    return torch.cat([parameter.detach().flatten() for parameter in parameters])


def unflatten(vector: Tensor, parameters: list[nn.Parameter]) -> RawValues:
    """Split a vector into one value for each parameter. This inverts `flatten`."""
    parts = vector.split([parameter.numel() for parameter in parameters])
    return {parameter: part.view_as(parameter) for parameter, part in zip(parameters, parts, strict=True)}
