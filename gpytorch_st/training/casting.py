"""Convert a model and its data to the precision of a fit, and back."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn

from .._checks import as_floating


@contextmanager
def borrowed(model: gpytorch.Module, dtype: torch.dtype) -> Iterator[None]:
    """Put the model and its data in training mode and in `dtype` for a while."""
    modes = [(module, module.training) for module in model.modules()]
    with ExitStack() as undo:
        undo.callback(_restore_modes, model, modes)
        model.train()
        kinds = {name: tensor.dtype for name, tensor in _tensors(model) if tensor.is_floating_point()}
        # `model.to` misses most tensors kept as plain attributes, and the way back would round the others.
        attributes = [
            (vars(module), name, value)
            for module in model.modules()
            for name, value in vars(module).items()
            if _dtypes(value)
        ]
        if set(kinds.values()).union(*(_dtypes(value) for *_, value in attributes)) != {dtype}:
            for owner, name, value in attributes:
                undo.callback(owner.__setitem__, name, value)
                owner[name] = _cast(value, dtype)
            undo.callback(_restore_dtypes, model, kinds)
            model.to(dtype)
        if (inputs := model.train_inputs) and (targets := model.train_targets) is not None:
            undo.callback(setattr, model, "train_inputs", inputs)
            undo.callback(setattr, model, "train_targets", targets)
            model.train_inputs = floating_inputs(model, inputs, dtype)
            model.train_targets = as_floating(targets, dtype)
        yield


def floating_inputs(model: gpytorch.Module, inputs: Sequence[Tensor], dtype: torch.dtype) -> Sequence[Tensor]:
    """A model's inputs with the first in ``dtype`` if it holds integers, unless the model needs those."""
    if inputs[0].is_floating_point():
        return inputs
    converted = (as_floating(inputs[0], dtype), *inputs[1:])
    try:
        with torch.no_grad():
            model.forward(*converted)
    except (IndexError, RuntimeError):
        # The model uses them as indices, as an embedding does. Any other error recurs at its next call.
        return inputs
    return converted


def _tensors(model: nn.Module) -> list[tuple[str, Tensor]]:
    return [*model.named_parameters(), *model.named_buffers()]


def _dtypes(value: Any) -> set[torch.dtype]:
    """The floating-point types in a tensor or a tuple of tensors."""
    parts = value if isinstance(value, tuple) else (value,)
    return {part.dtype for part in parts if isinstance(part, Tensor) and part.is_floating_point()}


def _cast(value: Any, dtype: torch.dtype) -> Any:
    if isinstance(value, tuple):
        return tuple(_cast(part, dtype) for part in value)
    return value.to(dtype) if _dtypes(value) else value


def _restore_dtypes(model: nn.Module, kinds: dict[str, torch.dtype]) -> None:
    if len(set(kinds.values())) == 1:
        model.to(next(iter(kinds.values())))
    for name, tensor in _tensors(model):
        if name in kinds and tensor.dtype != kinds[name]:
            tensor.grad, tensor.data = None, tensor.data.to(kinds[name])


def _restore_modes(model: gpytorch.Module, modes: list[tuple[nn.Module, bool]]) -> None:
    # GPyTorch drops its caches on every call of `train`.
    model.train()
    for module, training in modes:
        module.training = training
