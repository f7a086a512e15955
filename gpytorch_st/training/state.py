"""Borrow a model for a fit, and give it back as it was but for its parameter values."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import gpytorch
import torch
from torch import nn

from ..approximations import Approximation
from .data import borrowed
from .objectives import direct_algebra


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
