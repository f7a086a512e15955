"""The low-rank term ``U U'`` of VIF's blocks, for features ``U [n, M]``, at each distinct pair of points.

The loops are fastest if the pairs of one first point are consecutive, as `point_pairs` lists them.
"""

from functools import partial

import numpy as np

from .._threads import spread
from .cache import defer
from .pairs import SORT_SECONDS, distinct_pairs
from .runtime import Array, inline, loop
from .simd import LANES, lanes_of, load_at, prefetch, splat, store_at, total, zeros_like


@loop
def _number_pairs(members: Array, uses: Array, buffers: tuple, slots: Array, pairs: Array) -> int:
    """Visit the points in order, and pair each with the members of its blocks that were visited before.

    ``uses`` holds the flat positions in ``members``, sorted by point. A point's label is its rank.
    """
    (filled, visited, latest), size = buffers, members.shape[1]
    count, start, label, point = 0, 0, -1, -1
    for use in uses:
        block, slot = use // size, use % size
        if members[block, slot] != point:
            start, label, point = count, label + 1, members[block, slot]
        own, row = visited[block], slots[block]
        own[filled[block], 0], own[filled[block], 1] = label, slot
        filled[block] += 1
        for j in range(filled[block]):
            partner, other = np.uint32(own[j, 0]), own[j, 1]
            if latest[partner] < start:
                latest[partner], pairs[0, count], pairs[1, count] = count, point, members[block, other]
                count += 1
            high = max(slot, other)
            row[np.uint32((high * (high - 1) >> 1) + slot + other)] = latest[partner]
    return count


def point_pairs(members: Array) -> tuple[Array, Array]:
    """Do as `pairs.distinct_pairs` does if no two points are alike, and sort the pairs by their first."""
    count, size = members.shape
    if defer(_number_pairs, count * size * size * SORT_SECONDS / 2, calls=5):
        return distinct_pairs(np.arange(members.max() + 1, dtype=np.int64) << 32, members)
    slots = np.empty((count, size * (size + 1) // 2), dtype=np.int32)
    pairs, visited = np.empty((2, slots.size), dtype=np.int32), np.empty((count, size, 2), dtype=np.int32)
    buffers = np.zeros(count, dtype=np.int32), visited, np.full(members.size, -1, dtype=np.int32)
    found = _number_pairs(members, members.argsort(None), buffers, slots, pairs)
    return slots, pairs[:, :found].copy()


@inline
def four_products(features: Array, point: int, others: tuple) -> tuple[float, float, float, float]:
    """Return the dot products of a point's features with those of four others."""
    (a, b, c, d), rank = others, features.shape[1]
    whole = rank - rank % LANES
    s0 = s1 = s2 = s3 = splat(0.0)
    for at in range(0, whole, LANES):
        own = load_at(features, point * rank + at)
        s0, s1 = s0 + own * load_at(features, a * rank + at), s1 + own * load_at(features, b * rank + at)
        s2, s3 = s2 + own * load_at(features, c * rank + at), s3 + own * load_at(features, d * rank + at)
    t0, t1, t2, t3 = total(s0), total(s1), total(s2), total(s3)
    for at in range(whole, rank):
        value = features[point, at]
        t0, t1 = t0 + value * features[a, at], t1 + value * features[b, at]
        t2, t3 = t2 + value * features[c, at], t3 + value * features[d, at]
    return t0, t1, t2, t3


@loop
def _grams(features: Array, first: Array, second: Array, start: int, stop: int, out: Array) -> None:
    while start < stop:
        # Up to four pairs with one first point. If there are fewer, the last is repeated.
        last = start
        while last + 1 < min(start + 4, stop) and first[last + 1] == first[start]:
            last += 1
        i, j, k = start, min(start + 1, last), min(start + 2, last)
        others = second[i], second[j], second[k], second[last]
        out[i], out[j], out[k], out[last] = four_products(features, first[i], others)
        start = last + 1


@loop
def _add_gradient(features: Array, blocks: tuple, out: Array, left: int, right: int) -> None:
    """Add to the columns ``left:right`` of each block's members, as `grams_adjoint` says."""
    members, p, b, extra = blocks
    size, rank, width = members.shape[1], features.shape[1], lanes_of(features)
    whole = right - (right - left) % width
    for step in range(len(members)):
        # Each thread starts at another block. In the same rows they would take cache lines from each other.
        i = (step + len(members) * left // rank) % len(members)
        row = members[i, -1] - (len(features) - len(extra))
        for c in range(left, whole, 2 * width):
            # An odd vector at the end is taken twice, and both stores write the same result.
            second = min(width, whole - width - c)
            p0 = p1 = b0 = b1 = zeros_like(features)
            if len(extra):
                p0, p1 = load_at(extra, row * rank + c), load_at(extra, row * rank + c + second)
            for j in range(size):
                at = members[i, j] * rank + c
                prefetch(out, at)
                prefetch(out, at + second)
                u0, u1 = load_at(features, at), load_at(features, at + second)
                p0, p1, b0, b1 = p0 + p[i, j] * u0, p1 + p[i, j] * u1, b0 + b[i, j] * u0, b1 + b[i, j] * u1
            for j in range(size):
                at, own_p, own_b = members[i, j] * rank + c, p[i, j], b[i, j]
                s0, s1 = load_at(out, at), load_at(out, at + second)
                store_at(out, at, s0 + own_p * b0 + own_b * p0)
                store_at(out, at + second, s1 + own_p * b1 + own_b * p1)
        for c in range(whole, right):
            with_p, with_b = extra[row, c] if len(extra) else 0.0, 0.0
            for j in range(size):
                value = features[np.uint32(members[i, j]), c]
                with_p, with_b = with_p + p[i, j] * value, with_b + b[i, j] * value
            for j in range(size):
                out[np.uint32(members[i, j]), c] += p[i, j] * with_b + b[i, j] * with_p


def grams(features: Array, first: Array, second: Array, threads: int) -> Array:
    """Return the dot products of ``features[first]`` with ``features[second]``."""
    out = np.empty(len(first))
    spread(lambda start, stop: _grams(features, first, second, start, stop, out), len(out), 4096, threads)
    return out


def grams_adjoint(
    features: Array, members: Array, p: Array, b: Array, extra: Array, out: Array, threads: int
) -> None:
    """Add ``(p b' + b p') U + b extra'`` to the rows of ``out`` at each block's members.

    ``members``, ``p`` and ``b`` are ``[P, m + 1]``. ``extra`` has a row for each of the last points, and a
    block takes that of its last member; or it is empty. The numbers are all float64 or all float32.
    """
    work = partial(_add_gradient, features, (members, p, b, extra), out)
    # Blocks overlap, so the threads divide the columns, by pairs of vectors.
    spread(work, features.shape[1], 128 // features.itemsize, threads, threads)
