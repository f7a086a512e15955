"""Let a wrapper's attributes be read and set as if the wrapper were not there."""

import functools
from typing import Any, NoReturn

import gpytorch
import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor


@functools.cache
def _scale_attributes() -> frozenset[str]:
    """Made on first use, because building a kernel makes torch import SymPy, which is slow."""
    return frozenset(dir(ScaleKernel(Kernel())))


def _misplaced(name: str) -> str:
    return (
        f"{name} was set on a ScaleKernel, which has none. The wrapper adds a level, so the scaled kernel is "
        f"now base_kernel.base_kernel: set covar_module.base_kernel.base_kernel.{name}."
    )


def _refuse_lengthscale(value: Any) -> NoReturn:
    raise RuntimeError(f"Kernel has no lengthscale. {_misplaced('lengthscale')}")


class Forwarding(Kernel):
    """A kernel that passes the settings that it does not have itself on to ``base_kernel``."""

    def _owner(self, name: str) -> Kernel | None:
        """The base kernel, if ``name`` is its attribute and not the wrapper's."""
        base = self.__dict__.get("_modules", {}).get("base_kernel")
        if base is None or name in ("active_dims", "lengthscale", "batch_shape"):
            return base
        stores = self.__dict__, self._parameters, self._buffers, self._modules
        private = name.startswith("_") and not name.startswith("_set_")
        if private or hasattr(type(self), name) or any(name in store for store in stores):
            return None
        return base if hasattr(base, name) else None

    def __getattr__(self, name: str) -> Any:
        owner = self._owner(name)
        return super().__getattr__(name) if owner is None else getattr(owner, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if (owner := self._owner(name)) is not None:
            if name == "active_dims" and value is not None:
                value = torch.as_tensor(value, dtype=torch.long)
            return setattr(owner, name, value)
        if "base_kernel" in self.__dict__.get("_modules", {}) and not (name[0] == "_" or hasattr(self, name)):
            for path, inner in self.base_kernel.named_modules(prefix="base_kernel"):
                if isinstance(inner, Kernel) and hasattr(inner, name) and not name.endswith("_prior"):
                    raise AttributeError(f"{type(self).__name__} has no {name}. Set it on {path}.")
        if name == "base_kernel" and type(value) is ScaleKernel:
            # GPyTorch's own refusal would not say where the lengthscale has gone.
            value._set_lengthscale = _refuse_lengthscale
        super().__setattr__(name, value)

    @property
    def lengthscale(self) -> Tensor | None:
        """That of the base kernel."""
        return self.base_kernel.lengthscale

    def _set_lengthscale(self, value: Tensor) -> None:
        self.base_kernel._set_lengthscale(value)

    def initialize(self, **values: Any) -> Any:
        for name, value in values.items():
            owner = self._owner(name.split(".")[0])
            target: Any = super() if owner is None else owner
            target.initialize(**{name: value})
        return self

    def register_constraint(self, param_name: str, *args: Any, **kwargs: Any) -> None:
        owner = self._owner(param_name)
        target: Any = super() if owner is None else owner
        target.register_constraint(param_name, *args, **kwargs)

    def register_prior(self, name: str, prior: Any, param_or_closure: Any, *args: Any, **kwargs: Any) -> None:
        """A prior goes to the base kernel, unless it is on something that only the wrapper has."""
        base = self.base_kernel
        if isinstance(param_or_closure, str):
            own = self._owner(param_or_closure) is None
        else:
            own = _reads(param_or_closure, self) and not _reads(param_or_closure, base)
        target: Any = super() if own else base
        target.register_prior(name, prior, param_or_closure, *args, **kwargs)

    def local_load_samples(self, samples_dict: dict[str, Tensor], memo: set, prefix: str) -> None:
        """Give all the base kernel's parameters the batch of the draws, also those without a prior."""
        draws = len(next(iter(samples_dict.values())))
        for part in self.base_kernel.modules():
            if isinstance(part, Kernel):
                for tensor in (*part.parameters(recurse=False), *part.buffers(recurse=False)):
                    if tensor.is_floating_point():
                        tensor.data, tensor.grad = tensor.data.expand(draws, *tensor.shape).clone(), None
        gpytorch.Module.local_load_samples(self, samples_dict, memo, prefix)

    def check_settings(self) -> None:
        """Refuse a setting that was meant for a scaled kernel, but has landed on its ``ScaleKernel``."""
        scale = self.base_kernel
        if type(scale) is ScaleKernel:
            for name in (scale.__dict__.keys() | scale._parameters.keys()) - _scale_attributes():
                if name[0] != "_" and hasattr(scale.base_kernel, name):
                    raise RuntimeError(f"{_misplaced(name)} Then del covar_module.base_kernel.{name}.")


def _reads(closure: Any, kernel: Kernel) -> bool:
    """Whether a prior's closure finds its value on this kernel."""
    try:
        return closure(kernel) is not None
    except (AttributeError, TypeError):
        return False
