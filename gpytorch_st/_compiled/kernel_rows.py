"""Covariances between one origin and a strip of points in each lane, and their adjoint.

Origins are ``[D]`` vectors and strips ``[count, D]`` vectors. Each stage is a short loop of its own over a
strip, so that the processor overlaps the long dependency chains of neighbouring pairs.
"""

from typing import NamedTuple

import numpy as np

from .formula import (
    ALPHA,
    DELTA,
    FIVE_HALVES,
    GAMMA,
    GAUSSIAN,
    HALF,
    LOG_SLOPE,
    LOG_VALUE,
    NU,
    NU_SLOPE,
    SHAPE,
    SPACE_DIMS,
    TABULATED,
    THREE_HALVES,
    TIMED,
    TINY,
    VARIANCE,
    WEIGHTS,
    A,
    Formula,
    decay,
    interpolate,
    time_factor,
    time_slopes,
)
from .runtime import Array, inline, scratch, step
from .simd import LANES, Vec, absolute, add_to, exp, if_less, load, maximum, splat, sqrt, store, total

_COMPARED_LAGS = 10


class KernelRows(NamedTuple):
    """One thread's buffers for strips of up to ``count`` points."""

    origin: Array  # [D]
    points: Array  # [count, D]
    times: Array  # [T, count, 5]: `time_factor`, then `time_slopes`
    squares: Array  # [count]: r^2 T^gamma
    distances: Array  # [count]: r
    saved: Array  # [T, pairs, 3]: correlation, its slope in r^2 T^gamma, and r^2 T^gamma
    adjoint: Array  # [count]: the gradient of each covariance of the strip
    values_grad: Array  # like Formula.values
    origin_grad: Array  # like origin
    points_grad: Array  # like points


def make_strips(formula: Formula, count: int, pairs: int) -> KernelRows:
    """Allocate buffers that remember ``pairs`` covariances for the adjoint."""
    terms, width = formula.values.shape
    columns = (width - WEIGHTS) // 2
    shapes = [
        (columns,),
        (count, columns),
        (terms, count, 5),
        (count,),
        (count,),
        (terms, pairs, 3),
        (count,),
    ]
    shapes += [(terms, width), (columns,), (count, columns)]
    return KernelRows(*(scratch(*shape, LANES) for shape in shapes))


def values_gradient(strips: KernelRows) -> Array:
    """The accumulated gradient of ``Formula.values``."""
    return np.sum(strips.values_grad, axis=-1)


@inline
def _lag(strips: KernelRows, j: int) -> Vec:
    columns = len(strips.origin)
    return load(strips.origin, columns - 1) - load(strips.points, j * columns + columns - 1)


@inline
def _short_reach(formula: Formula, strips: KernelRows, count: int) -> int:
    """The strip's longest lag in time steps if comparing with each is faster than a gather, and else -1."""
    if not formula.lags_per_unit:
        return -1
    longest = splat(0.0)
    for j in range(count):
        longest = maximum(longest, absolute(_lag(strips, j)))
    for reach in range(min(_COMPARED_LAGS, formula.lags.shape[1])):
        if total(if_less(longest * formula.lags_per_unit, reach + 0.5, 0.0, 1.0)) == 0:
            return reach
    return -1


@step
def fill_time_factors(formula: Formula, strips: KernelRows, count: int) -> None:
    """Prepare `covariances`. The result holds for any origin with the same time."""
    reach, table = _short_reach(formula, strips, count), formula.lags
    for term in range(len(formula.values)):
        for j in range(count if formula.forms[term, TIMED] else 0):
            amplitude = shrink = splat(1.0)
            if reach < 0:
                amplitude, shrink = time_factor(formula, term, _lag(strips, j))
            steps = absolute(_lag(strips, j)) * formula.lags_per_unit + 0.5
            for lag in range(1, reach + 1):
                amplitude = if_less(steps, lag, amplitude, table[term, lag, 0])
                shrink = if_less(steps, lag, shrink, table[term, lag, 1])
            at = 5 * (term * len(strips.points) + j)
            store(strips.times, at, amplitude)
            store(strips.times, at + 1, shrink)


