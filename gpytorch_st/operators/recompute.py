"""Sums over chunks whose intermediate results are computed again in the backward pass, not kept.

Dense covariances between two sets of points, compiled where the kernel allows.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import gpytorch
import torch
from torch import Tensor

from .._autograd import Function, twin_gradients
from .._compiled import cross as loops
from ..kernels import Covariance, Terms
from . import backend
from .backend import array, gradients

# From a span, a covariance and tensors to some rows of the results, and the values to add there.
Piece = Callable[..., tuple[Any, ...]]


class Attached(Covariance):
    """A copy for higher derivatives, whose `tensors` are new nodes that pass their gradients on."""

    def __init__(self, covariance: Covariance) -> None:
        super().__init__(covariance.kernel, covariance._like)

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        # Outside this mode, GPyTorch's Matérn and RBF kernels have wrong second derivatives in a lengthscale.
        with gpytorch.settings.trace_mode(True):
            return super().__call__(x1, x2)


class _SumsOfRows(Function):
    @staticmethod
    def forward(ctx: Any, job: tuple[Any, ...], *tensors: Tensor) -> tuple[Tensor, ...]:
        piece, spans, shapes, covariance = ctx.job = job
        own = tensors[len(covariance.tensors) :]
        ctx.save_for_backward(*own)
        results = [torch.zeros(shape, dtype=covariance.dtype, device=own[0].device) for shape in shapes]
        for span in spans:
            rows, *parts = piece(span, covariance, *own)
            for result, part in zip(results, parts, strict=True):
                if isinstance(rows, slice):
                    result[rows] += part
                else:
                    result.index_add_(0, rows, part)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        piece, spans, _, covariance = ctx.job
        if torch.is_grad_enabled():
            covariance, own = Attached(covariance), [t.view_as(t) for t in ctx.saved_tensors]
        else:
            covariance = covariance.detached()
            needed = ctx.needs_input_grad[1 + len(covariance.tensors) :]
            own = [t.detach().requires_grad_(need) for t, need in zip(ctx.saved_tensors, needed, strict=True)]
        totals: list[Tensor | None] = [None] * (len(covariance.tensors) + len(own))
        for span in spans:
            with torch.enable_grad():
                rows, *parts = piece(span, covariance, *own)
            gradients(parts, [*covariance.tensors, *own], [grad[rows] for grad in grads], totals)
            del parts
        return None, *totals


def sums_of_rows(
    piece: Piece,
    spans: Sequence[Any],
    shapes: list[tuple[int, ...]],
    covariance: Covariance,
    *tensors: Tensor,
) -> tuple[Tensor, ...]:
    """Add up ``piece(span, covariance, *tensors)`` over the spans, into results of the given shapes."""
    return _SumsOfRows.apply((piece, spans, shapes, covariance), *covariance.tensors, *tensors)


def sum_of_rows(
    piece: Piece, spans: Sequence[Any], shape: tuple[int, ...], covariance: Covariance, *tensors: Tensor
) -> Tensor:
    """`sums_of_rows` with one result."""
    return sums_of_rows(piece, spans, [shape], covariance, *tensors)[0]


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
