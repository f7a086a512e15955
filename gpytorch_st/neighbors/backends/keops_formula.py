"""The log covariance of a sum of terms as a KeOps formula."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._compiled.formula import FIVE_HALVES, GAUSSIAN, HALF, TABULATED, TINY, WEIGHTS
from ...kernels import Terms

Lazy = Any

# The quadrature's nodes, and the fall of the log integrand at which it stops.
_NODES, _DEPTH = 96, 30.0


def _acosh1p(x: Lazy) -> Lazy:
    """A little more than ``acosh(1 + x)``, in a formula that names ``x`` once: KeOps expands every use."""
    return 2.0 * (1.0 + 1.4143 * x.sqrt()).log()


def _log_matern(r2: Lazy, nu: float, like: Tensor, parameter: Any) -> Lazy:
    """``log M`` for any smoothness, by the trapezoid rule: KeOps has neither Bessel functions nor tables.

    ``2 K_nu(r)`` is the integral of ``exp(nu t - r cosh t)``. At a distance ``s`` from its peak the exponent
    has fallen by ``kappa (cosh s - 1) + nu (sinh s - s)``, where ``kappa^2 = nu^2 + r^2``.
    """
    ratio, order = _DEPTH / nu, parameter(nu)
    kappa = (r2 + order * order).sqrt()
    excess = r2 / (kappa + order)
    right = _acosh1p(_DEPTH / kappa)
    left = _acosh1p(_DEPTH / (excess + 1e-200))
    left = left.clamp(parameter(0.0), parameter((ratio + math.sqrt(ratio * ratio + 8 * ratio)) / 2))
    nodes = parameter(torch.linspace(0, 1, _NODES, dtype=like.dtype, device=like.device))
    s = nodes * (left + right) - left
    exponent = order * s - 0.5 * ((kappa + order) * s.exp() + excess * (-s).exp())
    area = (exponent + kappa).exp().sum(-1) * (left + right)
    constant = -nu * math.log(2) - math.lgamma(nu) - math.log(_NODES - 1)
    value = area.log() + order * (order + kappa).log() - kappa + parameter(constant)
    return (-r2).ifelse(parameter(0.0), value)


def lazy_log_covariance(terms: Terms, queries: Tensor, points: Tensor) -> Lazy:
    """The symbolic ``[q, m]`` matrix for packed ``[q, C]`` and ``[m, C]``.

    Parameters are variables of the formula, so that new values need no new compilation.
    """
    from pykeops.torch import LazyTensor

    def parameter(value: float | Tensor) -> Lazy:
        return LazyTensor(torch.as_tensor(value, dtype=points.dtype, device=points.device).reshape(-1))

    def difference(first: Tensor, second: Tensor) -> Lazy:
        return LazyTensor(first.contiguous(), axis=0) - LazyTensor(second.contiguous(), axis=1)

    lag, parts = difference(queries[:, -1:], points[:, -1:]), []
    separation = difference(queries, points)
    for row, (shape, dims, timed) in zip(terms.values, terms.forms.tolist(), strict=True):
        variance, nu, a, alpha, gamma, delta = row[:WEIGHTS].tolist()
        weights, velocity = row[WEIGHTS:].chunk(2)
        h = separation - lag * parameter(velocity) if timed else separation
        r2, level = (h * parameter(weights)).sqnorm2(), parameter(math.log(variance))
        if timed:
            growth = parameter(a) * (parameter(alpha) * (lag.square() + TINY).log()).exp()
            log_t = (1.0 + lag.abs().sign() * growth).log()
            r2 = r2 * (parameter(-gamma) * log_t).exp()
            level = level - parameter(delta + gamma * dims / 2) * log_t
        if shape == GAUSSIAN:
            parts.append(level - 0.5 * r2)
        elif shape == TABULATED:
            parts.append(level + _log_matern(r2, nu, points, parameter))
        else:
            # One formula serves the three closed forms.
            r, linear, square = r2.sqrt(), float(shape != HALF), (shape == FIVE_HALVES) / 3
            parts.append(level + (1.0 + parameter(linear) * r + parameter(square) * r2).log() - r)
    if len(parts) == 1:
        return parts[0]
    stacked = LazyTensor.cat(tuple(parts), -1)
    highest = stacked.max(-1)
    return highest + (stacked - highest).exp().sum(-1).log()
