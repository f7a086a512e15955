"""Nearest points by a scan of all pairs, for so many dimensions that boxes rule out almost nothing."""

import numpy as np

from .._threads import spread
from .boxes import in_lanes, with_rows
from .descent import Queries
from .lanes import lanes_below, last_lane
from .runtime import Array, loop, scratch
from .shortlist import clear, insert, shortlist_size
from .simd import LANES, load, splat, store

# Queries that read each vector of points while it is in the cache. A multiple of four.
_GROUP = 32


@loop
def _scan(
    weights: Array, points: Array, group: Array, limits: Array, k: int, buffers: tuple[Array, Array, Array]
) -> None:
    lanes, scores, ids = buffers
    columns = len(weights)
    for i in range(_GROUP):
        clear(scores[i], ids[i])
    # Later rows come first, so a tie never displaces anything.
    for block in range((limits[_GROUP - 1] - 1) // LANES, -1, -1):
        start = block * (columns + 1)
        for i in range(0, _GROUP, 4):
            s0 = s1 = s2 = s3 = splat(0.0)
            for c in range(columns):
                point, weight = load(points, start + c), weights[c]
                h0, h1 = weight * (group[c, i] - point), weight * (group[c, i + 1] - point)
                h2, h3 = weight * (group[c, i + 2] - point), weight * (group[c, i + 3] - point)
                s0, s1, s2, s3 = s0 - h0 * h0, s1 - h1 * h1, s2 - h2 * h2, s3 - h3 * h3
            store(lanes, i, s0)
            store(lanes, i + 1, s1)
            store(lanes, i + 2, s2)
            store(lanes, i + 3, s3)
        for i in range(_GROUP):
            bits = lanes_below(splat(scores[i, LANES + k - 1]), load(lanes, i))
            bits &= lanes_below(load(points, start + columns), splat(limits[i]))
            while bits:
                lane = last_lane(bits)
                bits ^= 1 << lane
                insert(
                    scores[i], ids[i], (k + LANES - 1) // LANES, lanes[i, lane], float(block * LANES + lane)
                )


def search_pairs(
    weights: Array, points: Array, queries: Queries, which: Array, found: Array, threads: int
) -> None:
    """Write to ``found[which]`` the nearest rows of ``points [n, C]``, after scaling by ``weights``."""
    vectors, k = in_lanes(with_rows(points)[:, None]), found.shape[1]
    which = which[np.argsort(queries.limits[which], kind="stable")]

    def work(start: int, stop: int) -> None:
        scores, ids = scratch(2, _GROUP, shortlist_size(k))
        buffers = scratch(_GROUP, LANES), scores, ids
        for first in range(start, stop, _GROUP):
            rows = which[np.minimum(np.arange(first, first + _GROUP), stop - 1)]
            _scan(weights, vectors, queries.points[rows].T.copy(), queries.limits[rows], k, buffers)
            found[rows] = ids[:, LANES : LANES + k]

    spread(work, len(which), _GROUP, threads, spans=16 * threads)
