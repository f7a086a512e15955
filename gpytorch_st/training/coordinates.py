"""All trainable parameters of a model as one vector with a box."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ..kernels import GneitingKernel
from .axes import Axis, FreeAxis, ValueAxis, axis_for
from .decay import DecayAxis
from .mean import MeanAxis
from .survey import Term


class Coordinates:
    """The map from a `[p]` vector to a model's raw parameters, and its adjoint."""

    def __init__(self, model: nn.Module, terms: list[Term], mean: MeanAxis | None) -> None:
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
