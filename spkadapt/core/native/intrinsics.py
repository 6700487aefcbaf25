"""The operations of `simd` as LLVM instructions, which LLVM maps onto the processor's registers."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from spkadapt.core.native import simd
from spkadapt.core.native.machine_code import processor
from spkadapt.core.native.simd import LANES

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_EXP_SERIES = (0.008369148, 0.041917507, 0.16666505, 0.49998870, 1.0, 1.0)
_LOG_SERIES = (2 / 9, 2 / 7, 2 / 5, 2 / 3, 2.0)
_LN2 = float(np.log(2))


class _Lanes(types.Type):
    """Numba's type of a vector."""


_lanes, _doubles = _Lanes("Lanes"), _Lanes("Doubles")
_LIKE_FIRST = object()  # In place of a type: that of the first argument.


class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES if numba_type == _doubles else _FLOATS)


def _floats(value: float) -> Any:
    return ir.Constant(_FLOATS, [float(np.float32(value))] * LANES)


def _integers(value: int) -> Any:
    return ir.Constant(_INTEGERS, [value] * LANES)


def _spread(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.VectorType(scalar.type, LANES)(None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _integers(0))


def _call(name: str, builder: Any, *vectors: Any) -> Any:
    shape = ir.FunctionType(_FLOATS, [_FLOATS] * len(vectors))
    function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, vectors)


_fma = functools.partial(_call, "fmuladd")


