"""Number the distinct rows of a table, and the distinct blocks of a Vecchia graph, in one pass."""

import numpy as np

from .runtime import Array, inline, loop

_ODD = -7046029254386353131  # 2^64 over the golden ratio, which spreads consecutive keys


@inline
def _mix(state: int, word: int) -> int:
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
            state = _mix(_mix(state, words[i, k]), 0)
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
    words = np.ascontiguousarray(table + 0.0, dtype=np.float64).view(np.int64)
    labels, firsts = np.empty((2, len(table)), dtype=np.int32)
    return labels, firsts[: _number_rows(words, _slots(len(table)), labels, firsts)]


@inline
def _relative(keys: Array, member: int, origin: int) -> int:
    return keys[member] - origin if member >= 0 else -(1 << 62)


@loop
def _number_blocks(
    keys: Array, rows: Array, neighbors: Array, slots: Array, labels: Array, firsts: Array
) -> int:
    count = 0
    for i in range(len(rows)):
        origin = keys[rows[i]] & 0xFFFFFFFF
        state = keys[rows[i]] >> 32
        for j in range(neighbors.shape[1]):
            state = state * _ODD + _relative(keys, neighbors[i, j], origin)
        state = _mix(_mix(state, 0), 0)
        while True:
            state &= len(slots) - 1
            if slots[state] < 0:
                slots[state], firsts[count] = count, i
                count += 1
                break
            first = firsts[slots[state]]
            other = keys[rows[first]] & 0xFFFFFFFF
            same = keys[rows[i]] - origin == keys[rows[first]] - other
            for j in range(neighbors.shape[1]):
                same &= _relative(keys, neighbors[i, j], origin) == _relative(
                    keys, neighbors[first, j], other
                )
            if same:
                break
            state += 1
        labels[i] = slots[state]
    return count


def distinct_blocks(kinds: Array, ticks: Array, rows: Array, neighbors: Array) -> tuple[Array, Array]:
    """Label blocks that are shifts in time of each other alike, and return the first with each label.

    Points have a ``kind`` and a ``tick``, both below 2^30. Block ``i`` is ``rows[i]``, ``neighbors[i]``.
    """
    keys = (kinds.astype(np.int64) << 32) + ticks
    labels, firsts = np.empty((2, len(rows)), dtype=np.int32)
    return labels, firsts[: _number_blocks(keys, rows, neighbors, _slots(len(rows)), labels, firsts)]
