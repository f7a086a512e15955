"""A vector of eight float64 lanes as a Numba type.

The loops put one small problem in each lane. Writing the vectors out keeps them in registers, which the
automatic vectoriser does not manage for triangular loops. LLVM splits them to fit the processor.

Work across the lanes of a vector, without a branch.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .runtime import inline

LANES = 8
Vec = Any

_FLOATS = ir.VectorType(ir.DoubleType(), LANES)
_WORDS = ir.VectorType(ir.IntType(64), LANES)
_INDICES = ir.VectorType(ir.IntType(32), LANES)
_FUSE = ("contract",)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="gpytorch_st.lanes")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _lanes(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _vector:
        return value
    scalar = context.cast(builder, value, numba_type, types.float64)
    first = builder.insert_element(_FLOATS(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INDICES([0] * LANES))


def _operands(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    return [_lanes(context, builder, *pair) for pair in zip(args, signature.args, strict=True)]


def _arithmetic(function: Callable[..., Any], instruction: str) -> None:
    @type_callable(function)
    def infer(context: Any) -> Any:
        return lambda left, right: _vector if _vector in (left, right) else None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*_operands(context, builder, signature, args), flags=_FUSE)

    for pair in ((_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)):
        lower_builtin(function, *pair)(emit)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _arithmetic(getattr(operator, _name), _instruction)
    _arithmetic(getattr(operator, "i" + _name), _instruction)


def _llvm(builder: Any, name: str, value: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, [value])


def _unary(body: Callable[[Any, Any], Any]) -> Any:
    @intrinsic
    def function(typing: Any, value: Any) -> Any:
        return _vector(value), lambda *call: body(call[1], *_operands(*call))

    return function


def _shifted(builder: Any, value: Any) -> Any:
    return builder.bitcast(builder.shl(builder.bitcast(value, _WORDS), _WORDS([52] * LANES)), _FLOATS)


def _exponent(builder: Any, value: Any) -> Any:
    biased = builder.lshr(builder.bitcast(value, _WORDS), _WORDS([52] * LANES))
    return builder.sitofp(builder.trunc(biased, _INDICES), _FLOATS)


splat = _unary(lambda builder, value: value)
sqrt = _unary(lambda builder, value: _llvm(builder, "sqrt", value))
absolute = _unary(lambda builder, value: _llvm(builder, "fabs", value))
floor = _unary(lambda builder, value: _llvm(builder, "floor", value))
_low_bits_as_exponent = _unary(_shifted)
_biased_exponent = _unary(_exponent)


@intrinsic
def if_less(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """``then`` in the lanes where ``left < right``, and ``otherwise`` in the rest."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, yes, no = _operands(context, builder, signature, args)
        return builder.select(builder.fcmp_ordered("<", a, b), yes, no)

    return _vector(left, right, then, otherwise), emit


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(builder.bitcast(data, _FLOATS.as_pointer()), [args[1]])


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Vector number ``index`` of a contiguous array."""
    return _vector(array, types.intp), lambda *call: call[1].load(_address(*call), align=8)


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write vector number ``index`` of a contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), emit


def _flat_address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _FLOATS.as_pointer())


@intrinsic
def load_at(typing: Any, array: Any, start: Any) -> Any:
    """The vector that begins at ``array.flat[start]``."""
    return _vector(array, types.intp), lambda *call: call[1].load(_flat_address(*call), align=8)


@intrinsic
def store_at(typing: Any, array: Any, start: Any, value: Any) -> Any:
    """Write the vector that begins at ``array.flat[start]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _flat_address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), emit


@intrinsic
def prefetch(typing: Any, array: Any, start: Any) -> Any:
    """Ask for ``array.flat[start]`` to be brought to the second-level cache. It need not exist."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_flat_address(context, builder, signature, args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *3 * [cgutils.int32_t]])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(cgutils.int32_t, (0, 2, 1))])
        return context.get_dummy_value()

    return types.none(array, types.intp), emit


@intrinsic
def gather(typing: Any, array: Any, position: Any, offset: Any) -> Any:
    """``array.flat[int(position) + offset]`` in each lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        base = builder.gep(data, [args[2]])
        indices = builder.fptosi(args[1], _INDICES)
        result = _FLOATS(ir.Undefined)
        for lane in map(ir.IntType(32), range(LANES)):
            value = builder.load(builder.gep(base, [builder.extract_element(indices, lane)]))
            result = builder.insert_element(result, value, lane)
        return result

    return _vector(array, position, types.intp), emit


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, width = args[0], LANES // 2
        while width:
            rotation = _INDICES([(lane + width) % LANES for lane in range(LANES)])
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, rotation))
            width //= 2
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(value), emit


@inline
def add_to(array: Any, index: int, value: Vec) -> None:
    """Add to vector number ``index`` of a contiguous array."""
    store(array, index, load(array, index) + value)


@inline
def prefetch_row(matrix: Any, row: int) -> None:
    """`prefetch` a row of a contiguous float64 matrix."""
    for at in range(0, matrix.shape[1] + LANES - 1, LANES):
        prefetch(matrix, row * matrix.shape[1] + at)


@inline
def maximum(left: Vec, right: Vec) -> Vec:
    """The larger value in each lane."""
    return if_less(right, left, left, right)


@inline
def minimum(left: Vec, right: Vec) -> Vec:
    """The smaller value in each lane."""
    return if_less(left, right, left, right)


_LN2 = math.log(2.0)
_LN2_HIGH = math.ldexp(round(math.ldexp(_LN2, 32)), -32)
_LN2_LOW = -4.2009150726810846e-11
# Adding 1.5 * 2^52 rounds to an integer and leaves it, plus the exponent's bias, in the low bits.
_ROUND = 1.5 * 2.0**52 + 1023.0
_E = tuple(1.0 / math.factorial(power) for power in range(13))


@inline
def exp(x: Vec) -> Vec:
    """``exp(x)`` for ``x < 700``; zero below -230, which keeps slow subnormal numbers out of products."""
    rounded = x * (1.0 / _LN2) + _ROUND
    k = rounded - _ROUND
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    s = r * r
    even = _E[2] + s * (_E[4] + s * (_E[6] + s * (_E[8] + s * (_E[10] + s * _E[12]))))
    odd = _E[3] + s * (_E[5] + s * (_E[7] + s * (_E[9] + s * _E[11])))
    return if_less(x, -230.0, 0.0, (1.0 + (r + s * (even + r * odd))) * _low_bits_as_exponent(rounded))


@inline
def log(x: Vec) -> Vec:
    """``log(x)`` for ``1e-300 <= x <= 1e300``."""
    k = _biased_exponent(x * math.sqrt(2.0)) - 1023.0
    mantissa = x * _low_bits_as_exponent(_ROUND - k)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    s = z * z
    q = s * s
    even = 2 / 3 + q * (2 / 7 + q * (2 / 11 + q * (2 / 15 + q * (2 / 19))))
    odd = 2 / 5 + q * (2 / 9 + q * (2 / 13 + q * (2 / 17)))
    return k * _LN2 + z * (2.0 + s * (even + s * odd))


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
