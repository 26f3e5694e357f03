"""A ring scanner's projection: the torch op, and the work of each of the CPU's threads."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.kernels.compiler import as_array, can_compile, new_array, run_in_threads
from torchrecon.kernels.gpu.catalog import SHEETS
from torchrecon.kernels.lane_rows import SQUARE
from torchrecon.kernels.lanes import LANES
from torchrecon.kernels.sheet_blocks import BLOCK
from torchrecon.kernels.sheet_columns import from_columns, to_columns
from torchrecon.kernels.sheet_runs import GROUP, MARGIN, WIDTHS, Plan, Work
from torchrecon.kernels.sheet_tracing import trace_blocks
from torchrecon.kernels.sheets import (
    Sheets,
    back_project_reference,
    project_reference,
    sinogram_shape,
)
from torchrecon.kernels.torch_op import torch_op

# A tile is to stay in the first-level cache.
_TILE_BYTES = 24_000
# Each thread of the adjoint adds to an image of its own. Together they take no more than this.
_COPIES_BYTES = 2**31


def project(images: Tensor, sheets: Sheets) -> Tensor:
    """Map `(batch, slices, rows, cols)` to `(batch, time bins, planes, sheets)`."""
    return _apply(images, False, *sheets)


def back_project(values: Tensor, sheets: Sheets) -> Tensor:
    """Map `(batch, time bins, planes, sheets)` to `(batch, slices, rows, cols)`."""
    return _apply(values, True, *sheets)


def _empty_result(source: Tensor, adjoint: bool, *tables: Any) -> Tensor:
    batch, sheets = source.shape[0], Sheets(*tables)
    return source.new_empty((batch, *sheets[-3:]) if adjoint else sinogram_shape(batch, sheets))


@torch_op(fake=_empty_result)
def _apply(
    source: Tensor,
    adjoint: bool,
    rays: Tensor,
    planes: Tensor,
    levels: Tensor,
    phases: int,
    pieces: Tensor,
    slots: Tensor,
    response: Tensor,
    knot_spacing: float,
    slices: int,
    rows: int,
    cols: int,
) -> Tensor:
    tables = rays, planes, levels, phases, pieces, slots, response, knot_spacing
    sheets = Sheets(*tables, slices, rows, cols)
    if not can_compile(source):
        return SHEETS.run(back_project_reference if adjoint else project_reference, source, sheets)
    sources = as_array(source)
    tracer = _Tracer(sheets, sources.dtype, adjoint)
    return torch.from_numpy(tracer.back_project(sources) if adjoint else tracer.project(sources))


class _Tracer:
    """The tables of one call, in the form that the kernels take."""

    def __init__(self, sheets: Sheets, dtype: np.dtype, adjoint: bool) -> None:
        self.sheets = sheets
        self.plan = plan = _plan(sheets, dtype, adjoint)
        self.rays = as_array(sheets.rays)
        matrix = as_array(sheets.response if adjoint else sheets.response.T).astype(dtype)
        used = matrix != 0
        self.mixing = matrix, np.stack([used.argmax(1), used.shape[1] - used[:, ::-1].argmax(1)], 1)
        self.plane_of_slot = np.full(plan.slot_count, -1)
        self.plane_of_slot[as_array(sheets.slots)] = np.arange(len(sheets.slots))

        # Where there are several phases, the first is repeated after the last, one place on.
        phases = np.arange(plan.step_stride // plan.row_stride)
        level = (phases[:, None] + plan.phases * np.arange(plan.row_length)).ravel()
        self.levels = np.append(as_array(sheets.levels), -1)[np.minimum(level, len(sheets.levels))]
        self.shape = sheets.rows, _round_up(sheets.cols, SQUARE), len(level)

        # Blocks at the same distance from the axis follow each other, and share much of the image.
        blocks = np.arange(0, len(self.rays), BLOCK)
        _, start, drift, *_ = self.rays[blocks].T
        centre = (sheets.rows + sheets.cols) / 4
        miss = (start + (drift - 1) * centre) / np.hypot(1, drift)
        self.blocks = blocks[np.argsort(miss // BLOCK, kind="stable")]
        self.threads = min(torch.get_num_threads(), len(blocks))
        self.rooms = [_room(sheets, plan, matrix) for _ in range(self.threads)]

    def project(self, images: np.ndarray) -> np.ndarray:
        sinograms = new_array(sinogram_shape(len(images), self.sheets), images)
        columns, occupied = new_array(self.shape, images), np.empty(images.shape[2:], bool)
        for image, sinogram in zip(images, sinograms, strict=True):
            run_in_threads(to_columns, len(columns), image, self.levels, columns, occupied)
            self._trace([columns] * self.threads, occupied, sinogram)
        return sinograms

    def back_project(self, sinograms: np.ndarray) -> np.ndarray:
        images = new_array((len(sinograms), *self.sheets[-3:]), sinograms)
        fitting = max(_COPIES_BYTES // (math.prod(self.shape) * images.itemsize), 2)
        copies = new_array((min(self.threads, fitting), *self.shape), images)
        for image, sinogram in zip(images, sinograms, strict=True):
            self._trace(list(copies), np.ones(image.shape[1:], bool), sinogram)
            run_in_threads(from_columns, self.shape[0], copies, self.levels, image)
        return images

    def _trace(self, columns: list[np.ndarray], occupied: np.ndarray, sinogram: np.ndarray) -> None:
        """Trace all blocks, on one thread for each image in `columns`."""

        def trace(thread: int, _: int) -> None:
            firsts = self.blocks[thread :: len(columns)].copy()
            tables = self.rays, self.plan, self.rooms[thread], self.mixing, self.plane_of_slot
            trace_blocks(firsts, *tables, columns[thread], occupied, sinogram)

        run_in_threads(trace, len(columns))


def _plan(sheets: Sheets, dtype: np.dtype, adjoint: bool) -> Plan:
    slot, width = as_array(sheets.pieces).T[4:]
    rows = sheets.phases + (sheets.phases > 1)
    length = _round_up(math.ceil(len(sheets.levels) / sheets.phases), SQUARE)
    steps = _TILE_BYTES // (rows * (length + LANES) * dtype.itemsize)
    return Plan(
        firsts=tuple(np.searchsorted(width, [*WIDTHS, np.inf]).tolist()),
        slot_count=_round_up(int((slot + width).max()) + 1, WIDTHS[-1]),
        phases=sheets.phases,
        row_length=length,
        row_stride=length + MARGIN,
        step_stride=rows * (length + MARGIN),
        tile_steps=max(steps // LANES, 1) * LANES,
        knots=len(sheets.response),
        knot_spacing=sheets.knot_spacing,
        adjoint=adjoint,
    )


def _room(sheets: Sheets, plan: Plan, like: np.ndarray) -> tuple[Any, ...]:
    """Return one thread's `Work`, and its room for knots, a block, a square of it and its spans."""
    table, steps = as_array(sheets.pieces), plan.tile_steps
    work = Work(
        pieces=(table[:, :5] / [plan.phases, plan.phases, 1, 1, 1]).astype(like.dtype),
        slots=table[:, 4].astype(np.int64),
        tile=new_array((MARGIN + steps * plan.step_stride,), like),
        steps=new_array((3, steps), like),
        knots=np.zeros(steps + 1, np.int32),
        places=new_array((GROUP * steps,), np.empty(0, np.uint32)),
        weights=new_array((GROUP * steps,), like),
        wanted=np.full(len(table), -1),
    )
    work.steps[1] = MARGIN + np.arange(steps) * plan.step_stride
    # The lane below the first slot is touched too.
    sizes = plan.knots, BLOCK * sheets.response.shape[1]
    knots, block = (new_array((LANES + n * plan.slot_count,), like)[LANES:] for n in sizes)
    square, spans = new_array((SQUARE, BLOCK), like), np.empty((BLOCK, 2), np.int64)
    return work, knots, block.reshape(BLOCK, -1), square, spans


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
