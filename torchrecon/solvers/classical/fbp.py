"""Filtered back-projection."""

import math
from collections.abc import Callable, Mapping
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, max_pool1d, pad

from torchrecon.errors import InputError, check_choice, check_count, check_positive
from torchrecon.geometry.grid import centred_positions
from torchrecon.geometry.ring_scanner import mean_radius
from torchrecon.operators.projectors.camera import cell_response
from torchrecon.operators.projectors.matrix import MatrixProjector
from torchrecon.physics.coincidences.detectors import RingDetectors
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.parts.scanner import ScannerGeometry
from torchrecon.physics.rebinning import rebin_slices, slice_centres
from torchrecon.physics.study import Study
from torchrecon.solvers.base import Solver
from torchrecon.solvers.classical.chang import chang_corrected
from torchrecon.solvers.state import State

# Each window is a function of the frequency over the cut-off.
_WINDOWS: Mapping[str, Callable[[Tensor], Tensor]] = {
    "ramp": torch.ones_like,
    "shepp-logan": lambda f: torch.sinc(f / 2),
    "cosine": lambda f: torch.cos(math.pi / 2 * f),
    "hamming": lambda f: 0.54 + 0.46 * torch.cos(math.pi * f),
    "hann": lambda f: 0.5 + 0.5 * torch.cos(math.pi * f),
}
_VIEWS_AT_ONCE = 16
# Rebinning smears a point 100 mm from the axis by up to 10 mm along it, at this angle.
_STEEPEST_LINE = math.radians(6)
# Shares of the gain below which a bin is dead: of the frame's largest, which a metre of water
# would leave, and of the bins on both sides of a narrow gap.
_DEAD_IN_FRAME, _DEAD_IN_GAP, _WIDEST_GAP = 1e-4, 0.02, 8


class FBP(Solver[State]):
    """Filtered back-projection of `(counts - background) / gain`, in one step.

    Dead bins are filled from their neighbours, and uneven bins and angles are allowed for. SPECT
    with a `mu_map` gets Chang's correction. It models no blur, and its image may be negative.
    3D data are first rebinned to slices, from the lines within 6 degrees of one.

    Args:
        filter: `ramp`, `shepp-logan`, `cosine`, `hamming` or `hann`.
        cutoff: As a share of the Nyquist frequency of the bins or pixels, whichever are coarser.
        chang_iterations: Of Chang's correction, after its first order. Each adds noise.
    """

    accepts_precorrected: ClassVar[bool] = True
    ignores: ClassVar[tuple[str, ...]] = ("resolution",)

    def __init__(
        self, filter: str = "hann", cutoff: float = 1.0, chang_iterations: int = 1
    ) -> None:
        super().__init__(iterations=1)
        self.filter = check_choice("filter", filter, _WINDOWS)
        self.cutoff = check_positive("cutoff", cutoff)
        self.chang_iterations = check_count("chang_iterations", chang_iterations, minimum=0)

    def check(self, study: Study) -> None:
        if not has_parallel_rays(study):
            raise InputError(
                "fbp needs parallel rays, not a pinhole, a system matrix or crystals that form no "
                "rings. Use osem."
            )

    def init(self, study: Study) -> State:
        frames = len(study.frame_start if study.counts is None else study.counts)
        return State(image=study.data.like.new_zeros(frames, *study.grid_shape))

    def step(self, state: State, study: Study) -> State:
        image = filtered_back_projection(study, self.filter, self.cutoff, self.chang_iterations)
        return state.advance(image=image)

    def objective(self, state: State, study: Study) -> Tensor:
        """Half the squared distance of the fitted from the measured counts; in 3D, the deviance."""
        if isinstance(study.geometry, ScannerGeometry):
            return study.model.deviance(state.image.clamp_min(0))
        return (study.binned_model.mean(state.image) - study.binned_model.counts).square().sum() / 2


def has_parallel_rays(study: Study) -> bool:
    """Tell whether the scan's geometry is one that FBP inverts."""
    if isinstance(study.geometry, ScannerGeometry):
        return isinstance(study.geometry.detectors, RingDetectors)
    known = study.pinhole_distance is None and not isinstance(study.system, MatrixProjector)
    return known and len(study.bin_positions) > 1


