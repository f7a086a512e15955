"""Vecchia's weights ``A`` and variances ``D`` for eight rows at a time, and their adjoint.

A row's block holds its neighbours and then itself. A missing neighbour (-1) gets a row of the identity.
"""

from typing import NamedTuple

import numpy as np

from .._threads import spread
from .formula import VARIANCE, Formula
from .kernel_rows import (
    KernelRows,
    covariances,
    fill_time_factors,
    fill_time_slopes,
    make_strips,
    pull_back,
    values_gradient,
)
from .runtime import Array, inline, loop, scratch, step
from .simd import LANES, Vec, add_to, load, splat, store
from .triangles import SPARE_ROWS, cholesky, row_start, solve_lower, solve_upper

_GRAIN = 16 * LANES


class Blocks(NamedTuple):
    """The blocks to factor."""

    x: Array  # [n, D]
    noise: Array  # [n], or [1] for all rows
    rows: Array  # [P]
    neighbors: Array  # [P, m]
    grams: Array  # what `grams.grams` returns, to be subtracted from the blocks; or empty


class Buffers(NamedTuple):
    """One thread's room for a block in each lane."""

    block: Array  # the packed triangle
    members: Array  # [m + 1, LANES]: the row of x in each slot
    present: Array  # [m + 1, LANES]: 0 for a missing neighbour
    left: Array  # [m + 1, LANES]
    right: Array  # [m + 1, LANES]


