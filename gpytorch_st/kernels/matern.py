"""The Matérn correlation ``M_nu(r) = 2^(1 - nu) / Gamma(nu) r^nu K_nu(r)`` as a function of ``r^2``.

Torch has no Bessel function of general order. Piecewise polynomials in ``log r`` stand in for it: they are
built from ``K_nu(r) = int_0^inf exp(-r cosh t) cosh(nu t) dt`` whenever ``nu`` changes, and the compiled
loops read the same tables.
"""

import functools
import math
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._compiled import formula
from .._compiled.formula import TABLE_PIECES, TABLE_START, TABLE_TERMS, TABLE_WIDTH

CLOSED_FORMS = (0.5, 1.5, 2.5)
_NODES = np.cos(np.pi * (np.arange(TABLE_TERMS) + 0.5) / TABLE_TERMS)


def closed_form(nu: Tensor) -> float | None:
    """The half-integer that all of a fixed ``nu`` equals, up to float32 rounding."""
    if nu.requires_grad:
        return None
    values = nu.flatten().tolist()
    return next((form for form in CLOSED_FORMS if all(abs(value - form) < 1e-6 for value in values)), None)


@functools.lru_cache(maxsize=4)
def _quadrature(largest: int) -> tuple[np.ndarray, ...]:
    """``log r`` at the tables' nodes, and the trapezoid rule for orders up to ``largest``, exact to rounding.

    The rule is its step, its points ``t`` and the values ``r (cosh t - 1)``, for each ``r``.
    """
    log_r = (TABLE_START + TABLE_WIDTH * (np.arange(TABLE_PIECES)[:, None] + (_NODES + 1) / 2)).ravel()
    count, r = int(100 * math.sqrt(largest)), np.exp(log_r)
    step = np.arccosh(1 + (45 + 4 * largest) / r) / count
    t = step[:, None] * np.arange(count)
    return log_r, step, t, 2 * r[:, None] * np.sinh(t / 2) ** 2


def _log_scaled_bessel(order: float, step: Tensor, t: Tensor, decay: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """``log K(r) + r`` and its derivative in the order."""
    exponent = torch.add(-decay, t, alpha=order)
    peak = exponent.amax(1, keepdim=True)
    rising = exponent.sub_(peak).clamp_min_(-100).exp_()
    falling = (t * (-2 * order)).clamp_min_(-100).exp_().mul_(rising)
    area = rising.sum(1) + falling.sum(1) - rising[:, 0]
    return (peak[:, 0] + (area * step / 2).log()).numpy(), (
        rising.sub_(falling).mul_(t).sum(1) / area
    ).numpy()


@functools.lru_cache(maxsize=64)
def matern_table(nu: float) -> np.ndarray:
    """The ``[3, TABLE_PIECES, TABLE_TERMS]`` coefficients that `_compiled.formula` describes."""
    log_r, *arrays = _quadrature(4 * math.ceil(nu / 4))
    rule = [torch.from_numpy(array) for array in arrays]
    log_k, k_slope = _log_scaled_bessel(nu, *rule)
    front = nu * (log_r - math.log(2)) - math.lgamma(nu)
    parts = (
        front + math.log(2) + log_k,
        front - log_r + _log_scaled_bessel(abs(nu - 1), *rule)[0],
        log_r - math.log(2) - scipy.special.digamma(nu) + k_slope,
    )
    to_coefficients = np.linalg.inv(np.vander(_NODES, increasing=True)).T
    return np.stack(parts).reshape(3, TABLE_PIECES, TABLE_TERMS) @ to_coefficients


def tables_for(nu: Tensor, like: Tensor) -> Tensor:
    """The ``[3, TABLE_TERMS, pieces]`` coefficients for all values of ``nu``, on the device of ``like``."""
    tables = np.concatenate([matern_table(value) for value in nu.flatten().tolist()], axis=1)
    return torch.as_tensor(tables.swapaxes(1, 2).copy(), dtype=like.dtype, device=like.device)


def _interpolate(r2: Tensor, nu: Tensor, tables: Tensor, part: int) -> Tensor:
    coefficients = tables[part]
    position = ((0.5 * r2.log() - TABLE_START) / TABLE_WIDTH).clamp(0, TABLE_PIECES)
    piece = position.nan_to_num().long().clamp_max(TABLE_PIECES - 1)
    local = 2 * (position - piece) - 1
    piece = piece + TABLE_PIECES * torch.arange(nu.numel(), device=r2.device).view(nu.shape)
    result = coefficients[-1][piece]
    for power in range(TABLE_TERMS - 2, -1, -1):
        result = torch.addcmul(coefficients[power][piece], result, local)
    return result if part == formula.LOG_SLOPE else result.masked_fill(r2 == 0, 0.0)


class _TabulatedLog(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, r2: Tensor, nu: Tensor, tables: Tensor) -> Tensor:
        scaled = _interpolate(r2, nu, tables, formula.LOG_VALUE)
        ctx.save_for_backward(r2, nu, tables, scaled)
        return scaled - r2.sqrt()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        r2, nu, tables, scaled = ctx.saved_tensors
        by_r2 = by_nu = None
        if ctx.needs_input_grad[0]:
            slope = (_interpolate(r2, nu, tables, formula.LOG_SLOPE) - scaled).exp().masked_fill(r2 == 0, 0.0)
            by_r2 = -(grad * slope).sum_to_size(r2.shape)
        if ctx.needs_input_grad[1]:
            by_nu = (grad * _interpolate(r2, nu, tables, formula.NU_SLOPE)).sum_to_size(nu.shape)
        return by_r2, by_nu, None


def _root(r2: Tensor) -> Tensor:
    """A square root whose slope at zero is zero: there it only ever multiplies zero."""
    zero = r2 == 0
    return r2.masked_fill(zero, 1.0).sqrt().masked_fill(zero, 0.0)


def log_matern(r2: Tensor, nu: Tensor | float, tables: Tensor | None = None) -> Tensor:
    """``log M_nu``. A float ``nu`` is one of `CLOSED_FORMS`; a tensor broadcasts against ``r2``."""
    if isinstance(nu, Tensor):
        return _TabulatedLog.apply(r2, nu, tables_for(nu, r2) if tables is None else tables)
    r = _root(r2)
    return -r if nu == 0.5 else torch.log1p(r if nu == 1.5 else r + r2 / 3) - r


def matern(r2: Tensor, nu: Tensor | float, tables: Tensor | None = None) -> Tensor:
    """``M_nu``, with arguments as for `log_matern`."""
    if isinstance(nu, Tensor):
        return log_matern(r2, nu, tables).exp()
    r = _root(r2)
    tail = torch.exp(-r)
    return tail if nu == 0.5 else torch.addcmul(tail, tail, r if nu == 1.5 else r + r2 / 3)
