"""The low-rank term ``U_N U_N'`` of a Vecchia block ``N``, for features ``U [n, M]``, and its adjoint."""

import numpy as np

from .._threads import spread
from . import products
from .runtime import Array, inline, loop, scratch
from .simd import LANES, Vec, load, load_at, prefetch, splat, store, store_at, totals


@inline
def _member(rows: Array, neighbors: Array, p: int, slot: int) -> int:
    """Return the point in a block's slot. The last slot, and padding, hold the block's own row."""
    member = neighbors[p, slot] if slot < neighbors.shape[1] else -1
    return rows[p] if member < 0 else member


@inline
def _add_products(sums: tuple, row: Vec, others: tuple) -> tuple:
    return (
        sums[0] + row * others[0],
        sums[1] + row * others[1],
        sums[2] + row * others[2],
        sums[3] + row * others[3],
    )


@inline
def _four_by_four(panel: Array, i: int, j: int) -> tuple:
    width = panel.shape[1] // LANES
    s0 = s1 = s2 = s3 = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    for c in range(width):
        at = j * width + c
        near, far = (load(panel, at), load(panel, at + width)), at + 2 * width
        others = near + (load(panel, far), load(panel, far + width))
        at = i * width + c
        s0 = _add_products(s0, load(panel, at), others)
        s1 = _add_products(s1, load(panel, at + width), others)
        s2 = _add_products(s2, load(panel, at + 2 * width), others)
        s3 = _add_products(s3, load(panel, at + 3 * width), others)
    return s0 + s1, s2 + s3


@inline
def _two_by_two(panel: Array, i: int, j: int) -> tuple:
    width = panel.shape[1] // LANES
    s0 = s1 = s2 = s3 = splat(0.0)
    for c in range(width):
        upper, lower = load(panel, i * width + c), load(panel, (i + 1) * width + c)
        left, right = load(panel, j * width + c), load(panel, (j + 1) * width + c)
        s0, s1, s2, s3 = s0 + upper * left, s1 + upper * right, s2 + lower * left, s3 + lower * right
    return s0, s1, s2, s3


@inline
def _two_by_four(panel: Array, i: int, j: int) -> tuple:
    """Compute a tile in two halves, as AVX2 has too few registers. Skip a half above the diagonal."""
    left = _two_by_two(panel, i, j)
    right = _two_by_two(panel, i, j + 2) if j < i else left
    return left[:2] + right[:2] + left[2:] + right[2:]


@loop
def _grams(
    features: Array,
    rows: Array,
    neighbors: Array,
    span: tuple[int, int],
    avx512: bool,
    buffers: tuple,
    out: Array,
) -> None:
    """Compute the dot products in tiles of four rows by four, so that most operands come from registers."""
    panel, tiles, positions = buffers
    size, rank, width = neighbors.shape[1] + 1, features.shape[1], panel.shape[1] // LANES
    for p in range(*span):
        # The copy aligns the rows and pads them with zeros.
        for slot in range(size):
            member, following = _member(rows, neighbors, p, slot), _member(rows, neighbors, p, slot + 1)
            for c in range(rank // LANES):
                prefetch(features, following * rank + c * LANES)
                store(panel, slot * width + c, load_at(features, member * rank + c * LANES))
            for c in range(rank - rank % LANES, rank):
                panel[slot, c] = features[member, c]
        done = 0
        for i in range(0, size, 4):
            for j in range(0, i + 1, 4):
                if avx512:
                    upper, lower = _four_by_four(panel, i, j)
                else:
                    upper, lower = _two_by_four(panel, i, j), _two_by_four(panel, i + 2, j)
                store(tiles, done, totals(upper))
                store(tiles, done + 1, totals(lower))
                done += 2
        block, lane = out[p // LANES], np.uint64(p % LANES)
        for entry in range(len(positions)):
            block[entry, lane] = tiles[np.uint64(positions[entry])]


@loop
def _adjoint(
    features: Array, rows: Array, neighbors: Array, p: Array, b: Array, left: int, right: int, out: Array
) -> None:
    size, rank = p.shape[1], features.shape[1]
    for i in range(len(rows)):
        c = left
        while c + 2 * LANES <= right:
            v0 = v1 = w0 = w1 = splat(0.0)
            for slot in range(size):
                at = _member(rows, neighbors, i, slot) * rank + c
                first, second = load_at(features, at), load_at(features, at + LANES)
                for ahead in (at + 4 * LANES, at + 5 * LANES):
                    prefetch(features, ahead)
                    prefetch(out, ahead)
                v0, v1 = v0 + p[i, slot] * first, v1 + p[i, slot] * second
                w0, w1 = w0 + b[i, slot] * first, w1 + b[i, slot] * second
            for slot in range(size):
                at, p_slot, b_slot = _member(rows, neighbors, i, slot) * rank + c, p[i, slot], b[i, slot]
                store_at(out, at, load_at(out, at) - p_slot * w0 - b_slot * v0)
                store_at(out, at + LANES, load_at(out, at + LANES) - p_slot * w1 - b_slot * v1)
            c += 2 * LANES
        for column in range(c, right):
            v = w = 0.0
            for slot in range(size):
                value = features[_member(rows, neighbors, i, slot), column]
                v, w = v + p[i, slot] * value, w + b[i, slot] * value
            for slot in range(size):
                out[_member(rows, neighbors, i, slot), column] -= p[i, slot] * w + b[i, slot] * v


def grams(features: Array, rows: Array, neighbors: Array, threads: int) -> Array:
    """Return ``[ceil(P / 8), entries, 8]`` packed triangles, in the layout of the blocks in `factors`."""
    size = neighbors.shape[1] + 1
    out = np.zeros((-(-len(rows) // LANES), size * (size + 1) // 2, LANES))
    (down, row), (across, column) = (np.divmod(index, 4) for index in np.tril_indices(size))
    positions = 16 * (down * (down + 1) // 2 + across) + 4 * row + column

    def work(start: int, stop: int) -> None:
        panel = scratch(size + 3, -(-features.shape[1] // LANES) * LANES)
        buffers = panel, scratch((size + 7) ** 2), positions
        _grams(features, rows, neighbors, (start, stop), products.tile_height() == 8, buffers, out)

    spread(work, len(rows), 8 * LANES, threads)
    return out


def grams_adjoint(features: Array, rows: Array, neighbors: Array, p: Array, b: Array, threads: int) -> Array:
    """Return the gradient of ``U``, if ``U_N U_N'`` is subtracted from blocks with gradient ``sym(p b')``."""
    out = np.zeros(features.shape)

    def work(left: int, right: int) -> None:
        _adjoint(features, rows, neighbors, p, b, left, right, out)

    spread(work, features.shape[1], 2 * LANES, threads, threads)
    return out
