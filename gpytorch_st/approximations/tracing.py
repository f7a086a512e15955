"""Torch's tracers cannot follow the neighbour search or the compiled loops, which run outside torch."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import torch


def refuse_tracing(kernel: object) -> None:
    """A trace would keep the example's neighbours and the loops' results as constants."""
    name = type(kernel).__name__
    if torch.jit.is_tracing() or torch.compiler.is_exporting():
        raise RuntimeError(
            f"A model with a {name} cannot be traced by torch.jit.trace or torch.export, as the neighbour "
            "search and the compiled loops run outside torch. Save it with torch.save instead."
        )
    if torch._C._are_functorch_transforms_active():
        raise RuntimeError(
            f"{name} does not support vmap or the other transforms of torch.func. Give the inputs as a "
            "batch, and take derivatives with torch.autograd.grad or torch.autograd.functional."
        )


def eager(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep ``torch.compile`` out of a function, without importing the compiler, which takes a second."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        compiling = "torch._dynamo" in sys.modules
        return (torch.compiler.disable(function) if compiling else function)(*args, **kwargs)

    return call
