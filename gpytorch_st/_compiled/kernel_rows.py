"""The covariances between one point, the origin, and a row of points, and their adjoint.

Every lane has an origin and a row of its own. Shapes in this file count vectors, and leave out the lanes.
Each stage is a separate short loop over the row, so that the processor overlaps the long dependency chains of
consecutive pairs.
"""

from typing import NamedTuple

import numpy as np

from .formula import (
    AMPLITUDE,
    FIVE_HALVES,
    GAUSSIAN,
    HALF,
    LOG_DERIVATIVE,
    LOG_LAG,
    LOG_T,
    LOG_VALUE,
    NU_DERIVATIVE,
    SHARE,
    SHRINK,
    TABULATED,
    THREE_HALVES,
    TINY,
    Formula,
    add_column_grads,
    add_nu_grad,
    add_time_grads,
    add_variance_grad,
    column_count,
    decay,
    interpolate,
    is_timed,
    read_column,
    read_term,
    read_time,
    time_derivatives,
    time_factor,
)
from .runtime import Array, inline, scratch, subroutine
from .simd import LANES, Vec, absolute, add_to, exp, if_less, load, maximum, splat, sqrt, store, total

# Up to this many time steps, comparing a lag with each of them is faster than a gather from the table.
_COMPARED_LAGS = 10


class KernelRows(NamedTuple):
    """One thread's buffers for rows of up to ``count`` points."""

    origin: Array  # [D]
    points: Array  # [count, D]
    times: Array  # [T, count, 5]: the five columns of `Formula.lags`, at each point's lag
    squares: Array  # [count]: r^2 T^gamma, and in the adjoint its gradient
    distances: Array  # [count]: r
    saved: Array  # [T, pairs, 3]: the correlation, its derivative in r^2 T^gamma, and r^2 T^gamma
    grad: Array  # [count]: the gradient of each covariance, which the caller fills in
    grad_values: Array  # like Formula.values
    grad_origin: Array  # like origin
    grad_points: Array  # like points


def make_kernel_rows(formula: Formula, count: int, pairs: int) -> KernelRows:
    """Allocate buffers for ``count`` points, with room to save ``pairs`` covariances for the adjoint."""
    (terms, width), columns = formula.values.shape, column_count(formula)
    forward = (columns,), (count, columns), (terms, count, 5), (count,), (count,), (terms, pairs, 3)
    backward = (count,), (terms, width), (columns,), (count, columns)
    return KernelRows(*(scratch(*shape, LANES) for shape in forward + backward))


def values_gradient(rows: KernelRows) -> Array:
    """Return the gradient of ``Formula.values`` that has been accumulated."""
    return np.sum(rows.grad_values, axis=-1)


@inline
def _lag(rows: KernelRows, j: int) -> Vec:
    columns = len(rows.origin)
    return load(rows.origin, columns - 1) - load(rows.points, j * columns + columns - 1)


@inline
def _longest_short_lag(formula: Formula, rows: KernelRows, count: int) -> int:
    """Return the row's longest lag in time steps if it is below `_COMPARED_LAGS`, and otherwise -1."""
    if not formula.lags_per_unit:
        return -1
    longest = splat(0.0)
    for j in range(count):
        longest = maximum(longest, absolute(_lag(rows, j)))
    for last_lag in range(min(_COMPARED_LAGS, formula.lags.shape[1])):
        if total(if_less(longest * formula.lags_per_unit, last_lag + 0.5, 0.0, 1.0)) == 0:
            return last_lag
    return -1


@subroutine
def fill_time_factors(formula: Formula, rows: KernelRows, count: int) -> None:
    """Compute the time factors for `covariances`. They hold for any origin with the same time."""
    last_lag, table = _longest_short_lag(formula, rows, count), formula.lags
    for term in range(len(formula.values)):
        for j in range(count if is_timed(formula, term) else 0):
            amplitude = shrink = splat(1.0)
            if last_lag < 0:
                amplitude, shrink = time_factor(formula, term, _lag(rows, j))
            steps = absolute(_lag(rows, j)) * formula.lags_per_unit + 0.5
            for lag in range(1, last_lag + 1):
                amplitude = if_less(steps, lag, amplitude, table[term, lag, AMPLITUDE])
                shrink = if_less(steps, lag, shrink, table[term, lag, SHRINK])
            at = 5 * (term * len(rows.points) + j)
            store(rows.times, at + AMPLITUDE, amplitude)
            store(rows.times, at + SHRINK, shrink)


