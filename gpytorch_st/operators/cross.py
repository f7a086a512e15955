"""Dense covariances between two sets of points, compiled where the kernel allows."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._autograd import Function, twin_gradients
from .._compiled import cross as loops
from ..kernels import Covariance, Terms
from . import backend
from .backend import array
from .recompute import sum_of_rows


def torch_cross(terms: Terms, values: Tensor, x1: Tensor, x2: Tensor) -> Tensor:
    """``[..., p, q]`` covariances of the terms at the given ``values``, between packed points."""
    return replace(terms, values=values).log_covariance(x1, x2).exp()


class _CompiledCross(Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, x1: Tensor, x2: Tensor, terms: Terms) -> Tensor:
        ctx.formula, ctx.terms = terms.formula(), terms
        ctx.save_for_backward(values, x1, x2)
        return torch.from_numpy(loops.cross(ctx.formula, array(x1), array(x2), torch.get_num_threads()))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return *twin_gradients(partial(torch_cross, ctx.terms), ctx.saved_tensors, grad), None
        to_points, (x1, x2) = any(ctx.needs_input_grad[1:3]), map(array, ctx.saved_tensors[1:])
        grads = loops.cross_adjoint(ctx.formula, x1, x2, array(grad), to_points, torch.get_num_threads())
        by_values, by_x1, by_x2 = map(torch.from_numpy, grads)
        return by_values, *((by_x1, by_x2) if to_points else (None, None)), None


def cross_covariance(covariance: Covariance, x1: Tensor, x2: Tensor) -> Tensor:
    """``[p, q]`` from ``[p, D]`` and ``[q, D]``. Nothing of that size is kept for the backward pass."""
    terms = covariance.terms
    if terms is not None and backend.compiled(x1):
        return _CompiledCross.apply(terms.values, terms.pack(x1), terms.pack(x2), terms)
    spans = list(backend.chunks(len(x1), len(x2), x1.device))
    return sum_of_rows(
        lambda rows, kernel, first, second: (rows, kernel(first[rows], second)),
        spans,
        (len(x1), len(x2)),
        covariance,
        x1,
        x2,
    )
