"""The exact search of a tree of boxes for the points of highest log covariance.

One formula scores the eight points of a leaf and bounds the eight boxes of a node, so that equal
separations give equal numbers. Of two equal scores the higher id wins.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .boxes import Tree
from .formula import ALPHA, GAMMA, TIMED, TINY, VARIANCE, WEIGHTS, A, Formula, decay, log_matern
from .runtime import Array, inline, loop, scratch, spread
from .simd import LANES, Vec, absolute, exp, gather, if_less, load, log, maximum, minimum, splat, store

# How far a node sinks into the stack of waiting nodes. Keeping a long stack in order costs more than it saves.
_SORTED_DEPTH = 32
_GRAIN = 32


class Queries(NamedTuple):
    """What to search for. A point's id is its row, unless lags are swept.

    A sweep searches a tree of ``S`` places at time zero once for each whole lag, as if every place had a
    row at every time. The id of a place at a lag is ``(last - lag) * S + place``.
    """

    points: Array  # [q, C]
    limits: Array  # [q]: only rows below it count; S in a sweep
    lags: Array  # [q, 2]: the first and last lag of a sweep, or empty


@intrinsic
def _lanes_below(typing: Any, left: Any, right: Any) -> Any:
    """A bit for each lane in which ``left < right``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(
            builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(LANES)), ir.IntType(64)
        )

    return types.int64(left, right), emit


@intrinsic
def _lowest_bit(typing: Any, bits: Any) -> Any:
    return types.int64(bits), lambda context, builder, signature, args: builder.cttz(
        args[0], ir.IntType(1)(1)
    )


@inline
def _log_time(formula: Formula, term: int, lag: Vec) -> Vec:
    """``log T`` at a lag that is not negative. Times on a grid are counted in steps."""
    count = formula.lags.shape[1]
    if count:
        return gather(formula.lags, lag * 8.0, term * count * 8 + 2)
    growth = formula.values[term, A] * exp(2.0 * formula.values[term, ALPHA] * log(lag + TINY))
    return if_less(lag, TINY, 0.0, log(1.0 + growth))


@inline
def _bounds(formula: Formula, query: Array, corners: Array, low: int, high: int) -> Vec:
    """The highest log covariance in each box, whose corners start at the vectors ``low`` and ``high``."""
    columns = len(query)
    least = query[columns - 1] - load(corners, high + columns - 1)
    most = query[columns - 1] - load(corners, low + columns - 1)
    result = splat(0.0)
    for term in range(len(formula.values)):
        square = splat(0.0)
        for k in range(columns):
            below, above = query[k] - load(corners, high + k), query[k] - load(corners, low + k)
            velocity = formula.values[term, WEIGHTS + columns + k]
            if velocity:
                below -= velocity * (most if velocity > 0 else least)
                above -= velocity * (least if velocity > 0 else most)
            gap = formula.values[term, WEIGHTS + k] * maximum(maximum(below, 0.0 - above), splat(0.0))
            square += gap * gap
        value = splat(formula.values[term, VARIANCE])
        if formula.forms[term, TIMED]:
            # The amplitude is highest at the nearest lag, but distances shrink most at the farthest.
            log_t = _log_time(formula, term, maximum(maximum(least, 0.0 - most), splat(0.0)))
            value -= decay(formula, term) * log_t
            if low != high:
                log_t = _log_time(formula, term, maximum(most, 0.0 - least))
            square *= exp(maximum(-formula.values[term, GAMMA] * log_t, splat(-200.0)))
        value += log_matern(formula, term, minimum(square, splat(1e290)))
        if term:
            value = maximum(result, value) + log(1.0 + exp(0.0 - absolute(result - value)))
        result = value
    return result


