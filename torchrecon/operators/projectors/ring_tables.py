"""The tables that turn a sinogram's layout and an image's grid into `Sheets`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon.geometry import SinogramLayout
from torchrecon.geometry.grid import centred_positions
from torchrecon.kernels.lines import MM_PER_PS
from torchrecon.kernels.sheet_runs import WIDTHS
from torchrecon.kernels.sheets import Sheets
from torchrecon.operators.transforms.blur import FWHM_PER_SIGMA

# A line may move along z by this share of a slice to join a run: tables of crystals are rounded.
_SNAP = 0.004
# The relative error that resampling along z may leave in the projection of white noise. OSEM of
# few counts makes half as much again of it.
_LEVEL_ERROR = 0.007
# The time-of-flight Gaussian ends this many sigmas beyond a bin's edge.
_REACH = 4.0


@dataclass
class _Run:
    """Parallel planes that lie whole spacings apart, so that they can share vector instructions."""

    middle: float
    rise: float
    planes: list[int]
    lanes: list[int]


def build_sheets(
    layout: SinogramLayout,
    shape: Sequence[int],
    voxel: Sequence[float],
    corner: Sequence[float],
    tof_resolution: float | None,
) -> Sheets:
    """Return the sheets of all views. Triples are `(z, y, x)`; `corner` is the first voxel's."""
    spacing, runs = _best_runs(layout, voxel[0])
    phases = _phases(spacing / voxel[0], shape[0])
    step = spacing / phases
    # One level lies on the first slice, and the first on or beyond the zero before it.
    before, after = math.ceil(voxel[0] / step - 1e-9), math.ceil(shape[0] * voxel[0] / step - 1e-9)
    first = -before if phases > 1 else 1 - before
    levels = torch.arange(first, after).double() * (step / voxel[0])

    planes = torch.empty(layout.planes, 3, dtype=torch.float64)
    slots = torch.empty(layout.planes, dtype=torch.int64)
    pieces, slot = [], 0
    for run in runs:
        middle, rise = (run.middle - corner[0]) / step - first, [run.rise / step, run.rise]
        lanes = torch.tensor(run.lanes)
        planes[run.planes] = planes.new_tensor([[middle + k * phases, *rise] for k in run.lanes])
        slots[run.planes] = slot + lanes
        lane = 0
        # With one phase, the adjoint spreads each plane over its own lane and the next.
        for width in _widths(run.lanes[-1] + 1 + (phases == 1)):
            pieces.append([middle, *rise, lane, slot + lane, width])
            lane += width
        slot += lane
    table = planes.new_tensor(sorted(pieces, key=lambda piece: (piece[5], abs(piece[2]))))
    rays, timing = _rays(layout, voxel, corner), _time_response(layout, tof_resolution)
    return Sheets(rays, planes, levels, phases, table, slots, *timing, *shape)


def _rays(layout: SinogramLayout, voxel: Sequence[float], corner: Sequence[float]) -> Tensor:
    ends = layout.line_xy.flatten(0, 1).flip(-1)
    middle = (ends.mean(1) - ends.new_tensor(corner[1:])) / ends.new_tensor(voxel[1:])
    run = (ends[:, 1] - ends[:, 0]) / ends.new_tensor(voxel[1:])
    along_y = run[:, :1].abs() > run[:, 1:].abs()
    middle, run = (torch.where(along_y, each, each.flip(1)).T for each in (middle, run))
    share, chord = -middle[0] / run[0], (ends[:, 1] - ends[:, 0]).norm(dim=1)
    across = middle[1] + share * run[1], run[1] / run[0]
    return torch.column_stack([along_y, *across, share, 1 / run[0], chord])


def _best_runs(layout: SinogramLayout, thickness: float) -> tuple[float, list[_Run]]:
    """Return the runs at a spacing of one ring or half of one, whichever is less work."""
    steps = layout.scanner.ring_z.diff()
    usual = steps[(steps / steps.median() - 1).abs() < 0.02] if len(steps) else None
    pitch = thickness if usual is None else float(usual.mean())
    options = [
        (each, _runs(layout.plane_z, each, _SNAP * thickness)) for each in (pitch, pitch / 2)
    ]
    return min(options, key=lambda option: sum(run.lanes[-1] + 8 for run in option[1]))


def _runs(plane_z: Tensor, spacing: float, tolerance: float) -> list[_Run]:
    middles, rises = plane_z.mean(1), plane_z[:, 1] - plane_z[:, 0]
    ordered, order = rises.sort()
    starts = (ordered.diff() > tolerance).nonzero().flatten() + 1
    runs: list[_Run] = []
    for group in order.tensor_split(starts):
        planes, recent = group[middles[group].argsort()], len(runs)
        for plane, middle, rise in zip(
            *(t.tolist() for t in (planes, middles[planes], rises[planes])), strict=True
        ):
            for run in runs[recent:]:
                lane = round((middle - run.middle) / spacing)
                miss = abs(run.middle + lane * spacing - middle) + abs(run.rise - rise) / 2
                if miss <= tolerance and 0 < lane - run.lanes[-1] <= WIDTHS[0]:
                    run.planes.append(plane)
                    run.lanes.append(lane)
                    break
            else:
                runs.append(_Run(middle, rise, [plane], [0]))
    return runs


def _widths(lanes: int) -> list[int]:
    """Return the widths of the pieces that cover a run: the widest, then one for what is left."""
    whole, left = divmod(lanes - 1, WIDTHS[-1])
    return [WIDTHS[-1]] * whole + [min(width for width in WIDTHS if width > left)]


def _phases(spacing: float, slices: int) -> int:
    """Return the fewest levels to a spacing, given in slices, that keep within `_LEVEL_ERROR`.

    Interpolating twice errs only where a slice falls between two levels h slices apart. At a share
    a of the way, the relative mean square error on white noise is `3 h^3 (a (1 - a))^2`.
    """
    phases = math.ceil(spacing - 1e-3)
    while True:
        phases = max(phases, 1)
        share = torch.arange(-1, slices + 1).double() * (phases / spacing) % 1
        if 3 * (spacing / phases) ** 3 * (share * (1 - share)).square().mean() <= _LEVEL_ERROR**2:
            return phases
        phases += 1


def _time_response(layout: SinogramLayout, resolution: float | None) -> tuple[Tensor, float]:
    """Return each time bin's share of a point at each knot, and the knots' spacing in mm."""
    if resolution is None or not layout.tof_bin_width or layout.tof_bins == 1:
        return torch.ones(1, 1, dtype=torch.float64), 1.0
    sigma, width = resolution * MM_PER_PS / FWHM_PER_SIGMA, layout.tof_bin_width * MM_PER_PS
    spacing = sigma / 2
    edges = layout.tof_centres[1:] * MM_PER_PS - width / 2
    knots = centred_positions(2 * math.ceil((edges[-1] + _REACH * sigma) / spacing) + 1, spacing)
    # Interpolating between knots adds spacing^2 / 6 to the variance, so that is taken off here.
    beyond = (edges - knots[:, None]) / math.sqrt(sigma**2 - spacing**2 / 6)
    below = torch.where(beyond.abs() < _REACH, torch.special.ndtr(beyond), beyond > 0)
    none = below.new_zeros(len(knots), 1)
    return below.diff(prepend=none, append=none + 1), spacing