def filtered_back_projection(
    study: Study, window: str, cutoff: float, chang_iterations: int = 0
) -> Tensor:
    """Return the image, `(frames, [slices,] rows, cols)`."""
    if isinstance(study.geometry, ScannerGeometry):
        return _after_rebinning(study, study.geometry, window, cutoff)
    integrals, live = _line_integrals(study)
    if study.modality == "pet":
        return _invert(integrals, live, study, window, cutoff)

    def invert(projections: Tensor) -> Tensor:
        rows = _invert(projections.transpose(1, 2), live.transpose(1, 2), study, window, cutoff)
        height = study.row_size or study.slice_thickness
        return _onto_slices(rows, centred_positions(rows.shape[1], height), height, study)

    if study.mu_map is None:
        return invert(integrals)
    return chang_corrected(invert, integrals, study, chang_iterations)


def _after_rebinning(study: Study, geometry: ScannerGeometry, window: str, cutoff: float) -> Tensor:
    diameter = 2 * mean_radius(geometry.detectors.positions)
    flat = rebin_slices(study, int(diameter * math.tan(_STEEPEST_LINE) / geometry.pitch[1]))
    x, y, z = geometry.grid.offset
    image = _invert(*_line_integrals(flat), flat, window, cutoff, centre=(x, y))
    return _onto_slices(image, slice_centres(study) - z, flat.slice_thickness, study)


def _line_integrals(study: Study) -> tuple[Tensor, Tensor]:
    """Return the corrected data, and which of their bins measure."""
    model = study.binned_model
    live = _live_bins(model.gain)
    return safe_ratio(model.counts - model.background, model.gain * live), live


def _live_bins(gain: Tensor) -> Tensor:
    """Tell which bins measure. A gap often has a tiny gain in place of 0."""
    largest = gain.amax(tuple(range(1, gain.ndim)), keepdim=True)
    views = gain.detach().reshape(-1, 1, gain.shape[-1])
    window = _WIDEST_GAP + 1, 1, _WIDEST_GAP // 2
    bridged = -max_pool1d(-max_pool1d(views, *window), *window).view(gain.shape)
    return (gain > _DEAD_IN_FRAME * largest) & (gain > _DEAD_IN_GAP * bridged)


def _onto_slices(image: Tensor, rows: Tensor, height: float, study: Study) -> Tensor:
    """Give each slice the mean of the images that it overlaps, or else 0. They lie at `rows`."""
    thickness = study.slice_thickness
    slices = centred_positions(study.grid_shape[0], thickness)
    if height == thickness and torch.equal(rows, slices):
        return image
    overlap = cell_response(rows, height, slices, thickness, sigma=rows.new_zeros(1))
    shares = safe_ratio(overlap, overlap.sum(1, keepdim=True))
    return torch.einsum("sr,fryx->fsyx", shares.to(image), image)


def _invert(
    sinograms: Tensor,
    live: Tensor,
    study: Study,
    window: str,
    cutoff: float,
    centre: tuple[float, float] = (0.0, 0.0),
) -> Tensor:
    """Return the image of line integrals, `(..., views, bins)`, of which the `live` ones count."""
    views_seen = live.any(-1)

    # An even grid out to the image's corners, and as far again so that the filter cannot wrap.
    positions = study.bin_positions
    spacing = float(positions.diff().abs().median())
    corner = math.hypot(*study.image_shape) * study.pixel_size / 2 + math.hypot(*centre)
    reach = max(corner, float(positions.abs().max()))
    bins = 2 * math.ceil(2 * reach / spacing + 2) + len(positions) % 2
    even = _resample(_fill_dead_bins(sinograms, live), positions, centred_positions(bins, spacing))

    nyquist = 1 / (2 * max(spacing, study.pixel_size))
    response = _frequency_response(bins, spacing, window, cutoff * nyquist).to(even)
    filtered = torch.fft.irfft(torch.fft.rfft(even) * response, n=bins)
    weights = _view_weights(study.angles).to(even) * views_seen
    weights = math.pi * safe_ratio(weights, weights.sum(-1, keepdim=True))
    return _back_project(filtered * weights[..., None], study, spacing, centre)


