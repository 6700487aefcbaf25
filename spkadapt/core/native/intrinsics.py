"""The operations of `simd`, as LLVM instructions.

LLVM maps the vector type onto whatever registers the processor has. Offsets count elements from
the start of a C-contiguous float32 array of any shape.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from spkadapt.core.native.machine_code import processor
from spkadapt.core.native.simd import LANES

WIDE = "+avx512f" in processor()[1]  # Whether one register holds a whole vector.
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_EXP_SERIES = (0.008369148, 0.041917507, 0.16666505, 0.49998870, 1.0, 1.0)
_LOG_SERIES = (2 / 9, 2 / 7, 2 / 5, 2 / 3, 2.0)
_LN2 = float(np.log(2))


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _floats(value: float) -> Any:
    return ir.Constant(_FLOATS, [float(np.float32(value))] * LANES)


def _integers(value: int) -> Any:
    return ir.Constant(_INTEGERS, [value] * LANES)


def _element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def _spread(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(_FLOATS, None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _integers(0))


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    shape = ir.FunctionType(_FLOATS, [_FLOATS] * 3)
    function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.fmuladd.v{LANES}f32")
    return builder.call(function, [a, b, c])


def _maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _series(builder: Any, x: Any, coefficients: tuple[float, ...]) -> Any:
    value = _floats(coefficients[0])
    for coefficient in coefficients[1:]:
        value = _fma(builder, value, x, _floats(coefficient))
    return value


def _exp(builder: Any, x: Any) -> Any:
    # Adding 1.5 * 2**23 rounds to an integer and leaves that integer in the low bits. It is read from
    # there: where multiply-adds are not fused, subtracting the same float would cancel the rounding.
    rounded = builder.bitcast(_fma(builder, x, _floats(1 / _LN2), _floats(1.5 * 2**23)), _INTEGERS)
    power = builder.sub(rounded, _integers(0x4B400000))
    remainder = _fma(builder, builder.sitofp(power, _FLOATS), _floats(-_LN2), x)
    mantissa = builder.bitcast(_series(builder, remainder, _EXP_SERIES), _INTEGERS)
    exponent = builder.shl(power, _integers(23))
    return builder.bitcast(builder.add(mantissa, exponent), _FLOATS)


def _log(builder: Any, x: Any) -> Any:
    # x = 2**exponent * mantissa with the mantissa around 1, where the series of atanh converges fast.
    bits = builder.bitcast(x, _INTEGERS)
    exponent = builder.ashr(builder.sub(bits, _integers(0x3F3504F3)), _integers(23))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, _integers(23))), _FLOATS)
    ratio = builder.fdiv(builder.fsub(mantissa, _floats(1)), builder.fadd(mantissa, _floats(1)))
    series = builder.fmul(ratio, _series(builder, builder.fmul(ratio, ratio), _LOG_SERIES))
    return _fma(builder, builder.sitofp(exponent, _FLOATS), _floats(_LN2), series)


def _fold(builder: Any, value: Any, combine: Callable[..., Any]) -> Any:
    for distance in (8, 4, 2, 1):
        partner = ir.Constant(_INTEGERS, [lane ^ distance for lane in range(LANES)])
        value = combine(builder, value, builder.shuffle_vector(value, value, partner))
    return builder.extract_element(value, ir.IntType(32)(0))


def _unary(build: Callable[..., Any], result: Any = _lanes) -> Any:
    return intrinsic(lambda typing, a: (result(_lanes), lambda _c, builder, _s, args: build(builder, *args)))


def _binary(build: Callable[..., Any]) -> Any:
    return intrinsic(
        lambda typing, a, b: (_lanes(_lanes, _lanes), lambda _c, builder, _s, args: build(builder, *args))
    )


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _element(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, _FLOATS.as_pointer()), align=4)

    return _lanes(array, types.int64), build


@intrinsic
def load_spread(typing: Any, array: Any, offset: Any) -> Any:
    """One element in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(builder, builder.load(_element(context, builder, signature, arguments)))

    return _lanes(array, types.int64), build


@intrinsic
def gather(typing: Any, array: Any, offset: Any, stride: Any, count: Any) -> Any:
    """`count` elements that lie `stride` apart; the last fills the remaining lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start, value = _element(context, builder, signature, arguments), ir.Constant(_FLOATS, None)
        last = builder.sub(arguments[3], ir.IntType(64)(1))
        for lane in map(ir.IntType(64), range(LANES)):
            step = builder.mul(builder.select(builder.icmp_signed("<", lane, last), lane, last), arguments[2])
            value = builder.insert_element(value, builder.load(builder.gep(start, [step])), lane)
        return value

    return _lanes(array, types.int64, types.int64, types.int64), build


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _element(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, _FLOATS.as_pointer()), align=4)

    return types.void(array, types.int64, _lanes), build


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start to bring an element's cache line in. Any offset is harmless."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, integer = ir.IntType(8).as_pointer(), ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [pointer, integer, integer, integer])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        address = builder.bitcast(_element(context, builder, signature, arguments), pointer)
        builder.call(function, [address, integer(0), integer(3), integer(1)])

    return types.void(array, types.int64), build


@intrinsic
def assume(typing: Any, fact: Any) -> Any:
    """Let the compiler rely on something, such as the width of a table."""
    return types.void(types.boolean), lambda _c, builder, _s, arguments: builder.assume(arguments[0]) and None


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    return _lanes(types.float32), lambda _c, builder, _s, arguments: _spread(builder, arguments[0])


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""
    return _lanes(_lanes, _lanes, _lanes), lambda _c, builder, _s, arguments: _fma(builder, *arguments)


@intrinsic
def where_negative(typing: Any, test: Any, a: Any, b: Any) -> Any:
    """a in the lanes where test < 0, otherwise b."""

    def build(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", arguments[0], _floats(0)), *arguments[1:])

    return _lanes(_lanes, _lanes, _lanes), build


add = _binary(lambda builder, a, b: builder.fadd(a, b))
subtract = _binary(lambda builder, a, b: builder.fsub(a, b))
multiply = _binary(lambda builder, a, b: builder.fmul(a, b))
divide = _binary(lambda builder, a, b: builder.fdiv(a, b))
maximum = _binary(_maximum)
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
exp = _unary(_exp)  # For -87 < x < 88 only; relative error 3e-6.
log = _unary(_log)  # For normal positive numbers only.
total = _unary(lambda builder, a: _fold(builder, a, lambda b, x, y: b.fadd(x, y)), types.float32)
largest = _unary(lambda builder, a: _fold(builder, a, _maximum), types.float32)
