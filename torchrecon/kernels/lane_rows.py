"""Vector instructions for rows of other lengths than 16, callable from kernels only.

Such lanes have the arithmetic and the `store` of `lanes.py`. Their number is part of their type,
so a function that takes them is compiled once for each length.
"""

from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import types

from torchrecon.kernels.lane_cells import _pointer, _shuffle
from torchrecon.kernels.lanes import _FUSED, _INT32, LANES, _address, _call, _Lanes, intrinsic

SQUARE = 8

_with_literals: Any = extending.intrinsic(prefer_literal=True)


@_with_literals
def zeros(_: Any, array: Any, count: Any) -> Any:
    """Return `count` lanes of zero in the dtype of `array`. `count` is a constant."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    lanes = _Lanes(array.dtype, count.literal_value)

    def emit(context: Any, *_: Any) -> Any:
        return ir.Constant(context.get_value_type(lanes), None)

    return lanes(array, count), emit


@intrinsic
def load_like(_: Any, array: Any, start: Any, like: Any) -> Any:
    """Return as many elements as `like` has lanes, from `start` elements into an array's memory."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = _address(context, builder, signature, values, like.count)
        return builder.load(place, align=4, typ=context.get_value_type(like))

    return like(array, start, like), emit


@intrinsic
def add_to(_: Any, array: Any, start: Any, lanes: Any) -> Any:
    """Add the lanes to the elements from `start` elements into an array's memory on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = _address(context, builder, signature, values, lanes.count)
        before = builder.load(place, align=4, typ=values[2].type)
        builder.store(builder.fadd(before, values[2], flags=_FUSED), place, align=4)

    return types.void(array, start, lanes), emit


@intrinsic
def store_whole(_: Any, indices: Any, start: Any, lanes: Any) -> Any:
    """Write 16 whole numbers into an array of 32-bit integers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = ir.VectorType(_INT32, LANES)
        place = _pointer(context, builder, indices, values[0], values[1], vector)
        builder.store(builder.fptosi(values[2], vector), place, align=4)

    return types.void(indices, types.intp, lanes), emit


@intrinsic
def transpose_square(
    _: Any, source: Any, start: Any, stride: Any, target: Any, target_start: Any, target_stride: Any
) -> Any:
    """Copy 8 rows of 8 elements, `stride` apart, so that they become the target's columns."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = ir.VectorType(context.get_value_type(source.dtype), SQUARE)

        def places(kind: Any, array: Any, first: Any, step: Any) -> list[Any]:
            starts = (builder.add(first, builder.mul(step, step.type(k))) for k in range(SQUARE))
            return [_pointer(context, builder, kind, array, at, vector) for at in starts]

        rows = [builder.load(place, align=4, typ=vector) for place in places(source, *values[:3])]
        # Each round swaps one bit of the row's number with that bit of the column's.
        for bit in (4, 2, 1):
            for low in (k for k in range(SQUARE) if not k & bit):
                both = rows[low], rows[low + bit]
                picks = [k + (SQUARE - bit if k & bit else 0) for k in range(SQUARE)]
                rows[low] = _shuffle(builder, *both, picks)
                rows[low + bit] = _shuffle(builder, *both, (k + bit for k in picks))
        for row, place in zip(rows, places(target, *values[3:]), strict=True):
            builder.store(row, place, align=4)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), emit


@intrinsic
def prefetch(_: Any, array: Any, start: Any) -> Any:
    """Ask for the cache line of an element, without waiting for it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = _pointer(context, builder, array, values[0], values[1], ir.IntType(8))
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [place, *map(_INT32, (0, 2, 1))])

    return types.void(array, types.intp), emit
