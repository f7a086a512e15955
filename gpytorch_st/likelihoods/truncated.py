"""The standard form of a wet amount: T = z + e given T > 0, with e standard normal."""

from collections.abc import Callable

import torch
from torch import Tensor

from .quadrature import DROP, by_rows, legendre
from .special import NormalTable, log_ndtr, ndtr, widened

_KNOTS = 4096


def _interpolated(function: Callable[[Tensor], Tensor], z: Tensor) -> list[Tensor]:
    """Each positive column of ``function(z)``, by local cubics on axes where powers of z are straight."""
    x = z.asinh()
    low, high = x.detach().aminmax()
    step = (high - low).clamp_min(1) / (_KNOTS - 4)
    knots = low + step * (torch.arange(_KNOTS, dtype=z.dtype, device=z.device) - 1)
    position = (x - low) / step
    cell = position.detach().long()
    u, columns = position - cell, []
    for logs in function(knots.sinh()).log().unbind(-1):
        # Newton's form, on the knots at u = 0, 1, -1 and 2.
        curve = (logs.diff(n=2) / 2)[cell] + (u + 1) * (logs.diff(n=3) / 6)[cell]
        columns.append((logs[1:][cell] + u * (logs.diff()[1:][cell] + (u - 1) * curve)).exp())
    return columns


def power_moments(z: Tensor, scale: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of (scale T)^power."""

    def moments(z: Tensor, power: Tensor) -> Tensor:
        mode = z.clamp_min(0)
        rate, drop = mode - z, DROP + 6 * power
        left, right = mode.clamp_max(9.0), 2 * drop / (rate + (rate * rate + 2 * drop).sqrt())
        nodes, weights = legendre(80, z)
        # Cubed nodes smooth the singularity of t^power at zero.
        step = (left + right) * nodes**3
        offset = step - left
        mass = torch.addcmul((weights * nodes**2).log(), offset, offset + 2 * rate, value=-0.5).softmax(-1)
        amount = (mode - left + step).log().mul(power).exp_()
        mean = (mass * amount).sum(-1, keepdim=True)
        return torch.cat([mean, (mass * (amount - mean).square()).sum(-1, keepdim=True)], -1)

    shared = all(size == 1 or stride == 0 for size, stride in zip(power.shape, power.stride(), strict=True))
    if shared and z.numel() > 2 * _KNOTS and z.isfinite().all():
        one = power[(0,) * power.dim()]
        mean, variance = _interpolated(lambda knots: by_rows(moments, knots, one), widened(z))
    else:
        mean, variance = by_rows(moments, z, power).unbind(-1)
    unit = widened(scale) ** power
    return (mean * unit).to(z.dtype), (variance * unit * unit).to(z.dtype)


def _mills(z: Tensor) -> Tensor:
    return NormalTable(z.detach().reshape(-1)).derivatives[0].view(z.shape)


def log_survival(z: Tensor, t: Tensor) -> Tensor:
    """log P(T > t) for finite t ≥ 0."""
    z, t = torch.broadcast_tensors(widened(z), widened(t))
    # Over a short step the difference cancels, so integrate the hazard φ/Φ by two-point Gauss instead.
    short = t * (1 + z.abs()) < 0.01
    step = torch.where(short, t, 0.0)
    at = torch.stack([z - step * (0.5 + side / 12**0.5) for side in (-1, 1)])
    hazard = (-0.5 * at * at - log_ndtr(at)).exp().mean(0) / (2 * torch.pi) ** 0.5
    return torch.where(short, -step * hazard, log_ndtr(z - t) - log_ndtr(z))


def quantile(z: Tensor, q: Tensor) -> Tensor:
    """The t with P(T ≤ t) = q."""
    z, q = torch.broadcast_tensors(widened(z), widened(q))
    inside = (q > 0) & (q < 1)
    level = torch.where(inside, q, 0.5)
    target = torch.log1p(-level)

    def newton(t: Tensor) -> Tensor:
        hazard = _mills(z - t).clamp_min(torch.finfo(z.dtype).tiny)
        return (t + (log_survival(z, t) - target) / hazard).clamp_min(0)

    with torch.no_grad():
        below, above = ndtr(-z) + level * ndtr(z), (1 - level) * ndtr(z)
        t = z + torch.where(below < 0.5, torch.special.ndtri(below), -torch.special.ndtri(above))
        # Where Φ(z) may underflow, T is nearly exponential.
        t = torch.where(z < -10, target / z, t).clamp_min(0)
        for _ in range(3):
            t = newton(t)
    # The last step carries the gradient of the implicit function.
    return torch.where(inside, newton(t), torch.where(q > 0, torch.inf, q))
