"""A 3D PET scan's scatter: simulated, scaled to the data, and repeated until it settles."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrecon.corrections.scatter.activity import Activity
from torchrecon.corrections.scatter.body import TISSUE, Body, bodies_of
from torchrecon.corrections.scatter.compton import EnergyWindow
from torchrecon.corrections.scatter.samples import Sample, sample_of
from torchrecon.corrections.scatter.simulation import SingleScatter
from torchrecon.corrections.scatter.table import ScatterTable
from torchrecon.corrections.scatter.tails import Outside, Tails
from torchrecon.errors import InputError
from torchrecon.kernels.modes import build_constant
from torchrecon.physics.kinds.scanner import ScannerScan
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.study import Study
from torchrecon.progress import tracked

# It has settled once a round moves less than this share of the scan's counts.
_SETTLED, _MOST_ROUNDS = 0.01, 6
_MOST_FRACTION = 0.85
# A scan of few counts could not tell more scatter points from fewer.
_POINTS, _COUNTS_A_POINT = (300, 1500), 300
# Tails with less than this share of the scatter say little about its scale.
_SHORT_TAILS = 0.02
_USUAL_SCALES = 0.6, 1.6
# The chi-square by which the tails must speak against the likelier length of the body.
_EVIDENCE = 4.0


class _Trial(NamedTuple):
    """The scatter that physics alone gives, and its `counts` on the sample's lines."""

    simulation: SingleScatter
    table: ScatterTable
    counts: Tensor
    tails: Tails


class _Settled(NamedTuple):
    """The scatter of some frames, its total, and that of their trues and scatter together."""

    table: ScatterTable
    counts: Tensor
    net_counts: Tensor
    doubts: list[str]


def estimate_scatter(study: Study) -> Study:
    """Return a 3D PET study with its scatter, from its `mu_map` and its own counts.

    Single scatter is simulated from a coarse image, with time of flight where the scan has it.
    Multiple scatter is added as a broader copy. Each frame is scaled to its counts on the lines
    that miss the body, and the image is corrected and simulated again until the scatter settles.
    If the head moved, that is done for each place where it lay, with the map moved there.
    The result is the field `scatter`, and a notice gives the scatter fraction.
    """
    if reason := obstacle(study):
        raise InputError(f"Scatter cannot be estimated: {reason}")
    bare = study if study.scatter is None else study.replace(scatter=None)
    return study.replace(scatter=build_constant(lambda: _estimate(bare)))


def obstacle(study: Study) -> str | None:
    """Return why a study's scatter cannot be simulated, if it cannot."""
    if not isinstance(study.parts, ScannerScan):
        return "that needs 3D PET. For SPECT, use with_window_scatter."
    if study.mu_map is None:
        return "that needs study.mu_map or study.ct."
    if not (study.mu_map > TISSUE).any():
        return "mu_map holds no tissue. It must be in 1/mm."
    if study.precorrected:
        return "that needs the raw prompts, and these data are precorrected."
    if study.background.any():
        return "the scan's background takes its place."
    return None


def _estimate(study: Study) -> ScatterTable:
    scan = study.parts
    assert isinstance(scan, ScannerScan) and study.mu_map is not None
    detectors, (energies, assumed) = scan.geometry.detectors, scan.energies()
    crystals, sample = detectors.positions[detectors.live], sample_of(study)
    places = bodies_of(scan.grid, study.mu_map.cpu(), crystals, scan.stays, len(sample.frames))
    physics = EnergyWindow(**energies), study.tof_resolution if sample.tof_resolution else None
    across = None if len(places) == 1 else max(body.reach for _, body in places)

    def simulation(body: Body, points: int) -> SingleScatter:
        return SingleScatter(body, crystals, *physics, points, across)

    found = [
        _settle(sample.of_frames(frames), body, crystals, simulation, len(places))
        for frames, body in places
    ]
    fraction = float(safe_ratio(*torch.tensor([each[1:3] for each in found]).sum(0)))
    first = f"Scatter was simulated: it is {fraction:.1%} of the trues and scatter together."
    doubts = dict.fromkeys(sentence for each in found for sentence in each.doubts)
    table = ScatterTable.joined([each.table for each in found], [frames for frames, _ in places])
    return replace(table, summary=" ".join([first, *doubts, *assumed]))


def _settle(
    sample: Sample,
    body: Body,
    crystals: Tensor,
    simulation: Callable[[Body, int], SingleScatter],
    places: int,
) -> _Settled:
    """Return the scatter of the frames in one of several `places`, which share a table's room."""
    activity = Activity(sample, body.grid, body.mu)
    points = int((activity.net_counts.sum() / _COUNTS_A_POINT).clamp(*_POINTS))
    simulations = [simulation(each, points) for each in body.lengths(crystals)]
    table, before = None, torch.zeros_like(sample.randoms)
    for _ in tracked(range(_MOST_ROUNDS), "Scatter"):
        activity.update(table)
        outside = Outside(sample, *body.outline(activity.pooled(), activity.seen))
        trial, *others = (_trial(each, activity, sample, outside, places) for each in simulations)
        if others and others[0].tails.misfit() + _EVIDENCE < trial.tails.misfit():
            trial = others[0]
        simulations = [trial.simulation]
        most = safe_ratio(_MOST_FRACTION * activity.net_counts, trial.counts.sum(1))
        scales = trial.tails.scales().minimum(most).float()
        table = replace(trial.table, weights=trial.table.weights * scales[:, None], scales=scales)
        counts = trial.counts * scales[:, None]
        moved, before = (counts - before).abs().sum(), counts
        if moved <= _SETTLED * activity.net_counts.sum():
            break
    assert table is not None
    sentences = []
    if trial.simulation.body is not body:
        sentences.append("The body is taken to go on beyond the image, as it is at the end.")
    if moved > _SETTLED * activity.net_counts.sum():
        sentences.append(f"It had not settled after {_MOST_ROUNDS} rounds.")
    totals = before.sum(), activity.net_counts.sum()
    return _Settled(table, *totals, [*sentences, *_doubts(trial.tails)])


def _trial(
    simulate: SingleScatter, activity: Activity, sample: Sample, outside: Outside, places: int
) -> _Trial:
    images, weights = activity.shapes(max(simulate.most_images // places, 1))
    table = simulate.with_double(simulate(simulate.body.filled(images, activity.seen)))
    table = replace(table, weights=weights)
    first, second = sample.ends
    values = [table.at_lines(frame, first, second, None) for frame in range(table.frames)]
    counts = sample.efficiency * torch.stack(values)
    # The images give only the shape. Their trues and their scatter make up a frame's counts.
    trues = weights @ (images * activity.sensitivity).sum((1, 2, 3))
    level = safe_ratio(activity.net_counts, trues + counts.sum(1))
    weights = weights * safe_ratio(level, sample.exposure).float()[:, None]
    counts *= level[:, None]
    return _Trial(simulate, replace(table, weights=weights), counts, outside.tails(counts))


def _doubts(tails: Tails) -> list[str]:
    if tails.share < _SHORT_TAILS:
        return ["Few lines miss the body, so its scale rests mostly on the simulation."]
    (low, high), margin = _USUAL_SCALES, 3 * tails.error
    if low - margin <= tails.measured <= high + margin:
        return []
    found = f"The lines that miss the body hold {tails.measured:.2f} times the simulated scatter."
    of_map = ", and that mu_map covers the body and lies on it" * (tails.measured > high)
    return [f"{found} Check energy_range and the randoms{of_map}."]
