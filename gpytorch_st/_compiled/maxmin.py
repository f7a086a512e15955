"""The max-min ordering, in which each point is the one farthest from all the points before it."""

import numpy as np

from .runtime import Array, loop, scratch
from .simd import LANES, best_lane, load, maximum, minimum, splat, store
from .tree import FRACTIONS, Tree, build_tree


@loop
def _traverse(tree: Tree, buffers: tuple[Array, Array, Array, Array, Array], order: Array) -> None:
    """Take the farthest point again and again, and update the distances of the points near it.

    ``gaps`` holds each point's squared distance to the nearest chosen point, and each box's largest such gap.
    """
    gaps, parents, queue, point, lanes = buffers
    leaves, columns, root = len(tree.leaves), len(point), len(gaps) - 1
    for position in range(len(order)):
        node, lane = root, best_lane(load(gaps, root))
        while node >= leaves:
            node = tree.children[node - leaves] + lane
            lane = best_lane(load(gaps, node))
        order[position], gaps[node, lane] = tree.leaves[node, 0, columns, lane], -1.0
        for k in range(columns):
            point[k] = tree.leaves[node, 0, k, lane]
        while node != root:
            gaps[parents[node] // LANES, parents[node] % LANES] = gaps[node, best_lane(load(gaps, node))]
            node = parents[node] // LANES
        queue[0], head, tail = root, 0, 1
        while head < tail:
            node = queue[head]
            head += 1
            leaf = node < leaves
            corners = tree.leaves if leaf else tree.boxes
            low = (node if leaf else 2 * (node - leaves)) * (columns + 1)
            high = low if leaf else low + columns + 1
            square = splat(0.0)
            for k in range(columns):
                gap = point[k] - minimum(
                    maximum(splat(point[k]), load(corners, low + k)), load(corners, high + k)
                )
                square += gap * gap
            if leaf:
                store(gaps, node, minimum(load(gaps, node), square))
            else:
                store(lanes, 0, square)
                for lane in range(LANES):
                    queue[tail] = tree.children[node - leaves] + lane
                    tail += lanes[lane] < gaps[node, lane]
        for head in range(tail - 1, 0, -1):
            node = queue[head]
            gaps[parents[node] // LANES, parents[node] % LANES] = gaps[node, best_lane(load(gaps, node))]


def farthest_first(points: Array, first: int, threads: int) -> Array:
    """Return the exact ``[n]`` max-min ordering of ``points [n, C]`` that starts at the row ``first``."""
    tree = build_tree(points, np.ptp(points, axis=0)[:, None] * FRACTIONS, threads)
    leaves, nodes = len(tree.leaves), len(tree.leaves) + len(tree.boxes) - 1
    gaps = scratch(nodes, LANES)
    rows = tree.leaves[:, 0, -1]
    gaps[:leaves] = np.where(np.isfinite(rows), 1e300, -1.0)
    gaps[leaves:] = np.where(np.isfinite(tree.boxes[:-1, 0, -1]), 1e300, -1.0)
    # A node's parent is stored as its position in `gaps`.
    slots = leaves * LANES + np.flatnonzero(gaps[leaves:] > 0)
    parents = np.append(slots, -1)
    slot = int(np.flatnonzero(rows == first)[0])
    while slot >= 0:
        gaps.flat[slot] = np.inf
        slot = parents[slot // LANES]
    order = np.empty(len(points), dtype=np.int64)
    queue = np.empty(nodes + 1, dtype=np.int64)
    _traverse(tree, (gaps, parents, queue, scratch(points.shape[1]), scratch(LANES)), order)
    return order
