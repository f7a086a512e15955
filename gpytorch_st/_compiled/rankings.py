"""Read neighbours in a station network from ranked lists of (station, lag) candidates.

A table has a cell for each time step and station, which holds the row observed there. A query shifts its list
to its own time, and takes the first ``k`` cells that hold a row below its limit.
"""

from typing import NamedTuple

import numpy as np

from .._threads import spread
from .runtime import Array, inline, loop


class Rankings(NamedTuple):
    """``G`` ranked lists of ``L`` candidates, and the list that each of ``q`` queries uses."""

    cells: Array  # [G, L]: best first, padded with -1
    scores: Array  # [G, L]
    ties: Array  # [G]: whether a list has equal scores or padding
    lists: Array  # [q]: the list of each query
    shifts: Array  # [q]: what to add to a list's cell to get a cell of the table


@inline
def _walk_strict(cells: Array, table: Array, shift: int, limit: int, found: Array) -> bool:
    """Fill ``found`` from a list without ties or padding, and return whether the list was long enough.

    Whether a cell has a row cannot be predicted, so the loop does not branch on it.
    """
    count = 0
    for slot in range(len(cells) - 1):
        cell = np.uint64(cells[slot] + shift)
        row = table[cell] if cell < np.uint64(len(table)) else limit
        found[np.uint64(count)] = row
        count += row < limit
        if count == len(found):
            return True
    return False


@loop
def _walk(rankings: Rankings, table: Array, limits: Array, which: Array, found: Array, done: Array) -> None:
    k, length = found.shape[1], rankings.cells.shape[1]
    for position in range(len(which)):
        i = which[position]
        ranking, shift, limit = rankings.lists[i], rankings.shifts[i], limits[i]
        if not rankings.ties[ranking]:
            done[position] = _walk_strict(rankings.cells[ranking], table, shift, limit, found[i])
            continue
        # The neighbours with the current score start at `tied`. Among them, later rows come first.
        count, tied, score, complete = 0, 0, np.inf, limit == 0
        for slot in range(length):
            cell = rankings.cells[ranking, slot]
            if cell >= 0 and rankings.scores[ranking, slot] < score:
                tied, score = count, rankings.scores[ranking, slot]
            if cell < 0 or tied == k:
                complete = True
                break
            cell += shift
            row = table[cell] if 0 <= cell < len(table) else limit
            if row < limit:
                at = count
                while at > tied and found[i, at - 1] < row:
                    if at < k:
                        found[i, at] = found[i, at - 1]
                    at -= 1
                if at < k:
                    found[i, at] = row
                count += count < k
        for slot in range(count, k):
            found[i, slot] = -1
        done[position] = complete


def walk(rankings: Rankings, table: Array, limits: Array, which: Array, found: Array, threads: int) -> Array:
    """Fill the rows ``which`` of ``found [q, k]``, and return the queries whose lists were too short.

    ``table [ticks * S]`` holds the row in each cell, or a number above every limit if the cell is empty.
    """
    done = np.empty(len(which), dtype=np.bool_)

    def work(start: int, stop: int) -> None:
        _walk(rankings, table, limits, which[start:stop], found, done[start:stop])

    spread(work, len(which), 4096, threads)
    return which[~done]