@subroutine
def fill_time_derivatives(formula: Formula, rows: KernelRows, count: int) -> None:
    """Compute the time derivatives for `backpropagate`. They hold for any origin with the same time."""
    last_lag, table = _longest_short_lag(formula, rows, count), formula.lags
    for term in range(len(formula.values)):
        for j in range(count if is_timed(formula, term) else 0):
            log_t = share = log_lag = splat(0.0)
            if last_lag < 0:
                log_t, share, log_lag = time_derivatives(formula, term, _lag(rows, j))
            steps = absolute(_lag(rows, j)) * formula.lags_per_unit + 0.5
            for lag in range(1, last_lag + 1):
                log_t = if_less(steps, lag, log_t, table[term, lag, LOG_T])
                share = if_less(steps, lag, share, table[term, lag, SHARE])
                log_lag = if_less(steps, lag, log_lag, table[term, lag, LOG_LAG])
            at = 5 * (term * len(rows.points) + j)
            store(rows.times, at + LOG_T, log_t)
            store(rows.times, at + SHARE, share)
            store(rows.times, at + LOG_LAG, log_lag)


@inline
def _matern(formula: Formula, term: int, shape: int, r2: Vec, r: Vec, differentiate: bool) -> tuple[Vec, Vec]:
    """Return ``M`` and ``dM / d(r^2)``. An infinite derivative at zero is cut off, as it multiplies zero."""
    if shape == GAUSSIAN:
        value = exp(-0.5 * r2)
        return value, -0.5 * value
    if shape == TABULATED:
        value = exp(interpolate(formula, term, LOG_VALUE, r2) - r)
        return value, (
            0.0 - exp(interpolate(formula, term, LOG_DERIVATIVE, r2) - r) if differentiate else value
        )
    tail = exp(0.0 - r)
    if shape == THREE_HALVES:
        return tail + r * tail, -0.5 * tail
    if shape == FIVE_HALVES:
        return (1.0 + r + r2 * (1 / 3)) * tail, (1.0 + r) * tail * (-1 / 6)
    return tail, (if_less(r2, TINY, 0.0, -0.5 * tail / r) if differentiate and shape == HALF else tail)


@subroutine
def covariances(formula: Formula, rows: KernelRows, count: int, out: Array, start: int) -> None:
    """Write the covariances of the first ``count`` points to the vectors of ``out`` from ``start`` on.

    If the buffers have room for pairs, what `backpropagate` needs is saved from position ``start`` on, modulo
    the number of pairs.
    """
    columns, pairs = len(rows.origin), rows.saved.shape[1]
    for term in range(len(formula.values)):
        variance, shape, timed = read_term(formula, term)
        for j in range(count):
            store(rows.squares, j, splat(0.0))
        for k in range(columns):
            weight, velocity = read_column(formula, term, k, columns)
            origin = load(rows.origin, k)
            if velocity:
                for j in range(count):
                    h = weight * (origin - load(rows.points, j * columns + k) - velocity * _lag(rows, j))
                    add_to(rows.squares, j, h * h)
            elif weight:
                for j in range(count):
                    h = weight * (origin - load(rows.points, j * columns + k))
                    add_to(rows.squares, j, h * h)
        first_saved = term * pairs + start % max(pairs, 1)
        for j in range(count):
            shrink = load(rows.times, 5 * (term * len(rows.points) + j) + SHRINK) if timed else splat(1.0)
            store(rows.distances, j, sqrt(load(rows.squares, j) * shrink))
        for j in range(count):
            amplitude = shrink = splat(1.0)
            if timed:
                at = 5 * (term * len(rows.points) + j)
                amplitude, shrink = load(rows.times, at + AMPLITUDE), load(rows.times, at + SHRINK)
            square = load(rows.squares, j)
            value, derivative = _matern(
                formula, term, shape, square * shrink, load(rows.distances, j), pairs > 0
            )
            value *= amplitude
            store(out, start + j, variance * value + (load(out, start + j) if term else splat(0.0)))
            if pairs:
                at = 3 * (first_saved + j)
                store(rows.saved, at, value)
                store(rows.saved, at + 1, derivative * amplitude * shrink)
                store(rows.saved, at + 2, square)


