"""The covariance that the compiled loops know: a sum of Gneiting, Matérn and RBF terms.

Time is the last column of the points. For a separation ``h`` with lag ``u``, each term is

    variance * T^-(delta + gamma d / 2) * M_nu(r),    T = 1 + a |u|^(2 alpha),
    r^2 = T^-gamma * sum_k (w_k (h_k - v_k u))^2,

with ``T = 1`` for a term without a time factor.
"""

from typing import NamedTuple

import numpy as np

from .runtime import Array, inline
from .simd import Vec, absolute, exp, floor, gather, if_less, log, maximum, minimum, splat, sqrt

# Columns of `Formula.values`. The weights `w` and then the velocity `v` follow, one for each input column.
VARIANCE, NU, A, ALPHA, GAMMA, DELTA, WEIGHTS = range(7)
# Columns of `Formula.forms`.
SHAPE, SPACE_DIMS, TIMED = range(3)
# Values of SHAPE: three closed Matérn forms, exp(-r^2 / 2), and a table for any other smoothness.
HALF, THREE_HALVES, FIVE_HALVES, GAUSSIAN, TABULATED = range(5)

# A table holds polynomials in log r, on pieces of equal width. Its parts are log M + r,
# log(-dM/dr^2) + r and d(log M)/d(nu).
TABLE_START, TABLE_WIDTH, TABLE_PIECES, TABLE_TERMS = -40.0, 0.125, 400, 6
LOG_VALUE, LOG_SLOPE, NU_SLOPE = range(3)

TINY = 1e-280
_MAX_LAGS = 50_000


class Formula(NamedTuple):
    """A sum of ``T`` terms on ``D`` columns."""

    values: Array  # [T, 6 + 2 D]
    forms: Array  # [T, 3]
    tables: Array  # [T, 3, TABLE_PIECES, TABLE_TERMS], or empty when no term is tabulated
    lags: Array  # [T, L, 8]: the results of `time_factor` and `time_slopes` at each whole lag
    lags_per_unit: float  # zero when the times are on no grid


def make_formula(values: Array, forms: Array, tables: Array, time_step: float, ticks: int) -> Formula:
    """Bundle the terms, with time factors for ``ticks`` whole multiples of ``time_step`` if that is set."""
    if not (time_step and ticks <= _MAX_LAGS and forms[:, TIMED].any()):
        return Formula(values, forms, tables, np.zeros((len(values), 0, 8)), 0.0)
    a, alpha, gamma, delta = (values[:, [column]] for column in (A, ALPHA, GAMMA, DELTA))
    lag = np.arange(ticks) * time_step
    growth = a * lag ** (2 * alpha)
    log_t = np.log1p(growth)
    lags = np.zeros((len(values), ticks, 8))
    lags[..., 0] = np.exp(-(delta + gamma * forms[:, [SPACE_DIMS]] / 2) * log_t)
    lags[..., 1] = np.exp(-gamma * log_t)
    lags[..., 2] = log_t
    lags[..., 3] = growth / (1 + growth)
    lags[:, 1:, 4] = np.log(lag[1:])
    return Formula(values, forms, tables, lags, 1.0 / time_step)


@inline
def decay(formula: Formula, term: int) -> float:
    """``delta + gamma d / 2``."""
    return formula.values[term, DELTA] + 0.5 * formula.values[term, GAMMA] * formula.forms[term, SPACE_DIMS]


@inline
def _lag_position(formula: Formula, term: int, lag: Vec) -> Vec:
    count = formula.lags.shape[1]
    return (minimum(floor(absolute(lag) * formula.lags_per_unit + 0.5), count - 1.0) + term * count) * 8.0


@inline
def time_slopes(formula: Formula, term: int, lag: Vec) -> tuple[Vec, Vec, Vec]:
    """``log T``, ``(T - 1) / T`` and ``log |u|``."""
    if formula.lags_per_unit:
        at = _lag_position(formula, term, lag)
        return gather(formula.lags, at, 2), gather(formula.lags, at, 3), gather(formula.lags, at, 4)
    log_lag = log(absolute(lag) + TINY)
    growth = formula.values[term, A] * exp(2.0 * formula.values[term, ALPHA] * log_lag)
    growth = if_less(absolute(lag), TINY, 0.0, growth)
    return log(1.0 + growth), growth / (1.0 + growth), log_lag


@inline
def time_factor(formula: Formula, term: int, lag: Vec) -> tuple[Vec, Vec]:
    """``T^-(delta + gamma d / 2)`` and ``T^-gamma``."""
    if formula.lags_per_unit:
        at = _lag_position(formula, term, lag)
        return gather(formula.lags, at, 0), gather(formula.lags, at, 1)
    log_t = time_slopes(formula, term, lag)[0]
    return exp(-decay(formula, term) * log_t), exp(-formula.values[term, GAMMA] * log_t)


@inline
def interpolate(formula: Formula, term: int, part: int, r2: Vec) -> Vec:
    """One part of a term's table at the squared distance ``r2``."""
    position = (0.5 * log(r2 + TINY) - TABLE_START) * (1.0 / TABLE_WIDTH)
    position = minimum(maximum(position, 0.0), TABLE_PIECES - 1e-9)
    piece = floor(position)
    local = 2.0 * (position - piece) - 1.0
    start = (3 * term + part) * TABLE_PIECES * TABLE_TERMS
    result = splat(0.0)
    for power in range(TABLE_TERMS - 1, -1, -1):
        result = result * local + gather(formula.tables, piece * float(TABLE_TERMS), start + power)
    return result if part == LOG_SLOPE else if_less(r2, TINY, 0.0, result)


@inline
def log_matern(formula: Formula, term: int, r2: Vec) -> Vec:
    """``log M``, which still ranks pairs whose correlation underflows."""
    shape = formula.forms[term, SHAPE]
    if shape == GAUSSIAN:
        return -0.5 * r2
    r = sqrt(r2)
    if shape == HALF:
        return 0.0 - r
    if shape == TABULATED:
        return interpolate(formula, term, LOG_VALUE, r2) - r
    return log(1.0 + r + (r2 * (1 / 3) if shape == FIVE_HALVES else splat(0.0))) - r