@loop
def _search(
    formula: Formula,
    tree: Tree,
    queries: Queries,
    which: Array,
    buffers: tuple[Array, Array, Array, Array, Array],
    found: Array,
    found_scores: Array,
) -> None:
    query, lanes, scores, waiting_bounds, waiting = buffers
    k, leaves, width = found.shape[1], len(tree.leaves), tree.leaves.shape[2]
    cover, sweep = leaves + len(tree.boxes) - 1, len(queries.lags) > 0
    for position in range(len(which)):
        i = which[position]
        limit, count, worst, worst_id = queries.limits[i], 0, -math.inf, -1
        for column in range(width - 1):
            query[column] = queries.points[i, column]
        first, last = (queries.lags[i, 0], queries.lags[i, 1]) if sweep else (0, 0)
        lag, top, offset = (first if first > 0 else last if last < 0 else 0), 0, 0
        while True:
            if sweep:
                query[width - 2], offset = lag, (last - lag) * limit
            waiting[0], waiting_bounds[0], top, visits = cover - 1 + sweep, math.inf, 1, 0
            while top:
                top -= 1
                node = waiting[top]
                if waiting_bounds[top] < worst:
                    continue
                visits += 1
                leaf = node < leaves
                corners = tree.leaves if leaf else tree.boxes
                low = node * width if leaf else (node - leaves) * 2 * width
                high = low if leaf else low + width
                bound = _bounds(formula, query, corners, low, high)
                bits = _lanes_below(load(corners, low + width - 1), splat(limit))
                bits &= ~_lanes_below(bound, splat(worst))
                store(lanes, 0, bound)
                store(lanes, 1, minimum(load(corners, high + width - 1), splat(limit - 1)))
                while bits:
                    lane = _lowest_bit(bits)
                    bits &= bits - 1
                    score, last_id = lanes[lane], int(lanes[LANES + lane]) + offset
                    if score < worst or (score == worst and last_id < worst_id):
                        continue
                    if leaf:
                        count += count < k
                        at = count - 1
                        while at and (
                            scores[at - 1] < score or (scores[at - 1] == score and found[i, at - 1] < last_id)
                        ):
                            scores[at], found[i, at] = scores[at - 1], found[i, at - 1]
                            at -= 1
                        scores[at], found[i, at] = score, last_id
                        if count == k:
                            worst, worst_id = scores[k - 1], found[i, k - 1]
                    else:
                        at = top
                        while at and top - at < _SORTED_DEPTH and waiting_bounds[at - 1] > score:
                            waiting_bounds[at], waiting[at] = waiting_bounds[at - 1], waiting[at - 1]
                            at -= 1
                        waiting_bounds[at], waiting[at] = score, tree.children[node - leaves] + lane
                        top += 1
            # The cover's bound falls with the size of the lag. Once it fails, no later lag can matter.
            if visits == 1 or not sweep:
                break
            size = -lag if lag < 0 else lag
            lag = -size if 0 < lag <= -first else size + 1 if size < last else -size - 1
            if lag < first:
                break
        for slot in range(k):
            if slot >= count:
                found[i, slot] = -1
            elif sweep:
                found_scores[i, slot] = scores[slot]


def search_tree(
    formula: Formula, tree: Tree, queries: Queries, which: Array, found: Array, threads: int
) -> Array:
    """Write the best ids of the queries ``which`` to their rows of ``found [q, k]``, padded with -1.

    The formula's variances are logs, and its table of lags, if it has one, covers every lag that can
    occur. Returns the scores ``[q, k]`` of a sweep.
    """
    scores = np.empty(found.shape if len(queries.lags) else (0, 0))
    nodes = len(tree.leaves) + len(tree.boxes)

    def work(start: int, stop: int) -> None:
        small = scratch(queries.points.shape[1]), scratch(2 * LANES), scratch(found.shape[1])
        buffers = *small, np.empty(nodes), np.empty(nodes, dtype=np.int64)
        _search(formula, tree, queries, which[start:stop], buffers, found, scores)

    spread(work, len(which), _GRAIN, threads, spans=8 * threads)
    return scores
