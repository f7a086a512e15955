"""Number the distinct rows of a table, and the distinct blocks of a Vecchia graph, in one pass."""

import numpy as np

from .runtime import Array, inline, loop

_ODD = -7046029254386353131  # 2^64 over the golden ratio, which spreads consecutive keys
ABSENT = -(1 << 62)


@inline
def mix(state: int, word: int) -> int:
    """Stir a word into a hash."""
    state = (state ^ word) * _ODD
    return state ^ ((state >> 32) & 0xFFFFFFFF)


def _slots(count: int) -> Array:
    return np.full(1 << (2 * count).bit_length(), -1, dtype=np.int32)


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
    """Label each row of a float ``[n, C]`` table, and return the first row that has each label."""
    # Adding zero gives both zeros the same bits.
    words = np.array(table, dtype=np.float64, order="C")
    words += 0.0
    labels, firsts = np.empty((2, len(table)), dtype=np.int32)
    return labels, firsts[: _number_rows(words.view(np.int64), _slots(len(table)), labels, firsts)]


@loop
def _number_blocks(keys: Array, rows: Array, neighbors: Array, slots: Array, out: tuple) -> int:
    (labels, firsts, shapes), count, m = out, 0, neighbors.shape[1]
    for i in range(len(rows)):
        origin, shape = keys[rows[i]] & 0xFFFFFFFF, shapes[count]
        state = shape[m] = keys[rows[i]] - origin
        for j in range(m):
            member = neighbors[i, j]
            shape[j] = key = keys[np.uint32(member)] - origin if member >= 0 else ABSENT
            state = state * _ODD + key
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
    """Label blocks that are shifts in time of each other alike; return each label's first block and shape.

    Points have a ``kind`` and a ``tick``, both below 2^30. Block ``i`` is ``rows[i]``, ``neighbors[i]``.
    A shape has a key for each neighbour, `ABSENT` for padding, and then one for the row; see `unpack`.
    """
    keys = (kinds.astype(np.int64) << 32) + ticks
    labels, firsts = np.empty((2, len(rows)), dtype=np.int32)
    # Only the part that is written takes memory.
    shapes = np.empty((len(rows), neighbors.shape[1] + 1), dtype=np.int64)
    count = _number_blocks(keys, rows, neighbors, _slots(len(rows)), (labels, firsts, shapes))
    return labels, firsts[:count], shapes[:count]


def unpack(keys: Array) -> tuple[Array, Array]:
    """The kinds of the points in a shape, and their ticks after the row's."""
    kinds = (keys + (1 << 31)) >> 32
    return kinds, keys - (kinds << 32)
