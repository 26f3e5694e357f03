"""Sixteen numbers that compiled code treats as one, so that it keeps them in vector registers.

numba leaves vectorisation to the compiler, which gives up on the short, nested loops of small
transforms. With this type a kernel reads as scalar code and works on 16 problems at once. LLVM
splits the vectors to fit the processor. Everything here is callable from kernels only.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import models, overload, register_jitable, register_model

LANES = 16

_INT32 = ir.IntType(32)
_FUSED = ("contract",)

# Callers leave out an intrinsic's first argument, which numba's own annotations do not say.
intrinsic: Callable[[Any], Any] = extending.intrinsic


class _Lanes(types.Type):
    def __init__(self, dtype: types.Type, count: int = LANES) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _broadcast(builder: Any, scalar: Any, count: int = LANES) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, count), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, count), None))


def _vectors(context: Any, builder: Any, values: Any, kinds: Any, lanes: _Lanes) -> list[Any]:
    """Return the values as vectors: a scalar is cast and copied to every lane."""
    return [
        value
        if isinstance(kind, _Lanes)
        else _broadcast(builder, context.cast(builder, value, kind, lanes.dtype), lanes.count)
        for value, kind in zip(values, kinds, strict=True)
    ]


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _suffix(dtype: Any) -> str:
    return f"v{LANES}f{dtype.bitwidth}"


def _address(context: Any, builder: Any, signature: Any, values: Any, count: int = LANES) -> Any:
    array = signature.args[0]
    data = context.make_array(array)(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    vector = context.get_value_type(_Lanes(array.dtype, count))
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Return the 16 elements that lie `start` elements into an array's memory."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_address(context, builder, signature, values), align=4, typ=vector)

    return _Lanes(array.dtype)(array, start), emit


@intrinsic
def store(_: Any, array: Any, start: Any, lanes: Any) -> Any:
    """Write the lanes from `start` elements into an array's memory on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = _address(context, builder, signature, values, lanes.count)
        builder.store(values[2], place, align=4)

    return types.void(array, start, lanes), emit


@intrinsic
def filled(_: Any, array: Any, value: Any) -> Any:
    """Return `value` in every lane, in the dtype of `array`."""
    lanes = _Lanes(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _vectors(context, builder, values[1:], signature.args[1:], lanes)[0]

    return lanes(array, value), emit


@intrinsic
def sqrt(_: Any, lanes: Any) -> Any:
    """Return the square root of each lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.sqrt.{_suffix(lanes.dtype)}", values[0].type, list(values))

    return lanes(lanes), emit


@intrinsic
def if_greater(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return `then if left > right else otherwise`, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, yes, no = _vectors(context, builder, values, signature.args, left)
        return builder.select(builder.fcmp_ordered(">", a, b), yes, no)

    return left(left, right, then, otherwise), emit


@intrinsic
def any_greater(_: Any, left: Any, right: Any) -> Any:
    """Tell whether `left > right` in any lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = _vectors(context, builder, values, signature.args, left)
        bits = builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(left, right), emit


@intrinsic
def transform_line(_: Any, work: Any, start: Any, stride: Any, matrix: Any, size: Any) -> Any:
    """Multiply `len(size)` vectors of `work`, `stride` elements apart, by a square matrix.

    `size` is any tuple of that length. Its length is known when compiling, so the product is
    written out in full and stays in registers.
    """
    count, lanes = len(size), _Lanes(work.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = context.get_value_type(lanes)
        entries = context.make_array(matrix)(context, builder, values[3]).data
        offsets = (builder.mul(values[2], values[2].type(k)) for k in range(count))
        places = [
            _address(context, builder, signature, [values[0], builder.add(values[1], offset)])
            for offset in offsets
        ]
        line = [builder.load(place, align=4, typ=vector) for place in places]
        totals = []
        for row in range(count):
            pointers = (builder.gep(entries, [_INT32(row * count + k)]) for k in range(count))
            factors = (_broadcast(builder, builder.load(pointer)) for pointer in pointers)
            terms = (builder.fmul(*pair, flags=_FUSED) for pair in zip(factors, line, strict=True))
            totals.append(reduce(partial(builder.fadd, flags=_FUSED), terms))
        for total, place in zip(totals, places, strict=True):
            builder.store(total, place, align=4)

    return types.void(work, types.intp, types.intp, matrix, size), emit


def _define_arithmetic(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def compute(_: Any, left: Any, right: Any) -> Any:
        lanes = left if isinstance(left, _Lanes) else right

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            a, b = _vectors(context, builder, values, signature.args, lanes)
            return getattr(builder, instruction)(a, b, flags=_FUSED)

        return lanes(left, right), emit

    def implementation(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        if isinstance(left, _Lanes) or isinstance(right, _Lanes):
            return lambda left, right: compute(left, right)
        return None

    for python_operator in operators:
        overload(python_operator)(implementation)


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul, operator.imul)
_define_arithmetic("fdiv", operator.truediv, operator.itruediv)


@register_jitable
def scratch(like: np.ndarray, vectors: int) -> np.ndarray:
    """Return room for that many vectors in the dtype of `like`, starting on a cache line."""
    room = np.zeros((vectors + 1) * LANES, like.dtype)
    start = (-np.int64(room.ctypes.data) % 64) // room.itemsize
    return room[start : start + vectors * LANES]


@register_jitable
def magnitude(lanes: Any) -> Any:
    """Return the absolute value of each lane."""
    return if_greater(lanes, 0, lanes, 0 - lanes)


@register_jitable
def maximum(left: Any, right: Any) -> Any:
    """Return the larger of the two in each lane."""
    return if_greater(left, right, left, right)


@register_jitable
def minimum(left: Any, right: Any) -> Any:
    """Return the smaller of the two in each lane."""
    return if_greater(left, right, right, left)
