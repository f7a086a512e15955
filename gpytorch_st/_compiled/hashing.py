"""Label the distinct rows of a table, or the distinct blocks of a Vecchia graph, in one pass of hashing."""

import numpy as np

from .cache import defer
from .runtime import Array, inline, loop

_MULTIPLIER = -7046029254386353131  # 2^64 over the golden ratio, which spreads consecutive keys
ABSENT = -(1 << 62)  # the key of a missing neighbour
_ROW_SECONDS = 1e-6  # what `_number_in_python` takes for each row


@inline
def mix(state: int, word: int) -> int:
    """Return the hash ``state`` updated with one 64-bit word."""
    state = (state ^ word) * _MULTIPLIER
    return state ^ ((state >> 32) & 0xFFFFFFFF)


def _empty_table(count: int) -> Array:
    return np.full(1 << (2 * count).bit_length(), -1, dtype=np.int32)


def _number_in_python(words: Array) -> tuple[Array, Array]:
    """Return the same as `distinct_rows` for an integer table, without a compiled loop."""
    seen: dict[bytes, int] = {}
    labels = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in words], dtype=np.int32)
    return labels, np.unique(labels, return_index=True)[1].astype(np.int32)


@loop
def _number_rows(words: Array, slots: Array, labels: Array, firsts: Array) -> int:
    count = 0
    for i in range(len(words)):
        state = 0
        for k in range(words.shape[1]):
            state = mix(mix(state, words[i, k]), 0)
        while True:
            state &= len(slots) - 1
            if slots[state] < 0:
                slots[state], firsts[count] = count, i
                count += 1
            same, first = True, firsts[slots[state]]
            for k in range(words.shape[1]):
                same &= words[i, k] == words[first, k]
            if same:
                break
            state += 1
        labels[i] = slots[state]
    return count


def distinct_rows(table: Array) -> tuple[Array, Array]:
    """Return a label for each row of a float ``[n, C]`` table, and the first row that has each label."""
    # Adding zero turns -0.0 into 0.0, so that equal values have equal bits.
    words = np.array(table, dtype=np.float64, order="C")
    words += 0.0
    if defer(_number_rows, len(words) * _ROW_SECONDS):
        return _number_in_python(words.view(np.int64))
    labels, firsts = np.empty((2, len(table)), dtype=np.int32)
    return labels, firsts[: _number_rows(words.view(np.int64), _empty_table(len(table)), labels, firsts)]


@loop
def _number_blocks(keys: Array, rows: Array, neighbors: Array, slots: Array, out: tuple) -> int:
    (labels, firsts, shapes), count, m = out, 0, neighbors.shape[1]
    for i in range(len(rows)):
        origin, shape = keys[rows[i]] & 0xFFFFFFFF, shapes[count]
        state = shape[m] = keys[rows[i]] - origin
        for j in range(m):
            member = neighbors[i, j]
            shape[j] = key = keys[np.uint32(member)] - origin if member >= 0 else ABSENT
            state = state * _MULTIPLIER + key
        state = mix(mix(state, 0), 0)
        while True:
            state &= len(slots) - 1
            if slots[state] < 0:
                slots[state], firsts[count] = count, i
                count += 1
                break
            other, differences = shapes[slots[state]], 0
            for j in range(m + 1):
                differences |= shape[j] ^ other[j]
            if not differences:
                break
            state += 1
        labels[i] = slots[state]
    return count


def distinct_blocks(kinds: Array, ticks: Array, rows: Array, neighbors: Array) -> tuple[Array, Array, Array]:
    """Give the same label to blocks that are equal up to a shift in time.

    Args:
        kinds: ``[n]`` labels below 2^30, equal for points that differ only in time.
        ticks: ``[n]`` times in whole steps, below 2^30.
        rows: The ``[P]`` points that the blocks belong to.
        neighbors: Their ``[P, m]`` neighbours, padded with -1.

    Returns:
        The label of each block, and the first block and the shape of each label. A shape has a key for each
        neighbour (`ABSENT` for padding) and then one for the row. `unpack` decodes the keys.
    """
    keys = (kinds.astype(np.int64) << 32) + ticks
    if defer(_number_blocks, len(rows) * _ROW_SECONDS):
        members = np.column_stack([neighbors, rows])
        shapes = np.where(members < 0, ABSENT, keys[members] - ticks[rows, None])
        labels, firsts = _number_in_python(shapes)
        return labels, firsts, shapes[firsts]
    labels, firsts = np.empty((2, len(rows)), dtype=np.int32)
    # Only the pages that are written take up memory.
    shapes = np.empty((len(rows), neighbors.shape[1] + 1), dtype=np.int64)
    count = _number_blocks(keys, rows, neighbors, _empty_table(len(rows)), (labels, firsts, shapes))
    return labels, firsts[:count], shapes[:count]


def unpack(keys: Array) -> tuple[Array, Array]:
    """Return the kinds of the points in a shape, and their times in steps after the row's."""
    kinds = (keys + (1 << 31)) >> 32
    return kinds, keys - (kinds << 32)