@step
def fill_time_slopes(formula: Formula, strips: KernelRows, count: int) -> None:
    """Prepare `pull_back`. The result holds for any origin with the same time."""
    reach, table = _short_reach(formula, strips, count), formula.lags
    for term in range(len(formula.values)):
        for j in range(count if formula.forms[term, TIMED] else 0):
            log_t = share = log_lag = splat(0.0)
            if reach < 0:
                log_t, share, log_lag = time_slopes(formula, term, _lag(strips, j))
            steps = absolute(_lag(strips, j)) * formula.lags_per_unit + 0.5
            for lag in range(1, reach + 1):
                log_t = if_less(steps, lag, log_t, table[term, lag, 2])
                share = if_less(steps, lag, share, table[term, lag, 3])
                log_lag = if_less(steps, lag, log_lag, table[term, lag, 4])
            at = 5 * (term * len(strips.points) + j)
            store(strips.times, at + 2, log_t)
            store(strips.times, at + 3, share)
            store(strips.times, at + 4, log_lag)


@inline
def _matern(formula: Formula, term: int, shape: int, r2: Vec, r: Vec, with_slope: bool) -> tuple[Vec, Vec]:
    """``M`` and ``dM / d(r^2)``. An infinite slope at zero is cut off: it only ever multiplies zero."""
    if shape == GAUSSIAN:
        value = exp(-0.5 * r2)
        return value, -0.5 * value
    if shape == TABULATED:
        value = exp(interpolate(formula, term, LOG_VALUE, r2) - r)
        return value, (0.0 - exp(interpolate(formula, term, LOG_SLOPE, r2) - r) if with_slope else value)
    tail = exp(0.0 - r)
    if shape == THREE_HALVES:
        return tail + r * tail, -0.5 * tail
    if shape == FIVE_HALVES:
        return (1.0 + r + r2 * (1 / 3)) * tail, (1.0 + r) * tail * (-1 / 6)
    return tail, (if_less(r2, TINY, 0.0, -0.5 * tail / r) if with_slope and shape == HALF else tail)


@step
def covariances(formula: Formula, strips: KernelRows, count: int, out: Array, start: int) -> None:
    """Write the strip's covariances to the vectors of ``out`` from ``start`` on.

    If the buffers have room for pairs, what `pull_back` needs is saved from the same position on, counted
    modulo that room.
    """
    columns, pairs = len(strips.origin), strips.saved.shape[1]
    for term in range(len(formula.values)):
        shape, timed = formula.forms[term, SHAPE], formula.forms[term, TIMED]
        variance = formula.values[term, VARIANCE]
        for j in range(count):
            store(strips.squares, j, splat(0.0))
        for k in range(columns):
            weight, velocity = formula.values[term, WEIGHTS + k], formula.values[term, WEIGHTS + columns + k]
            origin = load(strips.origin, k)
            if velocity:
                for j in range(count):
                    h = weight * (origin - load(strips.points, j * columns + k) - velocity * _lag(strips, j))
                    add_to(strips.squares, j, h * h)
            elif weight:
                for j in range(count):
                    h = weight * (origin - load(strips.points, j * columns + k))
                    add_to(strips.squares, j, h * h)
        first_saved = term * pairs + start % max(pairs, 1)
        for j in range(count):
            shrink = load(strips.times, 5 * (term * len(strips.points) + j) + 1) if timed else splat(1.0)
            store(strips.distances, j, sqrt(load(strips.squares, j) * shrink))
        for j in range(count):
            amplitude = shrink = splat(1.0)
            if timed:
                at = 5 * (term * len(strips.points) + j)
                amplitude, shrink = load(strips.times, at), load(strips.times, at + 1)
            square = load(strips.squares, j)
            value, slope = _matern(
                formula, term, shape, square * shrink, load(strips.distances, j), pairs > 0
            )
            value *= amplitude
            store(out, start + j, variance * value + (load(out, start + j) if term else splat(0.0)))
            if pairs:
                at = 3 * (first_saved + j)
                store(strips.saved, at, value)
                store(strips.saved, at + 1, slope * amplitude * shrink)
                store(strips.saved, at + 2, square)


