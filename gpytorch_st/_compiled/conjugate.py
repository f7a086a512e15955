"""Conjugate gradients for ``H = B' D^-1 B + W``, preconditioned by a factor with the neighbours of ``B``.

With the preconditioner ``(C' E^-1 C)``, the iteration runs on ``S' H S`` for ``S = C^-1 E^(1/2)``. Because
``B`` and ``C`` share their neighbours, the two products, the two triangular solves and all the vector updates
of a step take one sweep down the rows and one sweep up. Eight right-hand sides go at once.
"""

from typing import NamedTuple

import numpy as np

from .._threads import spread
from .runtime import Array, loop, scratch
from .simd import LANES, add_to, if_less, load, splat, store, total
from .sparse import Sparse, four, present


class System(NamedTuple):
    """``H`` and its preconditioner."""

    a: Sparse  # B = I - A
    precisions: Array  # [n]: 1 / D
    curvature: Array  # [n]: W
    c: Array  # [n, m]: C = I - c
    scales: Array  # [n]: E^(1/2)


@loop
def _iterate(system: System, tolerance: float, work: Array, steps: Array) -> int:
    """Solve for the right-hand side in ``work[0]``, into ``work[1]``. Returns -1 if the steps run out."""
    (weights, pattern, neighbors), precisions, curvature, c, scales = system
    r, x, p, y, t, sums = work[0], work[1], work[2], work[3], work[4], work[5]
    n, squares, beta = len(neighbors), splat(0.0), splat(0.0)
    for i in range(n - 1, -1, -1):
        u = load(r, i)
        for j in range(present(neighbors, i)):
            add_to(r, neighbors[i, j], c[i, j] * u)
        u *= scales[i]
        store(r, i, u)
        store(x, i, splat(0.0))
        store(p, i, splat(0.0))
        squares += u * u
    goal = squares * (tolerance * tolerance)
    for step in range(len(steps)):
        energy = splat(0.0)
        for i in range(n):
            row, solved, other, predicted, spare = pattern[i], splat(0.0), splat(0.0), splat(0.0), splat(0.0)
            # The closest neighbours come first and were written last, so they are read last.
            for j in range(present(neighbors, i) - 1, -1, -1):
                value = load(y, neighbors[i, j])
                solved, other = other, solved + c[i, j] * value
                predicted, spare = spare, predicted + weights[row, j] * value
            direction = load(r, i) + beta * load(p, i)
            value = scales[i] * direction + solved + other
            error = value - predicted - spare
            pull = error * precisions[i]
            store(p, i, direction)
            store(y, i, value)
            store(t, i, pull)
            store(sums, i, pull + curvature[i] * value)
            energy += error * pull + curvature[i] * value * value
        alpha, left = if_less(0.0, energy, squares / energy, 0.0), splat(0.0)
        for i in range(n - 1, -1, -1):
            row, u, pull = pattern[i], load(sums, i), load(t, i)
            count = present(neighbors, i)
            for j in range(0, count - 3, 4):
                members = four(neighbors, i, j)
                for k in range(4):
                    add_to(sums, members[k], c[i, j + k] * u - weights[row, j + k] * pull)
            for j in range(count - count % 4, count):
                add_to(sums, neighbors[i, j], c[i, j] * u - weights[row, j] * pull)
            residual = load(r, i) - alpha * (scales[i] * u)
            store(r, i, residual)
            add_to(x, i, alpha * load(y, i))
            left += residual * residual
        beta, squares = if_less(0.0, squares, left / squares, 0.0), left
        store(steps, 2 * step, alpha)
        store(steps, 2 * step + 1, beta)
        if not total(squares) < np.inf:
            return -1
        if total(if_less(goal, squares, 1.0, 0.0)) == 0:
            return step + 1
    return -1


def conjugate_gradients(
    system: System, rhs: Array, tolerance: float, limit: int, threads: int
) -> tuple[Array, Array] | None:
    """``H^-1 rhs`` and the ``[steps, 2, k]`` coefficients, zero after a column's end; None on failure."""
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
    """Rows ``k > i`` leave ``b_k b_k' / D_k - c_k c_k' / E_k`` behind; what lies on row ``i`` is kept."""
    (weights, pattern, neighbors), precisions, curvature, c, scales = system
    m = neighbors.shape[1]
    for i in range(len(neighbors) - 1, -1, -1):
        count, sums[i] = present(neighbors, i), 0.0
        for j in range(count):
            sums[neighbors[i, j]] = 0.0
        link = heads[i]
        while link >= 0:
            k, slot = link >> 20, link & 0xFFFFF
            row, theirs = pattern[k], present(neighbors, k)
            before, after = weights[row, slot] * precisions[k], c[k, slot] / (scales[k] * scales[k])
            link = links[k * m + slot]
            for j in range(0, theirs - 3, 4):
                members = four(neighbors, k, j)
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
    """``c`` and ``E^(1/2)`` of the factor of ``H``, eliminated from the last row up without any fill."""
    n, m = a.neighbors.shape
    system = System(a, precisions, curvature, np.zeros((n, m)), np.empty(n))
    _eliminate(system, np.full(n, -1), np.empty(n * m, dtype=np.int64), np.zeros(n))
    return system.c, system.scales
