"""Borrow a model for a fit, and give it back as it was but for its parameter values."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn

from ..approximations import Approximation
from .objectives import direct_algebra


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
        yield


@contextmanager
def at_work(model: gpytorch.Module, dtype: torch.dtype) -> Iterator[None]:
    """Borrow the model, with gradients, direct algebra and neighbours that change only on request."""
    with borrowed(model, dtype), torch.enable_grad(), direct_algebra(), ExitStack() as stack:
        for module in model.modules():
            if isinstance(module, Approximation):
                stack.enter_context(module.hold_neighbors())
        yield


@contextmanager
def frozen(parameters: list[nn.Parameter]) -> Iterator[None]:
    """Take parameters out of training for a while."""
    with ExitStack() as undo:
        for parameter in parameters:
            undo.callback(parameter.requires_grad_, parameter.requires_grad)
            parameter.requires_grad_(False)
        yield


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
