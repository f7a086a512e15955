"""Work on a batch one entry at a time, when other operands may have a larger batch."""

import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

Index = tuple[int, ...]


def entries(batch: Sequence[int]) -> Iterator[Index]:
    """The indices of a batch, in row-major order."""
    return itertools.product(*map(range, batch))


def is_whole(*indices: object) -> bool:
    """Whether every index is a bare ``:``."""
    return all(isinstance(index, slice) and index == slice(None) for index in indices)


def unexpand(tensor: Tensor, dims: int) -> Tensor:
    """Shrink those of the first ``dims`` axes that were only expanded back to size one."""
    for dim in range(dims):
        if tensor.stride(dim) == 0 and tensor.size(dim) > 1:
            tensor = tensor.narrow(dim, 0, 1)
    return tensor


def belonging_to(tensor: Tensor, batch: Sequence[int], index: Index, event_dims: int) -> Tensor:
    """The part of a tensor that broadcasts against one entry of ``batch``. All axes are kept."""
    for dim, (size, i) in enumerate(zip(batch, index, strict=True), -len(batch) - event_dims):
        if size > 1 and tensor.dim() >= -dim and tensor.size(dim) > 1:
            tensor = tensor.narrow(dim, i, 1)
    return tensor


def combine(parts: list[Tensor], batch: Sequence[int], event_dims: int) -> Tensor:
    """Join the results for all `entries`, undoing `belonging_to`."""
    shape = (1,) * (len(batch) + event_dims - parts[0].dim()) + parts[0].shape
    parts = [part.reshape(shape) for part in parts]
    for dim, size in enumerate(reversed(batch), 1 + event_dims):
        if size > 1:
            parts = [torch.cat(parts[start : start + size], -dim) for start in range(0, len(parts), size)]
    return parts[0]


def batch_entry(tensor: Tensor, index: tuple[int, ...], dims: int) -> Tensor:
    """Index the first ``dims`` axes, which broadcast against the batch that ``index`` runs over."""
    index = (0,) * (dims - len(index)) + index[max(len(index) - dims, 0) :]
    return tensor[tuple(i if size > 1 else 0 for i, size in zip(index, tensor.shape, strict=False))]
