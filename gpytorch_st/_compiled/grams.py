"""The low-rank term ``U U'`` of VIF's blocks, for features ``U [n, M]``, at each distinct pair of points.

The loops are fastest if the pairs of one first point are consecutive, as `point_pairs` lists them.
"""

from functools import partial

import numpy as np
import scipy

from .._threads import spread
from .cache import defer
from .pairs import SORT_SECONDS, distinct_pairs
from .runtime import Array, inline, loop
from .simd import LANES, load_at, splat, store_at, total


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
def _add_product(matrix: tuple, features: Array, out: Array, start: int, stop: int) -> None:
    """Add some rows of ``matrix @ features`` to ``out``, for a matrix in compressed sparse rows."""
    (edges, columns, values), rank = matrix, features.shape[1]
    whole = rank - rank % LANES
    for point in range(start, stop):
        last = edges[point + 1] - 1
        for i in range(edges[point], last + 1, 4):
            j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
            a, b, c, d = columns[i], columns[j], columns[k], columns[m]
            wa, wb, wc, wd = values[i], values[j] * (j > i), values[k] * (k > j), values[m] * (m > k)
            for at in range(0, whole, LANES):
                sums = load_at(out, point * rank + at) + wa * load_at(features, a * rank + at)
                sums += wb * load_at(features, b * rank + at)
                sums += wc * load_at(features, c * rank + at)
                store_at(out, point * rank + at, sums + wd * load_at(features, d * rank + at))
            for at in range(whole, rank):
                near = wa * features[a, at] + wb * features[b, at]
                out[point, at] += near + wc * features[c, at] + wd * features[d, at]


def grams(features: Array, first: Array, second: Array, threads: int) -> Array:
    """Return the dot products of ``features[first]`` with ``features[second]``."""
    out = np.empty(len(first))
    spread(lambda start, stop: _grams(features, first, second, start, stop, out), len(out), 4096, threads)
    return out


def grams_adjoint(
    features: Array, first: Array, second: Array, grad: Array, out: Array, threads: int
) -> None:
    """Add the gradient of the features to ``out``, given that of `grams`."""
    upper = scipy.sparse.csr_array((grad, (second, first)), 2 * (len(features),))
    for half in (upper, upper.tocsc()):
        matrix = half.indptr, half.indices, half.data
        spread(partial(_add_product, matrix, features, out), len(features), 16, threads, 16 * threads)
