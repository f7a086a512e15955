"""Covariances between two sets of points, and their adjoint.

Eight points of the second set share a vector, and one point of the first is the origin of a whole strip.
"""

import numpy as np

from .._threads import spread
from .formula import Formula
from .kernel_rows import (
    KernelRows,
    covariances,
    fill_time_factors,
    fill_time_slopes,
    make_strips,
    pull_back,
    values_gradient,
)
from .runtime import Array, inline, loop, scratch
from .simd import LANES, load, load_at, splat, store, store_at, total

# Vectors in a strip: its buffers stay in the first-level cache.
_STRIP = 64


@inline
def _take_origin(x: Array, i: int, strips: KernelRows) -> None:
    for k in range(x.shape[1]):
        store(strips.origin, k, splat(x[i, k]))


@loop
def _forward(
    formula: Formula, x: Array, span: tuple[int, int, int, int], strips: KernelRows, row: Array, out: Array
) -> None:
    start, stop, left, width = span
    count, whole = -(-width // LANES), width // LANES
    for i in range(start, stop):
        _take_origin(x, i, strips)
        if i == start or x[i, -1] != x[i - 1, -1]:
            fill_time_factors(formula, strips, count)
        covariances(formula, strips, count, row, 0)
        for j in range(whole):
            store_at(out, i * out.shape[1] + left + j * LANES, load(row, j))
        for j in range(whole * LANES, width):
            out[i, left + j] = row[j]


@loop
def _backward(
    formula: Formula,
    x: Array,
    span: tuple[int, int, int, int],
    strips: KernelRows,
    row: Array,
    grad: Array,
    x_grad: Array,
) -> None:
    start, stop, left, width = span
    count, whole, to_points = -(-width // LANES), width // LANES, len(x_grad) > 0
    for i in range(start, stop):
        _take_origin(x, i, strips)
        if i == start or x[i, -1] != x[i - 1, -1]:
            fill_time_factors(formula, strips, count)
            fill_time_slopes(formula, strips, count)
        covariances(formula, strips, count, row, 0)
        for j in range(whole):
            store(strips.adjoint, j, load_at(grad, i * grad.shape[1] + left + j * LANES))
        for j in range(whole * LANES, width):
            strips.adjoint[whole, j % LANES] = grad[i, left + j]
        pull_back(formula, strips, count, 0, to_points)
        for k in range(x.shape[1] if to_points else 0):
            x_grad[i, k] += total(load(strips.origin_grad, k))
            store(strips.origin_grad, k, splat(0.0))


def _strips(formula: Formula, points: Array, for_adjoint: bool) -> KernelRows:
    """Buffers that hold ``points``, the last one repeated to fill its vector."""
    count = -(-len(points) // LANES)
    strips = make_strips(formula, count, count if for_adjoint else 0)
    filled = points[np.minimum(np.arange(count * LANES), len(points) - 1)]
    strips.points[:] = filled.reshape(count, LANES, -1).transpose(0, 2, 1)
    return strips


def cross(formula: Formula, x1: Array, x2: Array, threads: int) -> Array:
    """The ``[p, q]`` covariances. Runs of equal times in ``x1`` share their time factors."""
    out = np.empty((len(x1), len(x2)))

    def work(start: int, stop: int) -> None:
        row = scratch(_STRIP * LANES)
        for left in range(0, len(x2), len(row)):
            points = x2[left : left + len(row)]
            _forward(formula, x1, (start, stop, left, len(points)), _strips(formula, points, False), row, out)

    spread(work, len(x1), 64, threads, threads)
    return out


def cross_adjoint(
    formula: Formula, x1: Array, x2: Array, grad: Array, to_points: bool, threads: int
) -> list[Array]:
    """The gradients of the formula's values and, if asked, of ``x1`` and ``x2``."""
    by_x1 = np.zeros((len(x1) if to_points else 0, x1.shape[1]))

    def work(start: int, stop: int) -> tuple[Array, Array]:
        row, by_values, by_x2 = scratch(_STRIP * LANES), np.zeros_like(formula.values), np.zeros_like(x2)
        for left in range(0, len(x2), len(row)):
            points = x2[left : left + len(row)]
            strips = _strips(formula, points, True)
            _backward(formula, x1, (start, stop, left, len(points)), strips, row, grad, by_x1)
            by_values += values_gradient(strips)
            by_x2[left : left + len(row)] = strips.points_grad.transpose(0, 2, 1).reshape(-1, x2.shape[1])[
                : len(points)
            ]
        return by_values, by_x2

    by_values, by_x2 = (
        np.sum(parts, axis=0) for parts in zip(*spread(work, len(x1), 64, threads, threads), strict=True)
    )
    return [by_values, by_x1, by_x2]
