"""Work across the lanes of a vector, without a branch."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .simd import LANES

_INDEX, _WORD = ir.IntType(32), ir.IntType(64)


def _bits(builder: Any, comparison: str, left: Any, right: Any) -> Any:
    return builder.zext(
        builder.bitcast(builder.fcmp_ordered(comparison, left, right), ir.IntType(LANES)), _WORD
    )


@intrinsic
def lanes_below(typing: Any, left: Any, right: Any) -> Any:
    """A bit for each lane in which the vector ``left`` is less than the vector ``right``."""
    return types.int64(left, right), lambda context, builder, signature, args: _bits(builder, "<", *args)


def _top_bit(builder: Any, bits: Any) -> Any:
    return builder.sub(_WORD(63), builder.ctlz(builder.or_(bits, _WORD(1)), ir.IntType(1)(1)))


@intrinsic
def last_lane(typing: Any, bits: Any) -> Any:
    """The highest lane whose bit is set."""
    return types.int64(bits), lambda context, builder, signature, args: _top_bit(builder, args[0])


@intrinsic
def best_lane(typing: Any, value: Any) -> Any:
    """The lane with the largest value; of equals, the last."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        best, width = args[0], LANES // 2
        while width:
            swap = ir.VectorType(_INDEX, LANES)([lane ^ width for lane in range(LANES)])
            other = builder.shuffle_vector(best, best, swap)
            best = builder.select(builder.fcmp_ordered("<", best, other), other, best)
            width //= 2
        return _top_bit(builder, _bits(builder, "==", args[0], best))

    return types.int64(value), emit


@intrinsic
def shifted(typing: Any, before: Any, value: Any) -> Any:
    """``value`` moved up one lane, with the last lane of ``before`` in its first."""
    lanes = ir.VectorType(_INDEX, LANES)(list(range(LANES - 1, 2 * LANES - 1)))
    return value(before, value), lambda context, builder, signature, args: builder.shuffle_vector(
        *args, lanes
    )


@intrinsic
def totals(typing: Any, vectors: Any) -> Any:
    """From a tuple of eight vectors to the vector of their sums."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts, width = cgutils.unpack_tuple(builder, args[0]), 1
        while len(parts) > 1:
            low = [lane - width + LANES if lane & width else lane for lane in range(LANES)]
            masks = [ir.VectorType(_INDEX, LANES)([at + shift for at in low]) for shift in (0, width)]
            parts = [
                builder.fadd(*(builder.shuffle_vector(*pair, mask) for mask in masks))
                for pair in zip(parts[::2], parts[1::2], strict=True)
            ]
            width *= 2
        return parts[0]

    return vectors.dtype(vectors), emit
