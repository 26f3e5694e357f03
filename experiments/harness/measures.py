"""What users read off a series: contrast, region curves and kinetic parameters.

A scan's settings name the regions. One that has no voxel on a small grid is left out.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from experiments.harness.cells import Cell
from experiments.harness.scans import Scan
from experiments.harness.store import Record
from torchrecon import kinetics, metrics


def contrast(cell: Cell, realisation: int) -> Record:
    """Return the share of each region's true contrast that the later half of the scan shows."""
    scan, study = cell.scan, cell.scan.expected()
    ends = study.frame_start + study.frame_duration
    seconds = (study.frame_duration * (ends > ends[-1] / 2)).float()
    image, truth = (
        torch.tensordot(seconds, each, dims=1)
        for each in (cell.run(realisation)["image"], study.truth)
    )
    around = scan.region(scan.settings["contrast"]["against"])
    return {
        f"{name} contrast %": 100 * metrics.contrast_recovery(image, truth, mask, around)
        for name, mask in _masks(scan, scan.settings["contrast"]["of"]).items()
    }


def curve_bias(cell: Cell, realisations: Iterable[int]) -> Record:
    """Return the bias of each region's curve, and their mean noise, over the true curve's norm.

    The mean of a few realisations is still noisy, so that variance is taken off the squared bias.
    """
    masks = _masks(cell.scan, cell.scan.settings["regions"])
    curves = torch.stack([_curves(cell.run(n)["image"], masks) for n in realisations])
    truth = _curves(cell.scan.expected().truth, masks)
    variance = metrics.ensemble_deviation(curves).square().sum(0)
    squares = metrics.ensemble_bias(curves, truth).square().sum(0) - variance / len(curves)
    bias, noise = (100 * x.clamp_min(0).sqrt() / truth.norm(dim=0) for x in (squares, variance))
    return (
        {"scan": cell.scan.name, "method": cell.label}
        | {f"{name} bias %": float(each) for name, each in zip(masks, bias, strict=True)}
        | {"noise %": float(noise.mean())}
    )


def kinetic_bias(cell: Cell, realisation: int) -> Record:
    """Return the signed error of each region's Ki or VT, and the relative L2 error of its voxels.

    The reference is the same fit of the true series, so the model's own bias does not count.
    """
    scan, study = cell.scan, cell.scan.expected()
    masks, options = _masks(scan, scan.settings["regions"]), dict(scan.settings["kinetics"])
    model, inside = options.pop("model"), sum(masks.values()) > 0
    name = "Ki" if model == "patlak" else "VT"
    blood = kinetics.InputFunction.from_study(study)
    frames = kinetics.Frames(study.frame_start, study.frame_duration)

    def fitted(series: Tensor) -> tuple[Tensor, ...]:
        both = _curves(series, masks), series[:, inside]
        return tuple(kinetics.fit(model, x, blood, frames, **options)[name] for x in both)

    (regions, voxels), (true_regions, true_voxels) = map(
        fitted, (cell.run(realisation)["image"], study.truth)
    )
    errors = zip(masks, 100 * (regions / true_regions - 1), strict=True)
    in_voxels = 100 * (voxels.nan_to_num(0) - true_voxels).norm() / true_voxels.norm()
    return {f"{region} {name} bias %": x for region, x in errors} | {
        f"voxel {name} error %": in_voxels
    }


def _masks(scan: Scan, names: Iterable[str]) -> dict[str, Tensor]:
    return {name: mask for name in names if (mask := scan.region(name)).any()}


def _curves(series: Tensor, masks: dict[str, Tensor]) -> Tensor:
    """Return `(frames, regions)`."""
    return torch.stack([series[:, mask].mean(1) for mask in masks.values()], 1)
