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

from .._autograd import Function, first_order_only
from .._compiled import formula
from .._compiled.formula import TABLE_PIECES, TABLE_START, TABLE_TERMS, TABLE_WIDTH

CLOSED_FORMS = (0.5, 1.5, 2.5)
# The slope in r^2 at zero is -1 / (4 (nu - 1)). Only second derivatives in the inputs see it. Up to nu = 1
# it is infinite, and zero is taken, as GPyTorch does.
_SLOPES_AT_ZERO = {0.5: 0.0, 1.5: -1 / 2, 2.5: -1 / 6}
_NU_STEP = 1e-5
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


@first_order_only("the Matérn correlation's slope in nu")
class _Tables(Function):
    """The tables as a function of ``nu``, with a derivative from central differences."""

    @staticmethod
    def forward(ctx: Any, nu: Tensor, tables: Tensor) -> Tensor:
        ctx.save_for_backward(nu)
        return tables.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        nu = ctx.saved_tensors[0]
        exact, like = nu.cpu().double(), torch.empty(0, dtype=torch.float64, device="cpu")
        change = tables_for(exact * (1 + _NU_STEP), like) - tables_for(exact * (1 - _NU_STEP), like)
        total = (grad * change.to(grad)).sum((0, 1)).view(*nu.shape, TABLE_PIECES).sum(-1)
        return total / (2 * _NU_STEP * nu), None


class _TabulatedLog(Function):
    @staticmethod
    def forward(ctx: Any, r2: Tensor, nu: Tensor, tables: Tensor) -> Tensor:
        scaled = _interpolate(r2, nu, tables, formula.LOG_VALUE)
        ctx.save_for_backward(r2, nu, tables, scaled)
        return scaled - r2.sqrt()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        r2, nu, tables, scaled = ctx.saved_tensors
        zero, at_zero, by_r2, by_nu = r2 == 0, r2.new_zeros(()), None, None
        if torch.is_grad_enabled():
            r2, tables = r2.masked_fill(zero, 1.0), _Tables.apply(nu, tables)
            scaled = _interpolate(r2, nu, tables, formula.LOG_VALUE)
            at_zero = 0.25 / (nu - 1).masked_fill(nu <= 1, torch.inf)
        if ctx.needs_input_grad[0]:
            slope = (_interpolate(r2, nu, tables, formula.LOG_SLOPE) - scaled).exp()
            by_r2 = -(grad * torch.where(zero, at_zero, slope)).sum_to_size(r2.shape)
        if ctx.needs_input_grad[1]:
            slope = _interpolate(r2, nu, tables, formula.NU_SLOPE).masked_fill(zero, 0.0)
            by_nu = (grad * slope).sum_to_size(nu.shape)
        return by_r2, by_nu, None


def _root(r2: Tensor) -> tuple[Tensor, Tensor]:
    """Where ``r2`` is zero, and its square root elsewhere, which keeps the root's infinite slope out."""
    zero = r2 == 0
    return zero, r2.masked_fill(zero, 1.0).sqrt()


def log_matern(r2: Tensor, nu: Tensor | float, tables: Tensor | None = None) -> Tensor:
    """``log M_nu``. A float ``nu`` is one of `CLOSED_FORMS`; a tensor broadcasts against ``r2``."""
    if isinstance(nu, Tensor):
        return _TabulatedLog.apply(r2, nu, tables_for(nu, r2) if tables is None else tables)
    zero, r = _root(r2)
    value = -r if nu == 0.5 else torch.log1p(r if nu == 1.5 else r + r2 / 3) - r
    return torch.where(zero, _SLOPES_AT_ZERO[nu] * r2, value)


def matern(r2: Tensor, nu: Tensor | float, tables: Tensor | None = None) -> Tensor:
    """``M_nu``, with arguments as for `log_matern`."""
    if isinstance(nu, Tensor):
        return log_matern(r2, nu, tables).exp()
    zero, r = _root(r2)
    tail = torch.exp(-r)
    if nu == 0.5:
        return tail.masked_fill(zero, 1.0)
    value = torch.addcmul(tail, tail, r if nu == 1.5 else r + r2 / 3)
    return torch.where(zero, torch.rsub(r2, 1.0, alpha=-_SLOPES_AT_ZERO[nu]), value)
