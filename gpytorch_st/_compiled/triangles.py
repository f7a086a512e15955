"""Cholesky factors and solves for one small matrix in each lane, stored as packed lower triangles."""

from .runtime import Array, inline, step
from .simd import load, sqrt, store

# `cholesky` works on four rows at once, so a buffer needs this many rows of zeros after the matrix.
SPARE_ROWS = 3


@inline
def row_start(row: int) -> int:
    """The position of a row's first entry."""
    return (row * (row + 1)) >> 1


@step
def cholesky(block: Array, size: int) -> None:
    """Factor in place. The diagonal receives the reciprocals of the factor's, but the last its pivot."""
    for j in range(size):
        top = row_start(j)
        scale = load(block, top)
        for i in range(j, size, 4):
            r0, r1, r2, r3 = row_start(i), row_start(i + 1), row_start(i + 2), row_start(i + 3)
            s0, s1 = load(block, r0 + j), load(block, r1 + j)
            s2, s3 = load(block, r2 + j), load(block, r3 + j)
            for k in range(j):
                entry = load(block, top + k)
                s0 -= entry * load(block, r0 + k)
                s1 -= entry * load(block, r1 + k)
                s2 -= entry * load(block, r2 + k)
                s3 -= entry * load(block, r3 + k)
            if i > j:
                store(block, r0 + j, s0 * scale)
            elif j == size - 1:
                store(block, r0 + j, s0)
                return
            else:
                scale = 1.0 / sqrt(s0)
                store(block, r0 + j, scale)
            if i + 1 < size:
                store(block, r1 + j, s1 * scale)
            if i + 2 < size:
                store(block, r2 + j, s2 * scale)
            if i + 3 < size:
                store(block, r3 + j, s3 * scale)


@step
def solve_lower(block: Array, first: int, size: int, vector: Array) -> None:
    """Replace ``vector`` by ``L^-1 vector``, for a factor's rows and columns from ``first`` to ``size``."""
    for j in range(first, size):
        value = load(vector, j) * load(block, row_start(j) + j)
        store(vector, j, value)
        for i in range(j + 1, size):
            store(vector, i, load(vector, i) - value * load(block, row_start(i) + j))


@step
def solve_upper(block: Array, first: int, size: int, vector: Array) -> None:
    """Replace ``vector`` by ``L^-T vector``, for a factor's rows and columns from ``first`` to ``size``."""
    for i in range(size - 1, first - 1, -1):
        row = row_start(i)
        value = load(vector, i) * load(block, row + i)
        store(vector, i, value)
        for j in range(first, i):
            store(vector, j, load(vector, j) - value * load(block, row + j))
