"""A reference region in place of the blood, for the direct methods."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchrecon.errors import InputError, check_count, check_positive
from torchrecon.kernels.devices import moved_like
from torchrecon.kernels.modes import build_constant
from torchrecon.kinetics.choices import fitted_washout
from torchrecon.kinetics.dictionary import ReferenceDictionary
from torchrecon.kinetics.reference import Reference
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.study import Study
from torchrecon.solvers.classical.em import OSEM
from torchrecon.solvers.kinetic.blood import frames_to_fit

_POOLED = 4  # pixels along each side of the squares that k2' is fitted to
_WITHOUT = {
    "decay": "The scan is not corrected for decay, which then looks like washout and biases BPnd. "
    "Give study.half_life.",
    "attenuation": "The scan is not corrected for attenuation, so BPnd and R1 depend on the depth.",
}


class ReferenceRegion:
    """The voxels of a scan that have these `labels`, and their k2' in 1/min if it is known."""

    def __init__(self, labels: int | Sequence[int], k2prime: float | None) -> None:
        listed = (
            labels if isinstance(labels, Sequence) and not isinstance(labels, str) else [labels]
        )
        self.labels = tuple(check_count("reference, a label of study.labels,", x) for x in listed)
        self.k2prime = None if k2prime is None else check_positive("k2prime", k2prime)

    def mask(self, study: Study) -> Tensor:
        if study.labels is None:
            raise InputError(
                "reference= is a label of the scan's region map, and it has none. Give "
                "study.labels=FILE; for a mask, the label is 1."
            )
        inside = [study.labels == label for label in self.labels]
        if not inside or not all(each.any() for each in inside):
            present = ", ".join(str(each) for each in study.labels.unique().tolist()[:40] if each)
            raise InputError(
                f"The reference region is missing: reference={list(self.labels)}, but the scan's "
                f"labels are {present}."
            )
        return torch.stack(inside).any(0)

    def dictionary(
        self, study: Study, size: int, slowest: float | None, fastest: float
    ) -> ReferenceDictionary:
        """Return the atoms of the region's curve in a plain OSEM image, which no penalty biases."""
        frames, inside = frames_to_fit(study, "Direct estimation"), self.mask(study)

        def build() -> ReferenceDictionary:
            image = OSEM()(study).image
            reference = Reference(image[:, inside].mean(1), frames)
            k2prime = self.k2prime
            if k2prime is None:
                squares = avg_pool2d(image, _POOLED, ceil_mode=True).flatten(1).T
                curves, weights = moved_like(squares, frames.start), frames.duration
                k2prime = float(fitted_washout(reference, curves, weights / weights.mean()).rate)
            return ReferenceDictionary(reference, k2prime, size, slowest, fastest)

        return build_constant(build)

    def relative(self, maps: dict[str, Tensor], study: Study) -> dict[str, Tensor]:
        """Return the maps with the region's own R1 and DVR at 1, whatever smoothing did to it."""
        inside = self.mask(study)
        ratios = {name: safe_ratio(maps[name], maps[name][inside].mean()) for name in ("R1", "DVR")}
        return {"BPnd": ratios["DVR"] - 1, **maps, **ratios}

    def notices(self, study: Study, k2prime: float) -> tuple[str, ...]:
        found = [text for name, text in _WITHOUT.items() if study.applied[name] == "not applied"]
        if self.k2prime is None:
            found.append(
                f"k2' is {k2prime:.4g} /min: the median that SRTM finds where an OSEM image binds "
                "most. Give another with method.k2prime."
            )
        return tuple(found)
