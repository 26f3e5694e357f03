"""`kernels.sheets` in Triton: a program walks one sheet, with a thread for each plane."""

import math

import triton
import triton.language as tl
from torch import Tensor

from torchrecon.kernels.gpu.triton_common import (
    add,
    add_between,
    clamp,
    launch,
    put_away,
    read_between,
    tap,
)
from torchrecon.kernels.sheets import Sheets, back_project_by, project_by

_BLOCK = 128


def project(images: Tensor, sheets: Sheets) -> Tensor:
    return project_by(_launch, images, sheets)


def back_project(values: Tensor, sheets: Sheets) -> Tensor:
    return back_project_by(_launch, values, sheets)


def _launch(columns: Tensor, knots: Tensor, sheets: Sheets, back: bool) -> None:
    programs = len(sheets.rays) * math.ceil(len(sheets.planes) / _BLOCK)
    sizes = len(sheets.planes), len(sheets.levels), len(sheets.response), sheets.rows, sheets.cols
    arguments = columns, knots, sheets.rays, sheets.planes, *sizes, float(sheets.knot_spacing)
    launch(_trace, programs, *arguments, BACK=back, BLOCK=_BLOCK)


@triton.jit
def _trace(
    columns,
    knots,
    rays,
    planes,
    plane_count,
    levels,
    knot_count,
    rows,
    cols,
    knot_spacing,
    BACK: tl.constexpr,
    BLOCK: tl.constexpr,
):
    blocks = tl.cdiv(plane_count, BLOCK)
    sheet = (tl.program_id(0) // blocks).to(tl.int64)
    plane = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    exists, ray = plane < plane_count, rays + 6 * sheet
    along_y, start, drift = tl.load(ray) > 0, tl.load(ray + 1), tl.load(ray + 2)
    share_start, share_step, chord = tl.load(ray + 3), tl.load(ray + 4), tl.load(ray + 5)
    middle = tl.load(planes + 3 * plane, exists, 0)
    rise = tl.load(planes + 3 * plane + 1, exists, 0)
    rise_mm = tl.load(planes + 3 * plane + 2, exists, 0)
    length = tl.sqrt(chord * chord + rise_mm * rise_mm)
    mm = tl.where(exists, length * tl.abs(share_step), 0)
    steps, width = tl.where(along_y, rows, cols), tl.where(along_y, cols, rows)
    ahead, aside = tl.where(along_y, cols, 1), tl.where(along_y, 1, cols)

    own = knots + sheet * knot_count * plane_count + plane
    held, lower, upper = tl.zeros_like(plane), tl.zeros_like(mm), tl.zeros_like(mm)
    step = 0
    while step < steps:
        across, share = start + drift * step, share_start + share_step * step
        if (across > -1) & (across < width):
            knot = clamp(share * length / knot_spacing + (knot_count - 1) * 0.5, 0, knot_count - 1)
            value = tl.zeros_like(mm)
            if BACK:
                value = read_between(own, plane_count, knot_count, knot, exists)
            for side in tl.static_range(4):
                cell, in_cell = tap(across, width, side // 2)
                level, in_level = tap(middle + rise * share, levels, side % 2)
                place = columns + (step * ahead + cell * aside).to(tl.int64) * levels + level
                weight = mm * in_cell * in_level
                if BACK:
                    add(place, weight * value, weight > 0)
                else:
                    value += weight * tl.load(place, weight > 0, 0)
            if not BACK:
                held, lower, upper = add_between(
                    own, plane_count, knot_count, knot, exists, value, held, lower, upper
                )
        step += 1
    if not BACK:
        put_away(own, plane_count, knot_count, exists, held, lower, upper)