@inline
def _add_lag_grad(rows: KernelRows, j: int, grad: Vec) -> None:
    columns = len(rows.origin)
    add_to(rows.grad_origin, columns - 1, grad)
    add_to(rows.grad_points, j * columns + columns - 1, 0.0 - grad)


@subroutine
def backpropagate(formula: Formula, rows: KernelRows, count: int, start: int, need_grad_x: bool) -> None:
    """Propagate ``rows.grad`` to the gradient of the parameters and, if needed, to those of the points."""
    columns, pairs = len(rows.origin), rows.saved.shape[1]
    for term in range(len(formula.values)):
        variance, shape, timed = read_term(formula, term)
        _, alpha, gamma = read_time(formula, term)
        first, power = term * pairs + start, decay(formula, term)
        grad_variance = grad_log_a = grad_exponent = grad_decay = grad_shrink = splat(0.0)
        for j in range(0 if timed else count):
            grad = load(rows.grad, j)
            grad_variance += grad * load(rows.saved, 3 * (first + j))
            store(rows.squares, j, grad * load(rows.saved, 3 * (first + j) + 1))
        for j in range(count if timed else 0):
            grad = load(rows.grad, j)
            level = grad * load(rows.saved, 3 * (first + j))
            derivative = grad * load(rows.saved, 3 * (first + j) + 1)
            store(rows.squares, j, derivative)
            grad_variance += level
            at = 5 * (term * len(rows.points) + j)
            log_t = load(rows.times, at + LOG_T)
            stretch = derivative * load(rows.saved, 3 * (first + j) + 2)
            grad_log_growth = (-power * level - gamma * stretch) * load(rows.times, at + SHARE)
            grad_decay -= level * log_t
            grad_shrink -= stretch * log_t
            grad_log_a += grad_log_growth
            grad_exponent += grad_log_growth * load(rows.times, at + LOG_LAG)
            if need_grad_x:
                lag = _lag(rows, j)
                scale = 2.0 * variance * alpha
                _add_lag_grad(rows, j, scale * grad_log_growth * lag / (lag * lag + TINY))
        add_variance_grad(rows.grad_values, term, grad_variance)
        if timed:
            add_time_grads(
                formula, rows.grad_values, term, (grad_log_a, grad_exponent, grad_decay, grad_shrink)
            )
        if shape == TABULATED:
            for j in range(count):
                r2 = load(rows.saved, 3 * (first + j) + 2)
                if timed:
                    r2 *= load(rows.times, 5 * (term * len(rows.points) + j) + SHRINK)
                level = variance * load(rows.grad, j) * load(rows.saved, 3 * (first + j))
                add_nu_grad(rows.grad_values, term, level * interpolate(formula, term, NU_DERIVATIVE, r2))
        for k in range(columns):
            weight, velocity = read_column(formula, term, k, columns)
            if not weight:
                continue
            origin, scale = load(rows.origin, k), 2.0 * variance * weight
            grad_weight = grad_velocity = splat(0.0)
            for j in range(count):
                lag = _lag(rows, j)
                h = origin - load(rows.points, j * columns + k) - velocity * lag
                grad_h = load(rows.squares, j) * h
                grad_weight += grad_h * h
                grad_velocity -= grad_h * lag
                if need_grad_x:
                    grad_h *= scale * weight
                    add_to(rows.grad_origin, k, grad_h)
                    add_to(rows.grad_points, j * columns + k, 0.0 - grad_h)
                    _add_lag_grad(rows, j, -velocity * grad_h)
            grad_weight, grad_velocity = grad_weight * scale, grad_velocity * (scale * weight)
            add_column_grads(rows.grad_values, term, k, columns, grad_weight, grad_velocity)
