"""Preconditioned conjugate gradients for the posterior precision ``H = B' D^-1 B + W``.

The preconditioner is ``C' E^-1 C``, where ``C`` has the sparsity of ``B``, and the iteration runs on ``S' H
S`` for ``S = C^-1 E^(1/2)``. Because ``B`` and ``C`` share their neighbours, the two products, the two
triangular solves and all the vector updates of a step take only one pass down the rows and one pass up. Each
lane has a right-hand side of its own.
"""

from typing import NamedTuple

import numpy as np

from .._threads import spread
from .runtime import Array, loop, scratch
from .simd import LANES, add_to, if_less, load, splat, store, total
from .sparse import Sparse, four_neighbors, neighbor_count


class System(NamedTuple):
    """``H`` and its preconditioner."""

    a: Sparse  # B = I - A
    precisions: Array  # [n]: 1 / D
    curvature: Array  # [n]: W
    c: Array  # [n, m]: C = I - c
    scales: Array  # [n]: E^(1/2)


@loop
def _iterate(system: System, tolerance: float, work: Array, steps: Array) -> int:
    """Solve for the right-hand sides in ``work[0]``, into ``work[1]``, and return the number of steps.

    The result is -1 if the iteration diverges or runs out of steps. ``steps`` receives its coefficients.
    """
    (weights, pattern, neighbors), precisions, curvature, c, scales = system
    r, x, p, y, t, sums = work[0], work[1], work[2], work[3], work[4], work[5]
    n, squares, beta = len(neighbors), splat(0.0), splat(0.0)
    for i in range(n - 1, -1, -1):
        u = load(r, i)
        for j in range(neighbor_count(neighbors, i)):
            add_to(r, neighbors[i, j], c[i, j] * u)
        u *= scales[i]
        store(r, i, u)
        store(x, i, splat(0.0))
        store(p, i, splat(0.0))
        squares += u * u
    threshold = squares * (tolerance * tolerance)
    for step in range(len(steps)):
        quadratic = splat(0.0)
        for i in range(n):
            row, solved, other, predicted, spare = pattern[i], splat(0.0), splat(0.0), splat(0.0), splat(0.0)
            # The closest neighbours come first and were written last, so they are read last.
            for j in range(neighbor_count(neighbors, i) - 1, -1, -1):
                value = load(y, neighbors[i, j])
                solved, other = other, solved + c[i, j] * value
                predicted, spare = spare, predicted + weights[row, j] * value
            direction = load(r, i) + beta * load(p, i)
            value = scales[i] * direction + solved + other
            error = value - predicted - spare
            scaled_error = error * precisions[i]
            store(p, i, direction)
            store(y, i, value)
            store(t, i, scaled_error)
            store(sums, i, scaled_error + curvature[i] * value)
            quadratic += error * scaled_error + curvature[i] * value * value
        alpha, new_squares = if_less(0.0, quadratic, squares / quadratic, 0.0), splat(0.0)
        for i in range(n - 1, -1, -1):
            row, u, scaled_error = pattern[i], load(sums, i), load(t, i)
            count = neighbor_count(neighbors, i)
            for j in range(0, count - 3, 4):
                members = four_neighbors(neighbors, i, j)
                for k in range(4):
                    add_to(sums, members[k], c[i, j + k] * u - weights[row, j + k] * scaled_error)
            for j in range(count - count % 4, count):
                add_to(sums, neighbors[i, j], c[i, j] * u - weights[row, j] * scaled_error)
            residual = load(r, i) - alpha * (scales[i] * u)
            store(r, i, residual)
            add_to(x, i, alpha * load(y, i))
            new_squares += residual * residual
        beta, squares = if_less(0.0, squares, new_squares / squares, 0.0), new_squares
        store(steps, 2 * step, alpha)
        store(steps, 2 * step + 1, beta)
        if not total(squares) < np.inf:
            return -1
        if total(if_less(threshold, squares, 1.0, 0.0)) == 0:
            return step + 1
    return -1


def conjugate_gradients(
    system: System, rhs: Array, tolerance: float, limit: int, threads: int
) -> tuple[Array, Array] | None:
    """Solve ``H x = rhs [n, k]`` to a relative ``tolerance``, in at most ``limit`` steps.

    Returns:
        The solution and the ``[steps, 2, k]`` coefficients alpha and beta, which are zero once a column's
        iteration has ended. None if the iteration fails.
    """
    n, k = rhs.shape
    out, coefficients, counts = np.empty((n, k)), np.zeros((limit, 2, k)), [0]

    def work(start: int, stop: int) -> None:
        buffers = scratch(6, n, LANES)
        for left in range(start, stop, LANES):
            if min(counts) < 0:
                return
            width, steps = min(LANES, stop - left), scratch(limit, 2, LANES)
            buffers[0, :, :width], buffers[0, :, width:] = rhs[:, left : left + width], 0.0
            counts.append(_iterate(system, tolerance, buffers, steps))
            out[:, left : left + width] = buffers[1, :, :width]
            coefficients[..., left : left + width] = steps[..., :width]

    spread(work, k, LANES, threads, threads)
    return None if min(counts) < 0 else (out, coefficients[: max(counts)])


@loop
def _eliminate(system: System, heads: Array, links: Array, sums: Array) -> None:
    """Compute ``c`` and ``scales`` in place, from the last row up.

    Each row ``k > i`` leaves the remainder ``b_k b_k' / D_k - c_k c_k' / E_k``, of which the entries in row
    ``i``'s pattern are kept. ``heads`` and ``links`` form linked lists of the rows that have ``i`` as a
    neighbour.
    """
    (weights, pattern, neighbors), precisions, curvature, c, scales = system
    m = neighbors.shape[1]
    for i in range(len(neighbors) - 1, -1, -1):
        count, sums[i] = neighbor_count(neighbors, i), 0.0
        for j in range(count):
            sums[neighbors[i, j]] = 0.0
        link = heads[i]
        while link >= 0:
            k, slot = link >> 20, link & 0xFFFFF
            row, theirs = pattern[k], neighbor_count(neighbors, k)
            before, after = weights[row, slot] * precisions[k], c[k, slot] / (scales[k] * scales[k])
            link = links[k * m + slot]
            for j in range(0, theirs - 3, 4):
                members = four_neighbors(neighbors, k, j)
                for step in range(4):
                    sums[np.uint32(members[step])] += before * weights[row, j + step] - after * c[k, j + step]
            for j in range(theirs - theirs % 4, theirs):
                sums[np.uint32(neighbors[k, j])] += before * weights[row, j] - after * c[k, j]
        # Later rows can only add information, so a negative sum is an artefact of what was dropped.
        pivot = precisions[i] + curvature[i] + max(sums[i], 0.0)
        scales[i] = pivot**-0.5
        for j in range(count):
            member = neighbors[i, j]
            c[i, j] = (weights[pattern[i], j] * precisions[i] - sums[member]) / pivot
            links[i * m + j], heads[member] = heads[member], (i << 20) + j


def incomplete_cholesky(a: Sparse, precisions: Array, curvature: Array) -> tuple[Array, Array]:
    """Return ``c`` and ``E^(1/2)`` of the incomplete Cholesky factorisation of ``H``, without fill-in."""
    n, m = a.neighbors.shape
    system = System(a, precisions, curvature, np.zeros((n, m)), np.empty(n))
    _eliminate(system, np.full(n, -1), np.empty(n * m, dtype=np.int64), np.zeros(n))
    return system.c, system.scales
