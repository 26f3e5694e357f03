"""Vector instructions for bilinear interpolation, callable from kernels only.

A cell is four neighbouring voxels: two pairs, each side by side in memory. Sixteen lanes hold four
cells. Two loads of a pair each are faster than a processor's own gather instruction.
"""

from typing import Any

from llvmlite import ir
from numba.core import types

from torchrecon.kernels.lanes import (
    _FUSED,
    _INT32,
    LANES,
    _broadcast,
    _call,
    _Lanes,
    _suffix,
    intrinsic,
)

CELLS = LANES // 4


def _shuffle(builder: Any, left: Any, right: Any, lanes: Any) -> Any:
    picks = list(lanes)
    return builder.shuffle_vector(
        left, right, ir.Constant(ir.VectorType(_INT32, len(picks)), picks)
    )


def _join(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        width = 2 * parts[0].type.count
        halves = zip(parts[::2], parts[1::2], strict=True)
        parts = [_shuffle(builder, *both, range(width)) for both in halves]
    return parts[0]


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any, to: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), to.as_pointer())


def _pairs(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Yield the addresses of both pairs, for each of four cells."""
    image, offsets, start, stride = values[:4]
    element = context.get_value_type(signature.args[0].dtype)
    pair = ir.VectorType(element, 2)
    rows = [
        _pointer(context, builder, signature.args[0], image, shift, element)
        for shift in (stride.type(0), stride)
    ]
    for cell in range(CELLS):
        index = builder.add(start, start.type(cell))
        place = _pointer(context, builder, signature.args[1], offsets, index, _INT32)
        offset = builder.zext(builder.load(place, typ=_INT32), start.type)
        yield pair, [builder.bitcast(builder.gep(row, [offset]), pair.as_pointer()) for row in rows]


def _load_cell(builder: Any, pair: Any, places: list[Any]) -> Any:
    return _join(builder, [builder.load(place, align=4, typ=pair) for place in places])


@intrinsic
def load_cells(_: Any, image: Any, offsets: Any, start: Any, stride: Any) -> Any:
    """Return the cells at `offsets[start : start + 4]`, whose pairs are `stride` apart."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cells = _pairs(context, builder, signature, values)
        return _join(builder, [_load_cell(builder, *cell) for cell in cells])

    return _Lanes(image.dtype)(image, offsets, types.intp, types.intp), emit


@intrinsic
def add_to_cells(_: Any, image: Any, offsets: Any, start: Any, stride: Any, lanes: Any) -> Any:
    """Add to the same cells, one after another, so that they may overlap."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for cell, (pair, places) in enumerate(_pairs(context, builder, signature, values)):
            added = _shuffle(builder, values[4], values[4], range(4 * cell, 4 * cell + 4))
            sums = builder.fadd(_load_cell(builder, pair, places), added, flags=_FUSED)
            for place, half in zip(places, ((0, 1), (2, 3)), strict=True):
                builder.store(_shuffle(builder, sums, sums, half), place, align=4)

    return types.void(image, offsets, types.intp, types.intp, lanes), emit


@intrinsic
def store_as_cells(_: Any, array: Any, start: Any, corners: Any) -> Any:
    """Write four vectors, one for each corner, as 16 cells from `array[start]` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        whole = _join(builder, [builder.extract_value(values[2], k) for k in range(4)])
        cells = _shuffle(builder, whole, whole, (k % 4 * LANES + k // 4 for k in range(4 * LANES)))
        builder.store(cells, _pointer(context, builder, array, *values[:2], cells.type), align=4)

    return types.void(array, types.intp, corners), emit


@intrinsic
def store_offsets(_: Any, offsets: Any, start: Any, indices: Any, strides: Any) -> Any:
    """Write the sum of three vectors of whole numbers, each times its stride, in 32 bits."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = ir.VectorType(_INT32, LANES)
        total = ir.Constant(vector, None)
        for axis in range(3):
            index = builder.fptosi(builder.extract_value(values[2], axis), vector)
            stride = builder.trunc(builder.extract_value(values[3], axis), _INT32)
            total = builder.add(total, builder.mul(index, _broadcast(builder, stride)))
        builder.store(total, _pointer(context, builder, offsets, *values[:2], vector), align=4)

    return types.void(offsets, types.intp, indices, strides), emit


@intrinsic
def round_down(_: Any, lanes: Any) -> Any:
    """Return the floor of each lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.floor.{_suffix(lanes.dtype)}", values[0].type, list(values))

    return lanes(lanes), emit


@intrinsic
def sum_of_lanes(_: Any, lanes: Any) -> Any:
    """Return the sum of all lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total = values[0]
        while (count := total.type.count) > 1:
            halves = range(count // 2), range(count // 2, count)
            total = builder.fadd(*(_shuffle(builder, total, total, half) for half in halves))
        return builder.extract_element(total, _INT32(0))

    return lanes.dtype(lanes), emit