def _fill_dead_bins(sinograms: Tensor, live: Tensor) -> Tensor:
    """Interpolate each dead bin between the nearest live ones of its view, or 0 past the ends."""
    if live.all():
        return sinograms
    padded, live = pad(sinograms, (1, 1)), pad(live, (1, 1), value=True)
    last = padded.shape[-1] - 1
    place = torch.arange(last + 1, device=live.device)
    before = (place * live).cummax(-1).values
    after = last - (place * live.flip(-1)).cummax(-1).values.flip(-1)
    share = safe_ratio((place - before).to(padded), (after - before).to(padded))
    return torch.lerp(padded.gather(-1, before), padded.gather(-1, after), share)[..., 1:-1]


def _resample(sinograms: Tensor, positions: Tensor, targets: Tensor) -> Tensor:
    """Interpolate the last axis linearly, falling to 0 one bin beyond each end."""
    if positions[0] > positions[-1]:
        sinograms, positions = sinograms.flip(-1), positions.flip(0)
    first, last = 2 * positions[:1] - positions[1:2], 2 * positions[-1:] - positions[-2:-1]
    padded, positions = pad(sinograms, (1, 1)), torch.cat([first, positions, last])
    right = torch.searchsorted(positions, targets).clamp(1, len(positions) - 1)
    share = (targets - positions[right - 1]) / (positions[right] - positions[right - 1])
    return torch.lerp(padded[..., right - 1], padded[..., right], share.clamp(0, 1).to(padded))


def _frequency_response(bins: int, spacing: float, window: str, cutoff: float) -> Tensor:
    """The ramp comes from its sampled kernel: sampling `|f|` itself would shift the mean."""
    lag = torch.fft.fftfreq(bins, 1 / bins, dtype=torch.float64).round()
    kernel = torch.where(lag % 2 == 1, -1 / (math.pi * lag) ** 2, 0)
    kernel[0] = 1 / 4
    frequency = torch.fft.rfftfreq(bins, spacing, dtype=torch.float64) / cutoff
    return torch.fft.rfft(kernel).real / spacing * _WINDOWS[window](frequency) * (frequency <= 1)


def _view_weights(angles: Tensor) -> Tensor:
    """Return the part of the half turn that is nearest to each view, shared among repeats."""
    rounded = (angles % math.pi / math.pi * 1e5).round() % 1e5 * math.pi / 1e5
    distinct, which, repeats = rounded.unique(return_inverse=True, return_counts=True)
    gaps = distinct.diff(append=distinct[:1] + math.pi)
    gaps = gaps.clamp_max(5 * gaps.median())  # a missing wedge is not its edges' to stand for
    return ((gaps + gaps.roll(1)) / 2 / repeats)[which]


def _back_project(
    filtered: Tensor, study: Study, spacing: float, centre: tuple[float, float]
) -> Tensor:
    """Sum the views at each pixel's centre, interpolating between bins."""
    *leading, views, bins = filtered.shape
    table = filtered.reshape(-1, views * bins).T.contiguous()
    y, x = (centred_positions(n, study.pixel_size / spacing).to(table) for n in study.image_shape)
    x, y = x + centre[0] / spacing, y + centre[1] / spacing
    image = table.new_zeros(())
    for chunk in torch.arange(views).split(_VIEWS_AT_ONCE):
        angles = study.angles[chunk].to(table)
        place = x[:, None] * angles.cos() - y[:, None, None] * angles.sin() + (bins - 1) / 2
        share = place.flatten(0, 1).frac()
        left = place.flatten(0, 1).long() + bins * chunk.to(table.device)
        index, weights = torch.cat([left, left + 1], 1), torch.cat([1 - share, share], 1)
        image = image + embedding_bag(index, table, per_sample_weights=weights, mode="sum")
    return image.T.reshape(*leading, *study.image_shape)
