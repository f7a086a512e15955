"""Products of tall matrices that skip the zeros of a triangle, for which torch has no routine.

The right operand is cut into panels three vectors wide, and the result is computed in tiles of that width.
With AVX-512 a tile has eight rows, whose sums take 24 of the 32 registers. With AVX2 it has six rows and is
computed one vector at a time, in 12 of the 16 registers. The arrays are all float64 or all float32.
"""

import functools

import numpy as np
from llvmlite.binding import get_host_cpu_name
from numba import config
from numba.core.codegen import get_host_cpu_features

from .._threads import spread
from .runtime import Array, inline, loop, scratch, subroutine
from .simd import Vec, add_to, lanes_of, load, load_at, prefetch, store, store_at, zeros_like

# This many rows stay in the second-level cache while all panels pass over them.
_CHUNK = 96

_Three = tuple[Vec, Vec, Vec]
# A flat array, the position of a tile's first entry, and the strides across rows and along the sum.
_Left = tuple[Array, int, int, int]


@functools.cache
def tile_height() -> int:
    """Return the number of rows in a tile that suits the processor, or zero without AVX-512 or AVX2."""
    features = (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(",")
    return 8 if "+avx512f" in features else 6 if {"+avx2", "+fma"} <= set(features) else 0


@functools.cache
def is_amd() -> bool:
    """Return whether the processor is an AMD Zen, on which MKL does not multiply at full speed."""
    return get_host_cpu_name().startswith("znver")


@inline
def _plus(sums: _Three, a: Array, at: int, b: _Three) -> _Three:
    scale = a[np.uint64(at)]
    return sums[0] + scale * b[0], sums[1] + scale * b[1], sums[2] + scale * b[2]


@inline
def _eight_rows(left: _Left, panel: Array, count: int, tile: Array, upcoming: tuple) -> None:
    a, at, across, along = left
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zeros_like(a), zeros_like(a), zeros_like(a)
    for k in range(count):
        b = load(panel, 3 * k), load(panel, 3 * k + 1), load(panel, 3 * k + 2)
        s0, s1 = _plus(s0, a, at, b), _plus(s1, a, at + across, b)
        s2, s3 = _plus(s2, a, at + 2 * across, b), _plus(s3, a, at + 3 * across, b)
        s4, s5 = _plus(s4, a, at + 4 * across, b), _plus(s5, a, at + 5 * across, b)
        s6, s7 = _plus(s6, a, at + 6 * across, b), _plus(s7, a, at + 7 * across, b)
        at += along
        prefetch(upcoming[0], upcoming[1] + 2 * k)
    for i, sums in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
        for c in range(3):
            store(tile, 3 * i + c, sums[c])


@inline
def _six_rows(left: _Left, panel: Array, count: int, tile: Array, upcoming: tuple) -> None:
    a, first, across, along = left
    for c in range(3):
        s0 = s1 = s2 = s3 = s4 = s5 = zeros_like(a)
        at = first
        for k in range(count):
            b = load(panel, 3 * k + c)
            s0, s1 = s0 + a[np.uint64(at)] * b, s1 + a[np.uint64(at + across)] * b
            s2, s3 = s2 + a[np.uint64(at + 2 * across)] * b, s3 + a[np.uint64(at + 3 * across)] * b
            s4, s5 = s4 + a[np.uint64(at + 4 * across)] * b, s5 + a[np.uint64(at + 5 * across)] * b
            at += along
            prefetch(upcoming[0], upcoming[1] + c * count + k)
        for i, sums in enumerate((s0, s1, s2, s3, s4, s5)):
            store(tile, 3 * i + c, sums)


@subroutine
def _tile(left: _Left, panel: Array, count: int, tile: Array, upcoming: tuple) -> None:
    """Set ``tile[i] = sum_k a[at + i across + k along] panel[k]``, over ``k < count``.

    Meanwhile at least ``2 count`` numbers are prefetched, from the array and position in ``upcoming``.
    """
    if len(tile) == 8:
        _eight_rows(left, panel, count, tile, upcoming)
    else:
        _six_rows(left, panel, count, tile, upcoming)


@inline
def _pack(matrix: Array, row: int, scale: float, panels: Array, k: int) -> None:
    """Copy a scaled row of a matrix into row ``k`` of the ``[p, rows, width]`` panels."""
    size, depth, lanes = matrix.shape[1], panels.shape[1], lanes_of(matrix)
    for v in range(size // lanes):
        prefetch(matrix, (row + 1) * size + v * lanes)
        store(panels, (v // 3 * depth + k) * 3 + v % 3, scale * load_at(matrix, row * size + v * lanes))
    for j in range(size - size % lanes, size):
        panels[j // (3 * lanes), k, j % (3 * lanes)] = scale * matrix[row, j]


@loop
def _multiply_rows(
    x: Array, panels: Array, depths: Array, start: int, stop: int, tile: Array, out: Array
) -> None:
    size, height, lanes = out.shape[1], len(tile), lanes_of(x)
    for chunk in range(start, stop, _CHUNK):
        for p in range(len(panels)):
            left, low, high = depths[p, 0], depths[p, 1], depths[p, 2]
            width = min(3 * lanes, size - left)
            following = ((p + 1) % len(panels) * size + low) * 3 * lanes
            for i in range(chunk, min(chunk + _CHUNK, stop), height):
                # The last tile overlaps the one before it.
                top = min(i, len(out) - height)
                for r in range(height):
                    for c in range(4):
                        prefetch(out, (top + r) * size + left + c * lanes)
                upcoming = panels, following + (i - chunk) // height * 2 * (high - low + 3 * lanes)
                _tile((x, top * size + low, size, 1), panels[p, low:], high - low, tile, upcoming)
                for r in range(i - top, height):
                    for c in range(width // lanes):
                        store_at(out, (top + r) * size + left + c * lanes, load(tile, 3 * r + c))
                    for j in range(width - width % lanes, width):
                        out[top + r, left + j] = tile[r, j]


@loop
def _lower_rows(
    sides: tuple[Array, Array],
    scales: Array,
    same: bool,
    start: int,
    stop: int,
    buffers: tuple[Array, Array, Array],
    out: Array,
) -> None:
    flat, panels, tile = buffers
    size, depth, lanes = sides[0].shape[1], panels.shape[2], lanes_of(flat)
    for chunk in range(start, stop, depth):
        count = min(depth, stop - chunk)
        for side in range(2 - same):
            for k in range(count):
                _pack(sides[side], chunk + k, scales[chunk + k], panels[side], k)
        for p in range(panels.shape[1]):
            for i in range(p * 3 * lanes, size, len(tile)):
                at = i // (3 * lanes) * depth * 3 * lanes + i % (3 * lanes)
                target = (p * out.shape[1] + i) * 3
                _tile(
                    (flat, at, 1, 3 * lanes), panels[1 - same, p], count, tile, (out, (target + 12) * lanes)
                )
                for v in range(3 * len(tile)):
                    add_to(out, target + v, load(tile, v))


def product(x: Array, matrix: Array, upper: bool | None, out: Array, height: int, threads: int) -> Array:
    """Write ``x @ matrix`` to ``out``, for an ``x`` of at least ``height`` rows and a square matrix.

    ``upper`` says whether the matrix is upper or lower triangular, or is None if it is full. For a triangle,
    ``out`` may be ``x``: the panels come in an order in which none reads the columns of an earlier one.
    """
    size, width = len(matrix), 3 * 64 // x.itemsize
    lefts = np.arange(0, size, width)[:: -1 if upper else 1]
    panels = scratch(len(lefts), size, width, dtype=x.dtype)
    for panel, left in zip(panels, lefts, strict=True):
        panel[:, : size - left] = matrix[:, left : left + width]
    # Each panel's first column, and the range of its rows that are not zero.
    depths = np.column_stack([lefts, np.tile([0, size], (len(lefts), 1))])
    if upper is not None:
        depths[:, 1 + upper] = np.minimum(lefts + upper * width, size)

    def work(start: int, stop: int) -> None:
        _multiply_rows(x.reshape(-1), panels, depths, start, stop, scratch(height, width, dtype=x.dtype), out)

    spread(work, len(x), _CHUNK, threads)
    return out


def lower_product(left: Array, right: Array | None, scales: Array, height: int, threads: int) -> Array:
    """Return the lower triangle of ``left' diag(scales)^2 right``. The entries above it are not meaningful.

    ``left`` and ``right`` are ``[n, M]``, and ``scales`` is ``[n]``. A ``right`` of None stands for ``left``.
    """
    size, width = left.shape[1], 3 * 64 // left.itemsize
    count = -(-size // width)
    sides = left, left if right is None else right

    def work(start: int, stop: int) -> Array:
        panels = scratch(1 if right is None else 2, count, 128, width, dtype=left.dtype)
        out = scratch(count, count * width, width, dtype=left.dtype)
        buffers = panels.reshape(-1), panels, scratch(height, width, dtype=left.dtype)
        _lower_rows(sides, scales, right is None, start, stop, buffers, out)
        return out

    total, *others = spread(work, len(left), 128, threads, threads)
    for other in others:
        total += other
    return total.transpose(1, 0, 2).reshape(count * width, -1)[:size, :size]
