"""The dense covariance matrix between two sets of points, and its adjoint.

Eight points of the second set share a vector. Each point of the first set is in turn the origin of all lanes.
"""

import numpy as np

from .._threads import spread
from .formula import Formula, is_timed
from .kernel_rows import (
    KernelRows,
    backpropagate,
    covariances,
    fill_time_derivatives,
    fill_time_factors,
    make_kernel_rows,
    values_gradient,
)
from .runtime import Array, inline, loop, scratch
from .simd import LANES, gather, load, load_at, splat, store, store_at, total

# The second set is taken this many vectors at a time, so that the buffers stay in the first-level cache.
_ROW_VECTORS = 64

# Inducing points on a grid share a few times. This holds a row of those, and for each point the position of
# its first time factor in that row's `KernelRows.times`.
_Times = tuple[KernelRows, Array]


@inline
def _set_origin(x: Array, i: int, kernel_rows: KernelRows) -> None:
    for k in range(x.shape[1]):
        store(kernel_rows.origin, k, splat(x[i, k]))


@inline
def _set_times(formula: Formula, x: Array, i: int, times: _Times, kernel_rows: KernelRows) -> None:
    """Compute the time factors at the distinct times, and copy them to the points."""
    distinct, labels = times
    backward, count = kernel_rows.saved.shape[1] > 0, len(distinct.points)
    _set_origin(x, i, distinct)
    fill_time_factors(formula, distinct, count)
    if backward:
        fill_time_derivatives(formula, distinct, count)
    for term in range(len(formula.values)):
        for j in range(len(kernel_rows.points) if is_timed(formula, term) else 0):
            for column in range(5 if backward else 2):
                at = 5 * (term * len(kernel_rows.points) + j) + column
                start = (5 * term * count + column) * LANES
                store(kernel_rows.times, at, gather(distinct.times, load(labels, j), start))


@loop
def _forward(
    formula: Formula,
    x: Array,
    span: tuple[int, int, int, int],
    kernel_rows: KernelRows,
    times: _Times,
    row: Array,
    out: Array,
) -> None:
    start, stop, left, width = span
    count, whole = -(-width // LANES), width // LANES
    for i in range(start, stop):
        _set_origin(x, i, kernel_rows)
        if i == start or x[i, -1] != x[i - 1, -1]:
            _set_times(formula, x, i, times, kernel_rows)
        covariances(formula, kernel_rows, count, row, 0)
        for j in range(whole):
            store_at(out, i * out.shape[1] + left + j * LANES, load(row, j))
        for j in range(whole * LANES, width):
            out[i, left + j] = row[j]


@loop
def _backward(
    formula: Formula,
    x: Array,
    span: tuple[int, int, int, int],
    kernel_rows: KernelRows,
    times: _Times,
    row: Array,
    grad: Array,
    grad_x: Array,
) -> None:
    start, stop, left, width = span
    count, whole, need_grad_x = -(-width // LANES), width // LANES, len(grad_x) > 0
    for i in range(start, stop):
        _set_origin(x, i, kernel_rows)
        if i == start or x[i, -1] != x[i - 1, -1]:
            _set_times(formula, x, i, times, kernel_rows)
        covariances(formula, kernel_rows, count, row, 0)
        for j in range(whole):
            store(kernel_rows.grad, j, load_at(grad, i * grad.shape[1] + left + j * LANES))
        for j in range(whole * LANES, width):
            kernel_rows.grad[whole, j % LANES] = grad[i, left + j]
        backpropagate(formula, kernel_rows, count, 0, need_grad_x)
        for k in range(x.shape[1] if need_grad_x else 0):
            grad_x[i, k] += total(load(kernel_rows.grad_origin, k))
            store(kernel_rows.grad_origin, k, splat(0.0))


def _load_points(formula: Formula, points: Array, for_adjoint: bool) -> KernelRows:
    """Return buffers that hold ``points``, with the last point repeated to fill its vector."""
    count = -(-len(points) // LANES)
    kernel_rows = make_kernel_rows(formula, count, count if for_adjoint else 0)
    filled = points[np.minimum(np.arange(count * LANES), len(points) - 1)]
    kernel_rows.points[:] = filled.reshape(count, LANES, -1).transpose(0, 2, 1)
    return kernel_rows


def _load_times(formula: Formula, points: Array) -> _Times:
    _, examples, labels = np.unique(points[:, -1], return_index=True, return_inverse=True)
    positions = np.zeros(-(-len(points) // LANES) * LANES)
    positions[: len(points)] = labels // LANES * 5 * LANES + labels % LANES
    return _load_points(formula, points[examples], False), positions


def cross(formula: Formula, x1: Array, x2: Array, threads: int) -> Array:
    """Return the ``[p, q]`` covariances. Consecutive rows of ``x1`` with one time share the time factors."""
    out = scratch(len(x1), len(x2), zeroed=False)

    def work(start: int, stop: int) -> None:
        row = scratch(_ROW_VECTORS * LANES)
        for left in range(0, len(x2), len(row)):
            points = x2[left : left + len(row)]
            kernel_rows, times = _load_points(formula, points, False), _load_times(formula, points)
            _forward(formula, x1, (start, stop, left, len(points)), kernel_rows, times, row, out)

    spread(work, len(x1), 64, threads, threads)
    return out


def cross_adjoint(
    formula: Formula, x1: Array, x2: Array, grad: Array, need_grad_x: bool, threads: int
) -> list[Array]:
    """Return the gradients of the formula's values and, if ``need_grad_x``, of ``x1`` and ``x2``."""
    grad_x1 = np.zeros((len(x1) if need_grad_x else 0, x1.shape[1]))

    def work(start: int, stop: int) -> tuple[Array, Array]:
        row = scratch(_ROW_VECTORS * LANES)
        grad_values, grad_x2 = np.zeros_like(formula.values), np.zeros_like(x2)
        for left in range(0, len(x2), len(row)):
            points = x2[left : left + len(row)]
            kernel_rows, times = _load_points(formula, points, True), _load_times(formula, points)
            _backward(formula, x1, (start, stop, left, len(points)), kernel_rows, times, row, grad, grad_x1)
            grad_values += values_gradient(kernel_rows)
            grad_points = kernel_rows.grad_points.transpose(0, 2, 1).reshape(-1, x2.shape[1])
            grad_x2[left : left + len(row)] = grad_points[: len(points)]
        return grad_values, grad_x2

    results = spread(work, len(x1), 64, threads, threads)
    grad_values, grad_x2 = (np.sum(parts, axis=0) for parts in zip(*results, strict=True))
    return [grad_values, grad_x1, grad_x2]
