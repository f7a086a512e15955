"""Lists of pairs of points: find the distinct pairs of some blocks, and evaluate a formula on a list."""

import numpy as np

from .._threads import spread
from .cache import defer
from .formula import Formula
from .hashing import mix
from .kernel_rows import (
    KernelRows,
    backpropagate,
    covariances,
    fill_time_derivatives,
    fill_time_factors,
    make_kernel_rows,
    values_gradient,
)
from .runtime import Array, loop, scratch
from .simd import LANES

# Pairs are evaluated this many vectors at a time, so that the buffers stay in the first-level cache.
_VECTORS = 32
# The first guess at the distinct pairs for each point of a block.
_PAIRS_EACH = 4
# What `_pairs_by_sorting` takes for each entry of a block.
SORT_SECONDS = 1e-7


@loop
def _number_pairs(keys: Array, members: Array, entries: Array, slots: Array, pairs: Array) -> int:
    """Fill ``slots`` and ``pairs``. Return the number of distinct pairs, or -1 if they do not fit."""
    count, mask = 0, len(entries) - 1
    for block in range(len(members)):
        own, at = members[block], 0
        for i in range(len(own)):
            left = keys[np.uint32(own[i])]
            for j in range(i + 1):
                right = keys[np.uint32(own[j])]
                high, low = max(left, right), min(left, right)
                # Both labels, and the difference of the ticks.
                labels, lag = (high >> 32 << 32) | (low >> 32), np.int32(high - low)
                position = np.uint64(mix(labels, np.int64(lag) << 20) & mask)
                while entries[position, 0] >= 0 and not (
                    entries[position, 0] == labels and np.int32(entries[position, 1] >> 32) == lag
                ):
                    position = np.uint64((position + 1) & mask)
                if entries[position, 0] < 0:
                    if count == pairs.shape[1]:
                        return -1
                    entries[position, 0], entries[position, 1] = labels, (np.int64(lag) << 32) | count
                    pairs[0, count], pairs[1, count] = own[i], own[j]
                    count += 1
                slots[block, at] = np.int32(entries[position, 1])
                at += 1
    return count


def _pairs_by_sorting(keys: Array, members: Array) -> tuple[Array, Array]:
    """Do as `distinct_pairs` does, without a compiled loop. The pairs come in another order."""
    i, j = np.tril_indices(members.shape[1])
    # With the ticks in fewer bits, one integer holds the lower label and the difference of two keys.
    width = 2 * int((keys & 0xFFFFFFFF).max()) + 1
    short = (keys >> 32) * width + (keys & 0xFFFFFFFF)
    own, offsets = short[members], (keys >> 32)[members] * (short.max() + 1)
    codes = np.minimum(offsets[:, i], offsets[:, j]) + np.abs(own[:, i] - own[:, j])
    distinct, slots = np.unique(codes.ravel(), return_inverse=True)
    examples = np.empty(len(distinct), dtype=np.int64)
    examples[slots] = np.arange(len(slots))
    block, entry = np.divmod(examples, len(i))
    pairs = np.stack([members[block, i[entry]], members[block, j[entry]]])
    return slots.astype(np.int32).reshape(codes.shape), pairs.astype(np.int32)


def distinct_pairs(keys: Array, members: Array) -> tuple[Array, Array]:
    """Find the distinct pairs within each of ``[p, s]`` blocks of points.

    Args:
        keys: ``label * 2^32 + tick`` for each point, with both below ``2^30``. Two pairs are the same if
            their labels are, and their ticks differ by the same amount.
        members: The points of each block.

    Returns:
        The ``[p, s (s + 1) / 2]`` pair of each entry of each block's lower triangle, and the ``[2, c]``
        points of one example of each pair.
    """
    count, size = members.shape
    small = defer(_number_pairs, count * size * size * SORT_SECONDS / 2, calls=5)
    # The codes that are sorted must fit in 64 bits.
    if small and (int(keys.max() >> 32) + 1) ** 2 * (int((keys & 0xFFFFFFFF).max()) + 1) < 2**61:
        return _pairs_by_sorting(keys, members)
    slots, room = np.empty((count, size * (size + 1) // 2), dtype=np.int32), _PAIRS_EACH * members.size
    while True:
        entries = np.full((1 << (3 * room // 2).bit_length(), 2), -1, dtype=np.int64)
        pairs = np.empty((2, len(entries) * 2 // 3), dtype=np.int32)
        if (found := _number_pairs(keys, members, entries, slots, pairs)) >= 0:
            return slots, pairs[:, :found].copy()
        room = min(4 * room, slots.size)


@loop
def _evaluate(
    formula: Formula, points: tuple, start: int, stop: int, rows: KernelRows, row: Array, arrays: tuple
) -> None:
    """Write the covariances or, if ``rows`` has room to save them, backpropagate their gradient."""
    (x, columns, first, second), (values, grad_x), backward = points, arrays, rows.saved.shape[1] > 0
    for left in range(start, stop, _VECTORS * LANES):
        width = min(_VECTORS * LANES, stop - left)
        count = (width + LANES - 1) // LANES
        # The origin is zero, and each point is the separation of a pair.
        for at in range(width):
            i, j = np.uint32(first[left + at]), np.uint32(second[left + at])
            for k in range(len(columns)):
                column = np.uint32(columns[k])
                rows.points[at >> 3, k, at & 7] = x[j, column] - x[i, column]
        fill_time_factors(formula, rows, count)
        covariances(formula, rows, count, row, 0)
        if not backward:
            for at in range(width):
                values[left + at] = row[at]
            continue
        for at in range(count * LANES):
            rows.grad[at >> 3, at & 7] = values[left + at] if at < width else 0.0
        fill_time_derivatives(formula, rows, count)
        backpropagate(formula, rows, count, 0, len(grad_x) > 0)
        for at in range(width if len(grad_x) else 0):
            for k in range(len(columns)):
                grad_x[second[left + at], columns[k]] += rows.grad_points[at >> 3, k, at & 7]
                grad_x[first[left + at], columns[k]] -= rows.grad_points[at >> 3, k, at & 7]
                rows.grad_points[at >> 3, k, at & 7] = 0.0


def evaluate(formula: Formula, points: tuple[Array, Array, Array, Array], threads: int) -> Array:
    """Return the covariances of pairs. ``points`` is ``x``, the columns to read, and two lists of rows."""
    values = np.empty(len(points[2]))

    def work(start: int, stop: int) -> None:
        rows, row = make_kernel_rows(formula, _VECTORS, 0), scratch(_VECTORS * LANES)
        _evaluate(formula, points, start, stop, rows, row, (values, np.zeros((0, 0))))

    spread(work, len(values), 32 * _VECTORS * LANES, threads, threads)
    return values


def evaluate_adjoint(
    formula: Formula, points: tuple[Array, Array, Array, Array], grad: Array, need_grad_x: bool, threads: int
) -> list[Array]:
    """Return the gradients of the formula's values and of ``x``, which is empty unless ``need_grad_x``."""

    def work(start: int, stop: int) -> tuple[Array, Array]:
        rows, row = make_kernel_rows(formula, _VECTORS, _VECTORS), scratch(_VECTORS * LANES)
        grad_x = np.zeros(points[0].shape if need_grad_x else (0, 0))
        _evaluate(formula, points, start, stop, rows, row, (grad, grad_x))
        return values_gradient(rows), grad_x

    results = spread(work, len(grad), 32 * _VECTORS * LANES, threads, threads)
    return [np.sum(parts, axis=0) for parts in zip(*results, strict=True)]
