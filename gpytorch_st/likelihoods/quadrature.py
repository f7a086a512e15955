"""Gaussian integrals on nodes that follow each row's integrand, as fixed Gauss-Hermite nodes cannot."""

from collections.abc import Callable
from functools import cache
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .special import LOG_SQRT_2PI, widened

_CPU_CHUNK, _DEVICE_CHUNK = 2**10, 2**16
# An integrand is cut off where its logarithm has fallen by this much.
DROP = 40.0

_rule = cache(np.polynomial.legendre.leggauss)


def legendre(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss-Legendre nodes and weights on (0, 1), each ``[count]``."""
    nodes, weights = _rule(count)
    return like.new_tensor((nodes + 1) / 2), like.new_tensor(weights / 2)


class _Recomputed(torch.autograd.Function):
    """Evaluates again in the backward pass: the nodes of a million rows would take gigabytes to keep."""

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        ctx.function = function
        ctx.save_for_backward(*tensors)
        return function(*tensors)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        higher, needed = torch.is_grad_enabled(), ctx.needs_input_grad[1:]
        with torch.enable_grad():
            # Fresh nodes, so that one argument's dependence on another is not counted twice.
            tensors = [x.clone() for x in ctx.saved_tensors]
            wanted = list(compress(tensors, needed))
            grads = iter(torch.autograd.grad(ctx.function(*tensors), wanted, grad, create_graph=higher))
        return None, *(next(grads) if need else None for need in needed)


def by_rows(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """Map chunks ``[rows, 1]`` of the broadcast tensors to ``[rows, ...]``, to keep the nodes in cache."""
    full = torch.broadcast_tensors(*tensors)
    size = _CPU_CHUNK if full[0].device.type == "cpu" else _DEVICE_CHUNK
    chunks = zip(*(widened(x).reshape(-1, 1).split(size) for x in full), strict=True)
    result = torch.cat([_Recomputed.apply(function, *chunk) for chunk in chunks])
    return result.reshape(full[0].shape + result.shape[1:])


def _bisect(below: Callable[[Tensor], Tensor], centre: Tensor, radius: float, steps: int) -> Tensor:
    for _ in range(steps):
        radius /= 2
        centre = torch.where(below(centre), centre + radius, centre - radius)
    return centre


def log_expectation(
    log_prob: Callable[[Tensor, Tensor], Tensor],
    slope: Callable[[Tensor, Tensor], Tensor],
    y: Tensor,
    mean: Tensor,
    sd: Tensor,
) -> Tensor:
    """log E exp(log_prob(f, y)) for f ~ N(mean, sd²), with ``slope`` the concave log_prob's derivative."""

    def integrate(y: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        def height(u: Tensor) -> Tensor:
            return log_prob(mean + sd * u, y) - 0.5 * u * u

        def rising(w: Tensor) -> Tensor:
            return sd * slope(mean + sd * w.sinh(), y) > w.sinh()

        with torch.no_grad():
            mode = _bisect(rising, torch.zeros_like(mean), 16.0, 40).sinh()
            floor, sides = height(mode) - DROP, mean.new_tensor([-1.0, 1.0])
            # The integrand falls at least as fast as the Gaussian, so it ends within e^3 of the mode.
            reach = _bisect(lambda r: height(mode + sides * r.exp()) > floor, mode * 0 - 9, 12.0, 14)
            ends = mode + sides * reach.exp()
            # Both links bend at f = 0, sharply when sd is large, and nodes crowd at the edge of a panel.
            bend = (-mean / sd).nan_to_num().clamp(ends[:, :1], ends[:, 1:])
            edges = torch.cat([ends, mode, bend], -1).sort().values.unsqueeze(-1)
            nodes, weights = legendre(32, mean)
            widths = edges.diff(dim=1)
            u, log_weights = (edges[:, :-1] + widths * nodes).flatten(1), (widths * weights).log().flatten(1)
        return (height(u) + log_weights).logsumexp(-1) - LOG_SQRT_2PI

    return by_rows(integrate, y, mean, sd).to(mean.dtype)