@inline
def _pull_back_lag(strips: KernelRows, j: int, grad: Vec) -> None:
    columns = len(strips.origin)
    add_to(strips.origin_grad, columns - 1, grad)
    add_to(strips.points_grad, j * columns + columns - 1, 0.0 - grad)


@step
def pull_back(formula: Formula, strips: KernelRows, count: int, start: int, to_points: bool) -> None:
    """Add the effect of ``strips.adjoint`` to the gradient of the values, and of the points if asked."""
    columns, pairs = len(strips.origin), strips.saved.shape[1]
    for term in range(len(formula.values)):
        row, first = term * formula.values.shape[1], term * pairs + start
        variance, gamma = formula.values[term, VARIANCE], formula.values[term, GAMMA]
        timed, power = formula.forms[term, TIMED], decay(formula, term)
        by_variance = by_a = by_alpha = by_delta = by_shrink = splat(0.0)
        for j in range(count):
            adjoint = load(strips.adjoint, j)
            level = adjoint * load(strips.saved, 3 * (first + j))
            slope = adjoint * load(strips.saved, 3 * (first + j) + 1)
            store(strips.squares, j, slope)
            by_variance += level
            if timed:
                at = 5 * (term * len(strips.points) + j)
                log_t = load(strips.times, at + 2)
                stretch = slope * load(strips.saved, 3 * (first + j) + 2)
                by_growth = (-power * level - gamma * stretch) * load(strips.times, at + 3)
                by_delta -= level * log_t
                by_shrink -= stretch * log_t
                by_a += by_growth
                by_alpha += by_growth * load(strips.times, at + 4)
                if to_points:
                    lag = _lag(strips, j)
                    scale = 2.0 * variance * formula.values[term, ALPHA]
                    _pull_back_lag(strips, j, scale * by_growth * lag / (lag * lag + TINY))
        add_to(strips.values_grad, row + VARIANCE, by_variance)
        if timed:
            half_dims = 0.5 * formula.forms[term, SPACE_DIMS]
            add_to(strips.values_grad, row + A, by_a * (variance / formula.values[term, A]))
            add_to(strips.values_grad, row + ALPHA, by_alpha * (2.0 * variance))
            add_to(strips.values_grad, row + GAMMA, (half_dims * by_delta + by_shrink) * variance)
            add_to(strips.values_grad, row + DELTA, by_delta * variance)
        if formula.forms[term, SHAPE] == TABULATED:
            for j in range(count):
                r2 = load(strips.saved, 3 * (first + j) + 2)
                if timed:
                    r2 *= load(strips.times, 5 * (term * len(strips.points) + j) + 1)
                level = variance * load(strips.adjoint, j) * load(strips.saved, 3 * (first + j))
                add_to(strips.values_grad, row + NU, level * interpolate(formula, term, NU_SLOPE, r2))
        for k in range(columns):
            weight, velocity = formula.values[term, WEIGHTS + k], formula.values[term, WEIGHTS + columns + k]
            if not weight:
                continue
            origin, scale = load(strips.origin, k), 2.0 * variance * weight
            by_weight = by_velocity = splat(0.0)
            for j in range(count):
                lag = _lag(strips, j)
                h = origin - load(strips.points, j * columns + k) - velocity * lag
                pull = load(strips.squares, j) * h
                by_weight += pull * h
                by_velocity -= pull * lag
                if to_points:
                    pull *= scale * weight
                    add_to(strips.origin_grad, k, pull)
                    add_to(strips.points_grad, j * columns + k, 0.0 - pull)
                    _pull_back_lag(strips, j, -velocity * pull)
            add_to(strips.values_grad, row + WEIGHTS + k, by_weight * scale)
            add_to(strips.values_grad, row + WEIGHTS + columns + k, by_velocity * (scale * weight))
