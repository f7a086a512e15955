"""The low-rank part ``U_N U_N'`` of each Vecchia block, and its adjoint, for features ``U`` of ``[N, M]``."""

import numpy as np

from .._threads import spread
from .runtime import Array, inline, loop, scratch
from .simd import LANES, load, load_at, splat, store, store_at, total
from .triangles import row_start


@inline
def _member(rows: Array, neighbors: Array, p: int, slot: int) -> int:
    member = neighbors[p, slot] if slot < neighbors.shape[1] else -1
    return rows[p] if member < 0 else member


@loop
def _grams(
    features: Array, rows: Array, neighbors: Array, start: int, stop: int, panel: Array, out: Array
) -> None:
    """Dot products in tiles of three rows by two, which fit the registers of any processor with vectors."""
    size, rank, width = neighbors.shape[1] + 1, features.shape[1], panel.shape[1] // LANES
    for p in range(start, stop):
        # The copy aligns the rows and pads them with zeros.
        for slot in range(size):
            member = _member(rows, neighbors, p, slot)
            for c in range(rank // LANES):
                store(panel, slot * width + c, load_at(features, member * rank + c * LANES))
            for c in range(rank - rank % LANES, rank):
                panel[slot, c] = features[member, c]
        block, lane = p // LANES, p % LANES
        for i in range(0, size, 3):
            for j in range(0, min(i + 3, size), 2):
                s00 = s01 = s10 = s11 = s20 = s21 = splat(0.0)
                for c in range(width):
                    first, second = load(panel, j * width + c), load(panel, (j + 1) * width + c)
                    row = load(panel, i * width + c)
                    s00, s01 = s00 + row * first, s01 + row * second
                    row = load(panel, (i + 1) * width + c)
                    s10, s11 = s10 + row * first, s11 + row * second
                    row = load(panel, (i + 2) * width + c)
                    s20, s21 = s20 + row * first, s21 + row * second
                sums = total(s00), total(s01), total(s10), total(s11), total(s20), total(s21)
                for k in range(6):
                    a, b = i + k // 2, j + k % 2
                    if b <= a < size:
                        out[block, row_start(a) + b, lane] = sums[k]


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
                v0, v1 = v0 + p[i, slot] * first, v1 + p[i, slot] * second
                w0, w1 = w0 + b[i, slot] * first, w1 + b[i, slot] * second
            for slot in range(size):
                at, by_w, by_v = _member(rows, neighbors, i, slot) * rank + c, p[i, slot], b[i, slot]
                store_at(out, at, load_at(out, at) - by_w * w0 - by_v * v0)
                store_at(out, at + LANES, load_at(out, at + LANES) - by_w * w1 - by_v * v1)
            c += 2 * LANES
        for column in range(c, right):
            v = w = 0.0
            for slot in range(size):
                value = features[_member(rows, neighbors, i, slot), column]
                v, w = v + p[i, slot] * value, w + b[i, slot] * value
            for slot in range(size):
                out[_member(rows, neighbors, i, slot), column] -= p[i, slot] * w + b[i, slot] * v


def grams(features: Array, rows: Array, neighbors: Array, threads: int) -> Array:
    """``[ceil(P / 8), entries, 8]`` packed triangles, laid out as `factors` holds its blocks."""
    size = neighbors.shape[1] + 1
    out = np.zeros((-(-len(rows) // LANES), size * (size + 1) // 2, LANES))

    def work(start: int, stop: int) -> None:
        panel = scratch(size + 2, -(-features.shape[1] // LANES) * LANES)
        _grams(features, rows, neighbors, start, stop, panel, out)

    spread(work, len(rows), 8 * LANES, threads)
    return out


def grams_adjoint(features: Array, rows: Array, neighbors: Array, p: Array, b: Array, threads: int) -> Array:
    """The gradient of ``U`` when ``U_N U_N'`` is subtracted from blocks whose gradient is ``sym(p b')``."""
    out = np.zeros_like(features)

    def work(left: int, right: int) -> None:
        _adjoint(features, rows, neighbors, p, b, left, right, out)

    spread(work, features.shape[1], 2 * LANES, threads, threads)
    return out