def _maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _where_negative(builder: Any, test: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", test, _floats(0)), a, b)


def _positive(builder: Any, x: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered(">", x, _floats(0)), ir.IntType(LANES))
    return builder.zext(bits, ir.IntType(64))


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


def _pair(builder: Any, first: Any, second: Any) -> Any:
    # As in `_exp`, the low bits of the sum are the nearest integer.
    low, high = (builder.bitcast(builder.fadd(x, _floats(1.5 * 2**23)), _INTEGERS) for x in (first, second))
    both = builder.or_(builder.and_(low, _integers(0xFFFF)), builder.shl(high, _integers(16)))
    return builder.bitcast(both, _FLOATS)


def _add_pair_products(builder: Any, sums: Any, a: Any, b: Any) -> Any:
    # LLVM knows this pattern as one instruction: x86's pmaddwd, or with the sum, vpdpwssd.
    narrow, wide = (ir.VectorType(ir.IntType(bits), 2 * LANES) for bits in (16, 32))
    products = builder.mul(*(builder.sext(builder.bitcast(x, narrow), wide) for x in (a, b)))
    sides = (ir.Constant(_INTEGERS, list(range(first, 2 * LANES, 2))) for first in (0, 1))
    both = builder.add(*(builder.shuffle_vector(products, products, side) for side in sides))
    return builder.bitcast(builder.add(builder.bitcast(sums, _INTEGERS), both), _FLOATS)


def _fold(builder: Any, value: Any, combine: Callable[..., Any]) -> Any:
    for distance in (8, 4, 2, 1):
        partner = ir.Constant(_INTEGERS, [lane ^ distance for lane in range(LANES)])
        value = combine(builder, value, builder.shuffle_vector(value, value, partner))
    return builder.extract_element(value, ir.IntType(32)(0))


def _strided(builder: Any, start: Any, stride: Any, count: Any) -> list[Any]:
    """Sixteen addresses, of which those from `count` on repeat the last."""
    last = builder.sub(count, ir.IntType(64)(1))
    lanes = map(ir.IntType(64), range(LANES))
    places = (builder.select(builder.icmp_signed("<", lane, last), lane, last) for lane in lanes)
    return [builder.gep(start, [builder.mul(place, stride)]) for place in places]


def _load(builder: Any, address: Any) -> Any:
    return builder.load(builder.bitcast(address, _FLOATS.as_pointer()), align=4)


def _store(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(address, _FLOATS.as_pointer()), 4)


def _gather(builder: Any, start: Any, stride: Any, count: Any) -> Any:
    value = ir.Constant(_FLOATS, None)
    for lane, address in enumerate(_strided(builder, start, stride, count)):
        value = builder.insert_element(value, builder.load(address), ir.IntType(32)(lane))
    return value


def _transpose(builder: Any, source: Any, stride: Any, count: Any, target: Any, step: Any) -> None:
    """In squares that fit the registers."""
    size = LANES if _is_wide() else LANES // 2
    piece, order = ir.VectorType(ir.FloatType(), size), ir.VectorType(ir.IntType(32), size)
    sources = _strided(builder, source, stride, count)
    targets = _strided(builder, target, step, count.type(LANES))

    def at(address: Any, offset: int) -> Any:
        return builder.bitcast(builder.gep(address, [count.type(offset)]), piece.as_pointer())

    for top, left in itertools.product(range(0, LANES, size), repeat=2):
        rows = [builder.load(at(address, left), align=4) for address in sources[top : top + size]]
        for bit in (1 << power for power in range(size.bit_length() - 1)):
            # Exchange this bit between the row's number and the lane's.
            low = order([k - bit + size if k & bit else k for k in range(size)])
            high = order([k + size if k & bit else k + bit for k in range(size)])
            rows = [
                builder.shuffle_vector(rows[r & ~bit], rows[r | bit], high if r & bit else low)
                for r in range(size)
            ]
        for row, address in zip(rows, targets[left:]):
            builder.store(row, at(address, top), 4)


def _is_wide() -> bool:
    return "+avx512f" in processor()[1]


def _subtract_multiple(builder: Any, target: Any, factor: Any, source: Any) -> None:
    target, source = (builder.bitcast(address, _DOUBLES.as_pointer()) for address in (target, source))
    product = builder.fmul(_spread(builder, factor), builder.load(source, align=8), flags=["contract"])
    builder.store(builder.fsub(builder.load(target, align=8), product, flags=["contract"]), target, 8)


def _add_to_doubles(builder: Any, target: Any, lanes: Any, count: Any) -> None:
    """Masked instructions are slow on some processors, so it adds pieces of 16, 8, 4, 2 and 1 lanes."""

    def add(first: int, size: int) -> None:
        doubles = ir.VectorType(ir.DoubleType(), size)
        chosen = ir.Constant(ir.VectorType(ir.IntType(32), size), list(range(first, first + size)))
        address = builder.bitcast(builder.gep(target, [count.type(first)]), doubles.as_pointer())
        piece = builder.shuffle_vector(lanes, lanes, chosen)
        builder.store(builder.fadd(builder.load(address, align=8), piece), address, 8)

    def cover(first: int, size: int) -> None:
        with builder.if_else(builder.icmp_signed(">=", count, count.type(first + size))) as (whole, part):
            with whole:
                add(first, size)
                if 1 < size < LANES:
                    cover(first + size, size // 2)
            with part:
                if size > 1:
                    cover(first, size // 2)

    cover(0, LANES)


def _prefetch(builder: Any, address: Any) -> None:
    pointer, integer = ir.IntType(8).as_pointer(), ir.IntType(32)
    shape = ir.FunctionType(ir.VoidType(), [pointer, integer, integer, integer])
    function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(address, pointer), integer(0), integer(3), integer(1)])


def _define(operation: Any, result: Any, parameters: list[Any], build: Callable[..., Any]) -> None:
    """Have Numba compile `operation` with `build`, which gets an array and its offset as one address."""
    kinds = [kind for one in parameters for kind in ((one, types.int64) if one is types.Array else (one,))]

    @functools.wraps(operation)
    def typer(*arguments: Any) -> Any:
        if result is _LIKE_FIRST:
            return arguments[0](*[arguments[0]] * len(arguments))
        return result(*(given if kind is types.Array else kind for kind, given in zip(kinds, arguments)))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments, given = [], zip(signature.args, values)
        for kind, value in given:
            if isinstance(kind, types.Array):
                value = builder.gep(context.make_array(kind)(context, builder, value).data, [next(given)[1]])
            arguments.append(value)
        value = build(builder, *arguments)
        return context.get_dummy_value() if result == types.void else value

    type_callable(operation)(lambda _context: typer)
    lower_builtin(operation, types.VarArg(types.Any))(lower)


@functools.cache
def register() -> None:
    """Teach Numba the vector type and every operation of `simd`. Comes before any compiling."""
    register_model(_Lanes)(_LanesModel)
    array, integer, one, two, three = types.Array, types.int64, [_lanes], [_lanes] * 2, [_lanes] * 3
    _define(simd.load, _lanes, [array], _load)
    _define(simd.load_spread, _lanes, [array], lambda b, at: _spread(b, b.load(at)))
    _define(simd.gather, _lanes, [array, integer, integer], _gather)
    _define(simd.transpose, types.void, [array, integer, integer, array, integer], _transpose)
    _define(simd.store, types.void, [array, _lanes], _store)
    _define(simd.subtract_multiple, types.void, [array, types.float64, array], _subtract_multiple)
    _define(simd.add_to_doubles, types.void, [array, _doubles, integer], _add_to_doubles)
    _define(simd.to_doubles, _doubles, one, lambda b, x: b.fpext(x, _DOUBLES))
    _define(simd.prefetch, types.void, [array], _prefetch)
    _define(simd.assume, types.void, [types.boolean], ir.IRBuilder.assume)
    _define(simd.is_wide, types.boolean, [], lambda _: ir.IntType(1)(_is_wide()))
    _define(simd.spread, _lanes, [types.float32], _spread)
    _define(simd.add, _LIKE_FIRST, two, ir.IRBuilder.fadd)
    _define(simd.subtract, _lanes, two, ir.IRBuilder.fsub)
    _define(simd.multiply, _LIKE_FIRST, two, ir.IRBuilder.fmul)
    _define(simd.divide, _lanes, two, ir.IRBuilder.fdiv)
    _define(simd.fma, _lanes, three, _fma)
    _define(simd.maximum, _lanes, two, _maximum)
    _define(simd.minimum, _lanes, two, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
    _define(simd.where_negative, _lanes, three, _where_negative)
    _define(simd.positive, integer, one, _positive)
    _define(simd.lowest_bit, integer, [integer], lambda b, bits: b.cttz(bits, ir.IntType(1)(1)))
    _define(simd.pair, _lanes, two, _pair)
    _define(simd.add_pair_products, _lanes, three, _add_pair_products)
    _define(simd.from_integers, _lanes, one, lambda b, x: b.sitofp(b.bitcast(x, _INTEGERS), _FLOATS))
    _define(simd.exp, _lanes, one, _exp)
    _define(simd.log, _lanes, one, _log)
    _define(simd.sqrt, _lanes, one, functools.partial(_call, "sqrt"))
    _define(simd.total, types.float32, one, lambda b, x: _fold(b, x, ir.IRBuilder.fadd))
    _define(simd.largest, types.float32, one, lambda b, x: _fold(b, x, _maximum))
