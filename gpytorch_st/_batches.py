"""Loop over the entries of a batch, while broadcasting against operands that may have a larger batch."""

import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

Index = tuple[int, ...]


def entries(batch: Sequence[int]) -> Iterator[Index]:
    """Iterate over the indices of a batch shape, in row-major order."""
    return itertools.product(*map(range, batch))


def is_whole(*indices: object) -> bool:
    """Return whether every index is a bare ``:``."""
    return all(isinstance(index, slice) and index == slice(None) for index in indices)


def unexpand(tensor: Tensor, dims: int) -> Tensor:
    """Undo ``expand`` on the first ``dims`` axes: those with stride zero get size one."""
    for dim in range(dims):
        if tensor.stride(dim) == 0 and tensor.size(dim) > 1:
            tensor = tensor.narrow(dim, 0, 1)
    return tensor


def belonging_to(tensor: Tensor, batch: Sequence[int], index: Index, event_dims: int) -> Tensor:
    """Return the part of a tensor that broadcasts against entry ``index`` of ``batch``, keeping all axes.

    The tensor's last ``event_dims`` axes are not batch axes.
    """
    for dim, (size, i) in enumerate(zip(batch, index, strict=True), -len(batch) - event_dims):
        if size > 1 and tensor.dim() >= -dim and tensor.size(dim) > 1:
            tensor = tensor.narrow(dim, i, 1)
    return tensor


def combine(parts: list[Tensor], batch: Sequence[int], event_dims: int) -> Tensor:
    """Concatenate the results for all `entries` of ``batch``. This is the inverse of `belonging_to`."""
    shape = (1,) * (len(batch) + event_dims - parts[0].dim()) + parts[0].shape
    parts = [part.reshape(shape) for part in parts]
    for dim, size in enumerate(reversed(batch), 1 + event_dims):
        if size > 1:
            parts = [torch.cat(parts[start : start + size], -dim) for start in range(0, len(parts), size)]
    return parts[0]


def batch_entry(tensor: Tensor, index: Index, dims: int) -> Tensor:
    """Return entry ``index`` of a tensor with ``dims`` batch axes, which broadcast against the index."""
    index = (0,) * (dims - len(index)) + index[max(len(index) - dims, 0) :]
    return tensor[tuple(i if size > 1 else 0 for i, size in zip(index, tensor.shape, strict=False))]
