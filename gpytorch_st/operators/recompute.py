"""Sums over chunks whose intermediate results are computed again in the backward pass, not kept."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..kernels import Covariance
from .backend import gradients

Piece = Callable[..., tuple[Tensor | slice, Tensor]]


class _SumOfRows(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: tuple[Any, ...], *tensors: Tensor) -> Tensor:
        piece, spans, shape, covariance = ctx.job = job
        own = tensors[len(covariance.tensors) :]
        ctx.save_for_backward(*own)
        out = torch.zeros(shape, dtype=covariance.dtype, device=own[0].device)
        for span in spans:
            rows, values = piece(span, covariance, *own)
            if isinstance(rows, slice):
                out[rows] += values
            else:
                out.index_add_(0, rows, values)
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        piece, spans, _, covariance = ctx.job
        covariance = covariance.detached()
        needed = ctx.needs_input_grad[1 + len(covariance.tensors) :]
        own = [
            tensor.detach().requires_grad_(need)
            for tensor, need in zip(ctx.saved_tensors, needed, strict=True)
        ]
        totals: list[Tensor | None] = [None] * (len(covariance.tensors) + len(own))
        for span in spans:
            with torch.enable_grad():
                rows, values = piece(span, covariance, *own)
            gradients(values, [*covariance.tensors, *own], grad[rows], totals)
        return None, *totals


def sum_of_rows(
    piece: Piece, spans: Sequence[Any], shape: tuple[int, ...], covariance: Covariance, *tensors: Tensor
) -> Tensor:
    """Add up ``piece(span, covariance, *tensors)``, which returns rows of the result and their values."""
    return _SumOfRows.apply((piece, spans, shape, covariance), *covariance.tensors, *tensors)
