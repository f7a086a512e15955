"""The log covariances of points with those on their lists."""

import numpy as np

from .._threads import spread
from .bounds import Score, bounds
from .runtime import Array, loop, scratch
from .simd import LANES, store


@loop
def _listed(
    score: Score, sides: tuple[Array, Array], lists: Array, start: int, stop: int, buffers: tuple, out: Array
) -> None:
    (queries, points), (origin, gaps) = sides, buffers
    i, j = divmod(start * LANES, lists.shape[1])
    for vector in range(start, stop):
        for lane in range(LANES):
            own = np.uint64(min(i, len(lists) - 1))
            other = np.uint64(max(lists[own, np.uint64(j)], 0))
            for c in range(len(origin)):
                gaps[c, lane] = points[other, c] - queries[own, c]
            i, j = (i + 1, 0) if j + 1 == lists.shape[1] else (i, j + 1)
        store(out, vector, bounds(score, origin, gaps, 0, 0))


def log_covariances(score: Score, queries: Array, points: Array, lists: Array, threads: int) -> Array:
    """``[q, k]`` for ``[q, C]`` queries and ``[q, k]`` rows of ``points``. Padding counts as row 0."""
    out, columns = np.empty((-(-lists.size // LANES), LANES)), queries.shape[1]

    def work(start: int, stop: int) -> None:
        _listed(
            score, (queries, points), lists, start, stop, (scratch(columns), scratch(columns, LANES)), out
        )

    if lists.size:
        spread(work, len(out), 1024, threads)
    return out.reshape(-1)[: lists.size].reshape(lists.shape)
