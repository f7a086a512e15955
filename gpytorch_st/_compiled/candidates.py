"""The rows of a `Tree` whose covariance with some point of a box may reach a threshold.

The separations between two boxes fill one larger box, so `bounds` serves with its query at the origin.
"""

from typing import NamedTuple

import numpy as np

from .bounds import Score, bounds
from .runtime import Array, loop, scratch
from .simd import LANES, lanes_below, last_lane, load, splat, store
from .tree import Tree


class Boxes(NamedTuple):
    """The boxes around ``m`` clusters of queries, and what a row must meet to be a candidate for each."""

    low: Array  # [m, C]
    high: Array  # [m, C]
    limits: Array  # [m]: a candidate's row is below this
    thresholds: Array  # [m]: the bound of a candidate's log covariance is not below this


@loop
def _collect(
    score: Score, tree: Tree, boxes: Boxes, first: int, budget: int, buffers: tuple, rows: Array, ends: Array
) -> int:
    origin, gaps, stack = buffers
    columns, leaves, used = len(origin), len(tree.leaves), 0
    for box in range(first, len(boxes.limits)):
        stack[0], top = leaves + len(tree.boxes) - 2, 1
        while top:
            top -= 1
            node = stack[top]
            leaf = node < leaves
            corners = tree.leaves if leaf else tree.boxes
            low = (node if leaf else 2 * (node - leaves)) * (columns + 1)
            high = low if leaf else low + columns + 1
            for c in range(columns):
                store(gaps, c, load(corners, low + c) - boxes.high[box, c])
                store(gaps, columns + c, load(corners, high + c) - boxes.low[box, c])
            bits = lanes_below(load(corners, low + columns), splat(boxes.limits[box]))
            bits &= ~lanes_below(bounds(score, origin, gaps, 0, columns, False), splat(boxes.thresholds[box]))
            while bits:
                lane = last_lane(bits)
                bits ^= 1 << lane
                if leaf:
                    rows[used] = tree.leaves[node, 0, columns, lane]
                    used += 1
                else:
                    stack[top] = tree.children[node - leaves] + lane
                    top += 1
        ends[box - first] = used
        if used >= budget:
            return box + 1 - first
    return len(boxes.limits) - first


def collect_candidates(
    score: Score, tree: Tree, boxes: Boxes, first: int, budget: int
) -> tuple[Array, Array]:
    """List the candidates of the boxes from ``first`` on, until there are ``budget`` or no box is left.

    Returns the rows, box after box, and the position at which each box's rows end.
    """
    columns = boxes.low.shape[1]
    rows = np.empty(budget + LANES * len(tree.leaves), dtype=np.int64)
    ends = np.empty(len(boxes.limits) - first, dtype=np.int64)
    origin, stack = scratch(columns), np.empty(LANES * len(tree.boxes), dtype=np.int64)
    origin[:] = 0.0
    done = _collect(
        score, tree, boxes, first, budget, (origin, scratch(2 * columns, LANES), stack), rows, ends
    )
    return rows[: ends[done - 1]], ends[:done]
