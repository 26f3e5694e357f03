"""Joseph's projection into a ring scanner's sinogram: what it computes, in plain torch.

The lines of all planes of one view and bin lie in one vertical sheet through the image. The sheet
is interpolated once, as a column of values at each step along the line. Each plane then takes one
value from each column. docs/scanners.md gives the method and its errors.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from operator import add
from typing import NamedTuple

import torch
from torch import Tensor

from torchrecon.kernels.devices import runs_of

_SAMPLES_AT_ONCE, _KNOTS_AT_ONCE = 2**21, 2**24


class Sheets(NamedTuple):
    """The lines of some views, and the image's sampling along z.

    The image is interpolated along z onto levels, which are evenly spaced, with zeros beyond them.
    A line is sampled at each step: each column of the image, or each row if it runs along y.
    """

    # (sheets, 6): whether it runs along y; the voxel coordinate across it at step 0 and its change
    # a step; the same two of the way from the line's middle, as a share of its length; that length
    # in mm, seen along z.
    rays: Tensor
    planes: Tensor  # (planes, 3): the level at a line's middle; its rise in levels, and in mm
    levels: Tensor  # (levels,): where each lies, in slices
    phases: int  # levels from one plane of a run to the next
    pieces: Tensor  # (pieces, 6), for the CPU: `planes` of its run; its lane there, slot, width
    slots: Tensor  # (planes,), for the CPU: the lane of all the pieces that each plane has
    response: Tensor  # (knots, time bins): each bin's share of a point; (1, 1) without time bins
    knot_spacing: float  # mm along the line. Knots are centred on its middle.
    slices: int
    rows: int
    cols: int


# Adds an image's `(rows * cols, levels)` to `(sheets, knots, planes)`, or with True the reverse.
Tracer = Callable[[Tensor, Tensor, Sheets, bool], None]


def project_reference(images: Tensor, sheets: Sheets) -> Tensor:
    """Map `(batch, slices, rows, cols)` to `(batch, time bins, planes, sheets)`."""
    return project_by(_trace, images, sheets)


def back_project_reference(values: Tensor, sheets: Sheets) -> Tensor:
    """Map `(batch, time bins, planes, sheets)` to `(batch, slices, rows, cols)`."""
    return back_project_by(_trace, values, sheets)


def project_by(trace: Tracer, images: Tensor, sheets: Sheets) -> Tensor:
    """Resample along z, trace some sheets at a time, and turn their knots into time bins."""
    resampling = _resampling(sheets)
    values = images.new_empty(sinogram_shape(len(images), sheets))
    for image, sinogram in zip(images, values, strict=True):
        columns = image.flatten(1).T @ resampling
        for chunk, some in _chunks(sheets):
            knots = images.new_zeros(len(some.rays), len(sheets.response), len(sheets.planes))
            trace(columns, knots, some, False)
            sinogram[..., chunk] = (sheets.response.T @ knots).permute(1, 2, 0)
    return values


def back_project_by(trace: Tracer, values: Tensor, sheets: Sheets) -> Tensor:
    """Return the adjoint of `project_by`."""
    resampling = _resampling(sheets)
    images = values.new_empty(len(values), sheets.slices, sheets.rows, sheets.cols)
    for image, sinogram in zip(images, values, strict=True):
        columns = values.new_zeros(sheets.rows * sheets.cols, resampling.shape[1])
        for chunk, some in _chunks(sheets):
            trace(columns, sheets.response @ sinogram[..., chunk].permute(2, 0, 1), some, True)
        image.copy_((resampling @ columns.T).view_as(image))
    return images


def sinogram_shape(batch: int, sheets: Sheets) -> tuple[int, ...]:
    """Return `(batch, time bins, planes, sheets)`."""
    return batch, sheets.response.shape[1], sheets.planes.shape[0], sheets.rays.shape[0]


def _resampling(sheets: Sheets) -> Tensor:
    """Return the `(slices, levels)` matrix of linear interpolation."""
    slices = torch.arange(sheets.slices, device=sheets.levels.device)
    return (1 - (sheets.levels - slices[:, None]).abs()).clamp_min(0)


def _chunks(sheets: Sheets) -> Iterator[tuple[slice, Sheets]]:
    at_once = _KNOTS_AT_ONCE // (max(sheets.response.shape) * len(sheets.planes))
    for chunk in runs_of(len(sheets.rays), at_once):
        yield chunk, sheets._replace(rays=sheets.rays[chunk])


def _trace(columns: Tensor, knots: Tensor, sheets: Sheets, back: bool) -> None:
    for chunk, across, along, timing in _samples(sheets):
        if back:
            samples = reduce(
                add, (knots[chunk].gather(1, index) * weight for index, weight in timing)
            )
            sheet = samples.new_zeros(*samples.shape[:2], columns.shape[1])
            for index, weight in along:
                sheet.scatter_add_(2, index, samples * weight)
            for index, weight in across:
                columns.index_add_(0, index.flatten(), (sheet * weight).flatten(0, 1))
        else:
            sheet = reduce(add, (columns[index] * weight for index, weight in across))
            samples = reduce(add, (sheet.gather(2, index) * weight for index, weight in along))
            for index, weight in timing:
                knots[chunk].scatter_add_(1, index, samples * weight)


Taps = list[tuple[Tensor, Tensor]]


def _samples(sheets: Sheets) -> Iterator[tuple[slice, Taps, Taps, Taps]]:
    """Yield some sheets at a time, with their taps on image columns, on levels and on knots."""
    steps, knots = max(sheets.rows, sheets.cols), len(sheets.response)
    widest = max(len(sheets.planes), len(sheets.levels))
    step = torch.arange(steps, device=sheets.rays.device)[:, None]
    middle, rise, rise_mm = sheets.planes.T
    for chunk in runs_of(len(sheets.rays), _SAMPLES_AT_ONCE // (max(steps, knots) * widest)):
        axis, start, drift, share_start, share_step, chord = sheets.rays[chunk].T[..., None, None]
        along_y = axis > 0
        inside = step < torch.where(along_y, sheets.rows, sheets.cols)
        across = []
        for index, weight in linear_taps(
            start + drift * step, torch.where(along_y, sheets.cols, sheets.rows)
        ):
            column = torch.where(along_y, step * sheets.cols + index, index * sheets.cols + step)
            across.append(((column * inside)[..., 0], weight * inside))

        share, length = share_start + share_step * step, (chord**2 + rise_mm**2).sqrt()
        along = linear_taps(middle + rise * share, len(sheets.levels))
        mm = (length * share_step.abs()).expand_as(along[0][1])
        if knots == 1:
            timing = [(torch.zeros_like(along[0][0]), mm)]
        else:
            knot = (share * length / sheets.knot_spacing + (knots - 1) / 2).clamp(0, knots - 1)
            timing = [(index, weight * mm) for index, weight in linear_taps(knot, knots)]
        yield chunk, across, along, timing


def linear_taps(position: Tensor, size: int | Tensor) -> Taps:
    """Return both neighbours of a position and their weights, which are 0 outside the range."""
    low = position.floor()
    taps = []
    for index, weight in ((low, 1 + low - position), (low + 1, position - low)):
        inside = (index >= 0) & (index < size)
        taps.append(((index * inside).long(), weight * inside))
    return taps