def make_buffers(size: int) -> Buffers:
    """Allocate them for blocks of ``size`` points."""
    rows = size + SPARE_ROWS
    members = np.zeros((size, LANES), dtype=np.int64)
    return Buffers(scratch(rows * (rows + 1) // 2, LANES), members, *scratch(3, size, LANES))


@inline
def _take_origin(strips: KernelRows, slot: int) -> None:
    columns = len(strips.origin)
    for k in range(columns):
        store(strips.origin, k, load(strips.points, slot * columns + k))


@step
def factor_blocks(
    formula: Formula, problem: Blocks, first: int, stop: int, strips: KernelRows, buffers: Buffers
) -> None:
    """Factor the blocks from ``first`` on. Lanes past ``stop`` repeat the last block."""
    size, block = len(buffers.members), buffers.block
    variance = 0.0
    for term in range(len(formula.values)):
        variance += formula.values[term, VARIANCE]
    padded = False
    for lane in range(LANES):
        p = min(first + lane, stop - 1)
        for slot in range(size):
            member = problem.neighbors[p, slot] if slot < size - 1 else problem.rows[p]
            missing = member < 0
            padded |= missing
            member = problem.rows[p] if missing else member
            buffers.members[slot, lane] = member
            buffers.present[slot, lane] = 0.0 if missing else 1.0
            noise = problem.noise[member if len(problem.noise) > 1 else 0]
            block[row_start(slot) + slot, lane] = variance + noise
            for k in range(problem.x.shape[1]):
                strips.points[slot, k, lane] = problem.x[member, k]
    for i in range(1, size):
        _take_origin(strips, i)
        fill_time_factors(formula, strips, i)
        covariances(formula, strips, i, block, row_start(i))
    if len(problem.grams):
        entries = problem.grams.shape[1]
        for j in range(entries):
            store(block, j, load(block, j) - load(problem.grams, first // LANES * entries + j))
    if padded:
        for i in range(size):
            row, here = row_start(i), load(buffers.present, i)
            for j in range(i + 1):
                store(block, row + j, load(block, row + j) * here * load(buffers.present, j))
            add_to(block, row + i, 1.0 - here)
    cholesky(block, size)


@loop
def _forward(
    formula: Formula,
    problem: Blocks,
    start: int,
    stop: int,
    strips: KernelRows,
    buffers: Buffers,
    weights: Array,
    variances: Array,
) -> None:
    m = problem.neighbors.shape[1]
    for first in range(start, stop, LANES):
        factor_blocks(formula, problem, first, stop, strips, buffers)
        for j in range(m):
            store(buffers.left, j, load(buffers.block, row_start(m) + j))
        solve_upper(buffers.block, 0, m, buffers.left)
        for lane in range(min(LANES, stop - first)):
            variances[first + lane] = buffers.block[row_start(m) + m, lane]
            for j in range(m):
                weights[first + lane, j] = buffers.left[j, lane]


@inline
def pull_back_row(formula: Formula, strips: KernelRows, i: int, to_points: bool) -> None:
    """Pull ``strips.adjoint`` back, as the gradient of the entries left of the diagonal in row ``i``."""
    _take_origin(strips, i)
    if formula.tables.size:
        fill_time_factors(formula, strips, i)
    fill_time_slopes(formula, strips, i)
    pull_back(formula, strips, i, row_start(i), to_points)


@inline
def pull_back_diagonal(formula: Formula, strips: KernelRows, grad: Vec) -> None:
    """Pull back the gradient of entries on the diagonal."""
    for term in range(len(formula.values)):
        add_to(strips.values_grad, term * formula.values.shape[1] + VARIANCE, grad)


@loop
def _backward(
    formula: Formula,
    problem: Blocks,
    start: int,
    stop: int,
    strips: KernelRows,
    buffers: Buffers,
    given: tuple[Array, Array, Array],
    x_grad: Array,
    noise_grad: Array,
    vectors: Array,
) -> None:
    """With ``b = (-A, 1)`` and ``p = Dbar b + (K_NN^-1 Abar, 0)``, a block's gradient is ``sym(p b')``."""
    weights, weights_grad, variances_grad = given
    m, columns = problem.neighbors.shape[1], problem.x.shape[1]
    p, b, to_points = buffers.left, buffers.right, len(x_grad) > 0
    for first in range(start, stop, LANES):
        factor_blocks(formula, problem, first, stop, strips, buffers)
        for lane in range(LANES):
            row, used = min(first + lane, stop - 1), 1.0 if first + lane < stop else 0.0
            for j in range(m):
                p[j, lane] = used * weights_grad[row, j] * buffers.present[j, lane]
                b[j, lane] = -weights[row, j]
            p[m, lane] = used * variances_grad[row]
            b[m, lane] = 1.0
        solve_lower(buffers.block, 0, m, p)
        solve_upper(buffers.block, 0, m, p)
        for j in range(m):
            add_to(p, j, load(p, m) * load(b, j))
        diagonal = splat(0.0)
        for i in range(m + 1):
            diagonal += load(p, i) * load(b, i)
            for j in range(i):
                store(strips.adjoint, j, load(p, i) * load(b, j) + load(p, j) * load(b, i))
            pull_back_row(formula, strips, i, to_points)
            for k in range(columns if to_points else 0):
                store(strips.points_grad, i * columns + k, load(strips.origin_grad, k))
                store(strips.origin_grad, k, splat(0.0))
        pull_back_diagonal(formula, strips, diagonal)
        for lane in range(LANES):
            for slot in range(m + 1):
                member = buffers.members[slot, lane]
                if first + lane < len(vectors):
                    vectors[first + lane, slot] = p[slot, lane]
                noise_grad[member if len(noise_grad) > 1 else 0] += p[slot, lane] * b[slot, lane]
                for k in range(columns if to_points else 0):
                    x_grad[member, k] += strips.points_grad[slot, k, lane]


def factor(formula: Formula, problem: Blocks, threads: int) -> tuple[Array, Array]:
    """Return the weights ``[P, m]`` and variances ``[P]``; NaN where a block is not positive definite."""
    count, m = problem.neighbors.shape
    weights, variances = np.empty((count, m)), np.empty(count)

    def work(start: int, stop: int) -> None:
        strips = make_strips(formula, m + 1, 0)
        _forward(formula, problem, start, stop, strips, make_buffers(m + 1), weights, variances)

    spread(work, count, _GRAIN, threads)
    return weights, variances


def factor_adjoint(
    formula: Formula, problem: Blocks, given: tuple[Array, Array, Array], to_points: bool, threads: int
) -> list[Array]:
    """The gradients of the formula's values, the noise and (if asked) ``x``, and (with grams) ``p``.

    ``given`` holds the weights, their gradient and the gradient of the variances.
    """
    count, m = problem.neighbors.shape
    vectors = np.empty((count if len(problem.grams) else 0, m + 1))

    def work(start: int, stop: int) -> tuple[Array, Array, Array]:
        strips = make_strips(formula, m + 1, (m + 1) * (m + 2) // 2)
        x_grad = np.zeros((len(problem.x) if to_points else 0, problem.x.shape[1]))
        noise_grad = np.zeros_like(problem.noise)
        _backward(
            formula, problem, start, stop, strips, make_buffers(m + 1), given, x_grad, noise_grad, vectors
        )
        return values_gradient(strips), noise_grad, x_grad

    # Each span has gradients of its own, so there are few spans when those are as long as the data.
    spans = threads if to_points or len(problem.noise) > 1 else None
    results = spread(work, count, _GRAIN, threads, spans)
    return [*(np.sum(parts, axis=0) for parts in zip(*results, strict=True)), vectors]
