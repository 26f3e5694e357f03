"""Vector instructions that read and write an image at scattered places, for kernels only.

A cell of bilinear interpolation is two pairs of voxels, and 16 lanes hold eight pairs. Where the
two lie side by side in memory, one load fetches both.
"""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba.core import types

from torchrecon.kernels.lanes import _FUSED, _INT32, LANES, _broadcast, _call, _Lanes, intrinsic

PAIRS = LANES // 2

# Lane k must hold item ITEMS[k]. In this order, pairing needs no move between a register's halves.
ITEMS = (0, 1, 4, 5, 2, 3, 6, 7, 8, 9, 12, 13, 10, 11, 14, 15)


def _shuffle(builder: Any, left: Any, right: Any, lanes: Any) -> Any:
    picks = list(lanes)
    mask = ir.Constant(ir.VectorType(_INT32, len(picks)), picks)
    return builder.shuffle_vector(left, right, mask)


def _join(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        width = 2 * parts[0].type.count
        halves = zip(parts[::2], parts[1::2], strict=True)
        parts = [_shuffle(builder, *both, range(width)) for both in halves]
    return parts[0]


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any, to: Any = None) -> Any:
    """Return the address of an element, as a pointer to the type `to` if that is given."""
    place = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return place if to is None else builder.bitcast(place, to.as_pointer())


def _load(builder: Any, place: Any, count: int) -> Any:
    vector = ir.VectorType(place.type.pointee, count)
    return builder.load(builder.bitcast(place, vector.as_pointer()), align=4, typ=vector)


def _store(builder: Any, place: Any, vector: Any) -> None:
    builder.store(vector, builder.bitcast(place, vector.type.as_pointer()), align=4)


def _places(context: Any, builder: Any, signature: Any, values: Any, lanes: Any) -> Iterator[Any]:
    """Yield the address `image + shift + offsets[start + lane]` for each of `lanes`."""
    shift, _, start = values[1:4]
    image = _pointer(context, builder, signature.args[0], values[0], shift)
    offsets = _pointer(context, builder, signature.args[2], values[2], start)
    for lane in lanes:
        offset = builder.load(builder.gep(offsets, [_INT32(lane)]))
        yield builder.gep(image, [builder.zext(offset, start.type)])


def _pairs(context: Any, builder: Any, signature: Any, values: Any) -> Iterator[list[Any]]:
    """Yield the address of each of eight pairs, or both addresses where they have a gap."""
    adjacent = signature.args[4] == types.none
    for place in _places(context, builder, signature, values, map(ITEMS.index, range(PAIRS))):
        yield [place] if adjacent else [place, builder.gep(place, [values[4]])]


@intrinsic
def load_pairs(_: Any, image: Any, shift: Any, offsets: Any, start: Any, gap: Any) -> Any:
    """Return eight pairs, at `shift + offsets[start:]` and `gap` further on. None is a gap of 1."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = _pairs(context, builder, signature, values)
        return _join(builder, [_load(builder, at, 2 // len(pair)) for pair in pairs for at in pair])

    return _Lanes(image.dtype)(image, types.intp, offsets, types.intp, gap), emit


@intrinsic
def add_pairs(_: Any, image: Any, shift: Any, offsets: Any, start: Any, gap: Any, add: Any) -> Any:
    """Add to the same pairs. One that repeats the pair before it must add zeros."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pairs = _pairs(context, builder, signature, values)
        for lane in range(0, LANES, 4):
            places = next(pairs) + next(pairs)
            width = 4 // len(places)
            before = _join(builder, [_load(builder, place, width) for place in places])
            added = _shuffle(builder, values[5], values[5], range(lane, lane + 4))
            sums = builder.fadd(before, added, flags=_FUSED)
            for k, place in reversed(list(enumerate(places))):
                _store(
                    builder, place, _shuffle(builder, sums, sums, range(k * width, (k + 1) * width))
                )

    return types.void(image, types.intp, offsets, types.intp, gap, add), emit


@intrinsic
def prefetch(_: Any, image: Any, shift: Any, offsets: Any, start: Any) -> Any:
    """Have the processor fetch 16 places, `shift + offsets[start:]`, without waiting for them."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for place in _places(context, builder, signature, values, range(LANES)):
            byte = builder.bitcast(place, ir.IntType(8).as_pointer())
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), [byte, *map(_INT32, (0, 3, 1))])

    return types.void(image, types.intp, offsets, types.intp), emit


@intrinsic
def store_paired(_: Any, array: Any, start: Any, left: Any, right: Any) -> Any:
    """Write 16 pairs from `array[start]` on, in the order of their items."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        lanes = (ITEMS.index(item) + side for item in range(LANES) for side in (0, LANES))
        place = _pointer(context, builder, signature.args[0], values[0], values[1])
        _store(builder, place, _shuffle(builder, values[2], values[3], lanes))

    return types.void(array, types.intp, left, right), emit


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
        _store(builder, _pointer(context, builder, signature.args[0], values[0], values[1]), total)

    return types.void(offsets, types.intp, indices, strides), emit


@intrinsic
def round_down(_: Any, lanes: Any) -> Any:
    """Return the floor of each lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        name = f"llvm.floor.v{LANES}f{lanes.dtype.bitwidth}"
        return _call(builder, name, values[0].type, list(values))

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
