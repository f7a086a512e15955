"""Sums over chunks whose intermediate results are computed again in the backward pass, not kept."""

from collections.abc import Callable, Sequence
from typing import Any

import gpytorch
import torch
from torch import Tensor

from .._autograd import Function
from ..kernels import Covariance
from .backend import gradients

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
