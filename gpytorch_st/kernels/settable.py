"""Constrained parameters that are read and set as in GPyTorch, and that remember the exact value set."""

from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.module import RandomModuleMixin
from gpytorch.priors import Prior
from torch import Tensor

# The raw value for a parameter on its bound. A sigmoid or softplus of it rounds to the bound exactly, and
# unlike infinity it is safe in an optimiser.
_AT_BOUND = 800.0


def log_scale() -> Interval:
    """Return the constraint ``value = exp(raw)``, for a scale that may span many orders of magnitude."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


class Settable:
    """A descriptor that gets and sets the constrained value of ``raw_<name>`` on a `SettableModule`.

    Args:
        requirement: What a value must be, in words, for the error message.
        valid: Returns which entries of a value are allowed.
    """

    def __init__(self, requirement: str, valid: Callable[[Tensor], Tensor]) -> None:
        self.requirement, self.valid = requirement, valid

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name.lstrip("_")

    def __get__(self, module: Any, owner: type | None = None) -> Any:
        return self if module is None else _Access(self.name).get(module)

    def __set__(self, module: "SettableModule", value: Any) -> None:
        exact = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach().clone()
        if not (torch.isfinite(exact) & self.valid(exact)).all():
            raise ValueError(f"{self.name} must be {self.requirement}, not {exact.tolist()}.")
        if isinstance(module, RandomModuleMixin) and isinstance(value, Tensor):
            # Pyro differentiates the objective with respect to its sample, so the graph is kept.
            module.initialize(**{f"raw_{self.name}": module._raw_for(self.name, value)})
        else:
            module._assign(self.name, exact)


class _Access:
    """The getter and setter that a prior needs. Unlike lambdas, they can be pickled."""

    def __init__(self, name: str) -> None:
        self.name = name

    def get(self, module: Any) -> Tensor:
        raw, constraint = _raw_and_constraint(module, self.name)
        return raw if constraint is None else constraint.transform(raw)

    def set(self, module: Any, value: Tensor) -> None:
        setattr(module, self.name, value)


class SettableModule(gpytorch.Module):
    """A module with `Settable` attributes.

    ``.double()`` sets again each value that was set in float32 and has not changed since, so that ``nu=0.8``
    does not become 0.80000001.
    """

    _assigned: dict[str, Tensor]

    def _register(
        self,
        name: str,
        shape: torch.Size,
        constraint: Interval | None,
        prior: Prior | None,
        learn: bool = True,
    ) -> None:
        """Add ``raw_<name>`` with its constraint and prior: as a parameter if ``learn``, else a buffer."""
        self.__dict__.setdefault("_assigned", {})
        if learn:
            self.register_parameter(f"raw_{name}", torch.nn.Parameter(torch.zeros(shape)))
        else:
            self.register_buffer(f"raw_{name}", torch.zeros(shape))
        if learn and constraint is not None:
            self.register_constraint(f"raw_{name}", constraint)
        else:
            setattr(self, f"raw_{name}_constraint", constraint)
        if prior is not None:
            self.register_prior(f"{name}_prior", prior, _Access(name).get, _Access(name).set)

    def is_default(self, name: str) -> bool:
        """Return whether the parameter ``name`` has been neither set, fitted nor loaded."""
        return name not in self._assigned and not getattr(self, f"raw_{name}").any()

    def _raw_for(self, name: str, value: Tensor) -> Tensor:
        """Return the raw value that gives ``value``, or NaN where that violates the constraint."""
        raw, constraint = _raw_and_constraint(self, name)
        if constraint is not None:
            value = constraint.inverse_transform(value.to(constraint.lower_bound.device))
            value = value.nan_to_num(nan=torch.nan, posinf=_AT_BOUND, neginf=-_AT_BOUND)
        return value.to(raw)

    def _assign(self, name: str, value: Tensor) -> None:
        raw, new = getattr(self, f"raw_{name}"), self._raw_for(name, value)
        if new.isnan().any():
            constraint = getattr(self, f"raw_{name}_constraint")
            raise ValueError(f"{name} = {value.tolist()} violates {constraint}. Change it or the constraint.")
        if not self._strict_init and new.dim() > raw.dim():
            # GPyTorch is loading a batch of samples.
            raw.data, raw.grad = raw.new_empty(new.shape), None
        if new.numel() != raw.numel() and not _broadcasts_to(new.shape, raw.shape):
            raise ValueError(f"{name} must have shape {list(raw.shape)}, not {list(new.shape)}.")
        with torch.no_grad():
            raw.copy_(new.reshape(raw.shape) if new.numel() == raw.numel() else new)
        self._assigned = {**self._assigned, name: value}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        unchanged = {}
        for name, value in self._assigned.items():
            raw, assigned = getattr(self, f"raw_{name}"), self._raw_for(name, value)
            assigned = assigned.reshape(raw.shape) if assigned.numel() == raw.numel() else assigned
            if (
                raw.dtype != torch.float64
                and _broadcasts_to(assigned.shape, raw.shape)
                and (raw == assigned).all()
            ):
                unchanged[name] = value
        super()._apply(fn, recurse)
        for name, value in unchanged.items():
            if getattr(self, f"raw_{name}").dtype == torch.float64:
                self._assign(name, value)
        return self


def _raw_and_constraint(module: Any, name: str) -> tuple[Tensor, Any]:
    return getattr(module, f"raw_{name}"), getattr(module, f"raw_{name}_constraint")


def _broadcasts_to(shape: torch.Size, target: torch.Size) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)
