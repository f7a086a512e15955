"""The choice between a compiled loop and its torch twin, and the passage of arrays between them."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

# Entries in the largest temporary of a torch twin: cache-sized on a CPU, and few launches elsewhere.
_CPU_CHUNK, _DEVICE_CHUNK = 2**18, 2**24


def compiled(like: Tensor) -> bool:
    """Whether the compiled loops can work on this tensor."""
    return like.device.type == "cpu"


def array(tensor: Tensor) -> np.ndarray:
    """A contiguous view of a CPU tensor."""
    return tensor.detach().contiguous().numpy()


def chunks(count: int, entries_each: int, device: torch.device) -> Iterator[slice]:
    """Cut ``range(count)`` so that temporaries stay bounded."""
    size = max(1, (_CPU_CHUNK if device.type == "cpu" else _DEVICE_CHUNK) // max(entries_each, 1))
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def gradients(
    outputs: list[Tensor], inputs: list[Tensor], grads: list[Tensor], totals: list[Tensor | None]
) -> None:
    """Add the gradients of one recomputed chunk to ``totals``, for the inputs that need them.

    They are differentiable in turn if gradients are enabled.
    """
    needed = [i for i, tensor in enumerate(inputs) if tensor.requires_grad]
    live = [i for i, tensor in enumerate(outputs) if tensor.requires_grad]
    if not (needed and live):
        return
    # The chunks share the small graph from the parameters to their constrained values, so it is retained.
    parts = torch.autograd.grad(
        [outputs[i] for i in live],
        [inputs[i] for i in needed],
        [grads[i] for i in live],
        retain_graph=True,
        create_graph=torch.is_grad_enabled(),
        allow_unused=True,
    )
    for i, part in zip(needed, parts, strict=True):
        if part is not None:
            total = totals[i]
            totals[i] = part if total is None else total + part
