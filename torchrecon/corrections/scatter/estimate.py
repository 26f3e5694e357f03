"""A 3D PET scan's scatter: simulated, scaled to the data, and repeated until it settles."""

from dataclasses import replace

import torch
from torch import Tensor

from torchrecon.corrections.scatter.activity import Activity, along
from torchrecon.corrections.scatter.body import TISSUE, Body
from torchrecon.corrections.scatter.compton import EnergyWindow
from torchrecon.corrections.scatter.samples import Sample, sample_of
from torchrecon.corrections.scatter.scaling import Tails
from torchrecon.corrections.scatter.simulation import SingleScatter
from torchrecon.corrections.scatter.table import ScatterTable
from torchrecon.errors import InputError
from torchrecon.kernels.modes import build_constant
from torchrecon.physics.kinds.scanner import ScannerScan
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.study import Study
from torchrecon.progress import tracked

# It has settled once a round moves less than this share of the scan's counts.
_SETTLED, _MOST_ROUNDS = 0.01, 6
_MOST_FRACTION, _MOST_MEAN = 0.85, 2.0
# Tails with less than this share of the scatter say little about its scale.
_SHORT_TAILS = 0.02
_USUAL_SCALES = 0.6, 1.6


def estimate_scatter(study: Study) -> Study:
    """Return a 3D PET study with its scatter, from its `mu_map` and its own counts.

    Single scatter is simulated from a coarse image, with time of flight where the scan has it.
    Multiple scatter is added as a broader copy. Each frame is scaled to its counts on the lines
    that miss the body, and the image is corrected and simulated again until the scatter settles.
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
    body = Body(scan.geometry.grid, study.mu_map.cpu(), crystals)
    timing = study.tof_resolution if sample.tof_resolution else None
    simulate = SingleScatter(
        body.whole_grid, body.whole_mu, crystals, EnergyWindow(**energies), timing
    )
    activity = Activity(sample, body.grid, body.mu)
    table, before = None, torch.zeros_like(sample.randoms)
    for _ in tracked(range(_MOST_ROUNDS), "Scatter"):
        activity.update(table)
        table, counts = _simulated(simulate, body, activity, sample)
        tails = _tails(body, activity, sample, counts)
        scales = tails.scales().minimum(safe_ratio(_MOST_FRACTION * activity.trues, counts.sum(1)))
        by_frame = scales.float()[:, None]
        table, counts = replace(table, weights=table.weights * by_frame), counts * by_frame
        moved, before = (counts - before).abs().sum(), counts
        if moved <= _SETTLED * activity.trues.sum():
            break
    assert table is not None
    summary = _summary(before.sum(1).double(), activity.trues, tails)
    return replace(table, scales=scales.float(), summary=" ".join([summary, *assumed]))


def _simulated(
    simulate: SingleScatter, body: Body, activity: Activity, sample: Sample
) -> tuple[ScatterTable, Tensor]:
    """Return the scatter that physics alone gives, and its counts on the sample's lines."""

    def counts_of(table: ScatterTable) -> Tensor:
        values = [table.at_lines(frame, *sample.ends, None) for frame in range(table.frames)]
        return sample.efficiency * torch.stack(values)

    images, weights = activity.shapes()
    single = simulate(body.continued(images, activity.seen))
    # If scatterings come by chance, with `mean` single ones to a true count, then there are
    # `exp(mean) - 1` scattered counts in all.
    pooled = safe_ratio(activity.trues, activity.trues.sum()).float() @ weights
    again = replace(single, shapes=simulate.scattered_again(single.shapes))
    mean, twice = (counts_of(replace(each, weights=pooled[None])).sum() for each in (single, again))
    multiple = safe_ratio(mean.clamp_max(_MOST_MEAN).expm1() - mean.clamp_max(_MOST_MEAN), twice)
    table = replace(single, shapes=single.shapes + multiple * again.shapes, weights=weights)
    counts = counts_of(table)
    # So far each frame has had one true count. Trues and scatter share its counts.
    trues = activity.trues / (
        weights @ (images * activity.sensitivity).sum((1, 2, 3)) + counts.sum(1)
    )
    trues = trues.nan_to_num(0, 0, 0).clamp_min(0)
    weights = weights * safe_ratio(trues, sample.exposure).float()[:, None]
    return replace(table, weights=weights), counts * trues.float()[:, None]


def _tails(body: Body, activity: Activity, sample: Sample, counts: Tensor) -> Tails:
    grid, mask = body.outline(activity.pooled(), activity.seen)
    outside = along(grid, sample.ends)(mask) == 0
    weight = torch.tensor([each.weight for each in sample.frames]).double()
    prompts = torch.stack([(along(grid, each.ends)(mask) == 0).sum() for each in sample.frames])
    randoms, simulated = ((each @ outside.float()).double() for each in (sample.randoms, counts))
    share = float(safe_ratio(simulated.sum(), counts.sum()))
    return Tails(weight * prompts, weight, randoms * (sample.exposure > 0), simulated, share)


def _summary(scatter: Tensor, trues: Tensor, tails: Tails) -> str:
    fraction = float(safe_ratio(scatter.sum(), trues.sum()))
    summary = f"Scatter was simulated: it is {fraction:.1%} of the trues and scatter together."
    if tails.share < _SHORT_TAILS:
        return f"{summary} Few lines miss the body, so its scale rests mostly on the simulation."
    low, high = _USUAL_SCALES
    margin = 3 * float(
        safe_ratio(((tails.weight * tails.prompts).sum() + 1).sqrt(), tails.simulated.sum())
    )
    if low - margin <= tails.measured <= high + margin:
        return summary
    causes = "energy_range and the randoms"
    if tails.measured > high:
        causes += ", and that mu_map covers the body and lies on it"
    return (
        f"{summary} The lines that miss the body hold {max(tails.measured, 0):.2f} times the "
        f"simulated scatter. Check {causes}."
    )
