"""Detect changes to a model, so that its cached predictors are computed again.

GPyTorch keeps a model's prediction caches when a parameter is edited in eval mode. The strategies here take a
`Snapshot` when they fill theirs, and compare it with the model before each prediction.
"""

import dataclasses
import enum
import numbers
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import gpytorch
import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

# Attributes that are bookkeeping or caches, and so do not affect what a module computes.
_IGNORED = frozenset(vars(gpytorch.Module())) - {"_parameters", "_buffers", "_modules", "training"} | {
    *("prediction_strategy", "_plans", "_held", "_memories", "_predicted_at", "memo", "distance_module")
}
_PLAIN = (numbers.Number, np.generic, str, bytes, enum.Enum, torch.dtype, torch.device, type(None))


class Snapshot:
    """A copy of what some modules hold: parameters, buffers, data, plain attributes and submodules.

    Values are compared, because edits through ``.data`` or NumPy leave no other trace. Lists, dictionaries
    and dataclasses are searched; other objects and global variables are not.
    """

    def __init__(self, *watched: Any) -> None:
        self._values = {path: _copy(value) for path, value in _leaves(watched, set())}

    def matches(self, *watched: Any) -> bool:
        """Return whether nothing has changed since the copy was made."""
        now = dict(_leaves(watched, set()))
        return now.keys() == self._values.keys() and all(_same(self._values[k], now[k]) for k in now)


def data_need_gradients(*watched: Any) -> bool:
    """Return whether a tensor other than a parameter requires gradients, as a fantasy's data may."""
    tensors = [value for _, value in _leaves(watched, set()) if isinstance(value, Tensor)]
    if any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors):
        raise NotImplementedError("Forward-mode derivatives are not supported. Use torch.autograd.grad.")
    return any(tensor.requires_grad and not isinstance(tensor, torch.nn.Parameter) for tensor in tensors)


def _leaves(value: Any, seen: set[int], path: tuple = ()) -> Iterator[tuple[tuple, Any]]:
    """Yield the tensors, arrays, plain values, classes and functions inside ``value``, with their paths."""
    if isinstance(value, (Tensor, np.ndarray, *_PLAIN)):
        yield path, value
        return
    if id(value) in seen:
        return
    seen.add(id(value))
    parts: Any = ()
    if isinstance(value, dict):
        parts = value.items()
    elif isinstance(value, list | tuple):
        parts = enumerate(value)
    elif callable(value) and not isinstance(value, torch.nn.Module):
        yield path, value
    elif isinstance(value, torch.nn.Module | SimpleNamespace) or dataclasses.is_dataclass(value):
        yield path, type(value)
        parts = (item for item in getattr(value, "__dict__", {}).items() if item[0] not in _IGNORED)
    for name, part in parts:
        yield from _leaves(part, seen, (*path, name))


def _copy(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().clone()
    return value.copy() if isinstance(value, np.ndarray) else value


def _same(before: Any, now: Any) -> bool:
    """Return whether two leaves are equal. NaN equals NaN in tensors and arrays."""
    if isinstance(before, Tensor) and isinstance(now, Tensor):
        properties = ("shape", "dtype", "device", "layout")
        if any(getattr(before, name) != getattr(now, name) for name in properties):
            return False
        if now.layout != torch.strided:
            before, now = (tensor.to_sparse().coalesce() for tensor in (before, now))
            return _same(before.indices(), now.indices()) and _same(before.values(), now.values())
        if now.numel() > 4096 and now.is_cpu and now.dtype in (torch.float32, torch.float64):
            # NumPy compares several times faster.
            return _same(before.numpy(), now.detach().numpy())
        return torch.equal(before, now) or bool(((before == now) | (before.isnan() & now.isnan())).all())
    if type(before) is not type(now):
        return False
    if isinstance(now, np.ndarray):
        floating = now.dtype.kind == before.dtype.kind == "f"
        return np.array_equal(before, now) or (floating and np.array_equal(before, now, equal_nan=True))
    return before is now or bool(before == now)
