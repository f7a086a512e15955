"""The best candidates so far, kept in order in vectors. Of two equal scores the higher id wins.

A shortlist is an array of scores and one of ids. Each starts with a vector that nothing beats.
"""

from .lanes import lanes_below, shifted
from .runtime import Array, inline
from .simd import LANES, Vec, if_less, load, splat, store

# The score of an empty entry, whose id is -1.
EMPTY = -1e308


def shortlist_size(k: int) -> int:
    """The length of the arrays for ``k`` entries."""
    return LANES * (1 + -(-k // LANES))


@inline
def clear(scores: Array, ids: Array) -> None:
    """Empty a shortlist."""
    for block in range(len(ids) // LANES):
        store(scores, block, splat(EMPTY if block else -EMPTY))
        store(ids, block, splat(-1.0))


@inline
def _beaten(scores: Vec, ids: Vec, score: float, number: float) -> Vec:
    """Positive in the lanes that a candidate goes before."""
    return if_less(scores, score, 1.0, if_less(score, scores, 0.0, number - ids))


@inline
def insert(scores: Array, ids: Array, block: int, score: float, number: float) -> None:
    """Put a candidate in its place, moving up the entries from there to the end of vector ``block``."""
    values, numbers = load(scores, block), load(ids, block)
    beaten = _beaten(values, numbers, score, number)
    while lanes_below(splat(0.0), beaten):
        next_values, next_numbers = load(scores, block - 1), load(ids, block - 1)
        next_beaten = _beaten(next_values, next_numbers, score, number)
        moved = shifted(next_beaten, beaten)
        store(
            scores, block, if_less(0, moved, shifted(next_values, values), if_less(0, beaten, score, values))
        )
        store(
            ids, block, if_less(0, moved, shifted(next_numbers, numbers), if_less(0, beaten, number, numbers))
        )
        values, numbers, beaten, block = next_values, next_numbers, next_beaten, block - 1
