"""Fully 3D sinograms, with or without time bins."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.geometry.sinogram_layout import SinogramLayout
from torchrecon.operators.projectors.ring import RingProjector
from torchrecon.physics.coincidences.randoms import sums_of_sinogram
from torchrecon.physics.count_fit import (
    CountFit,
    some_bins,
    sum_of_bins,
    total_deviance,
)
from torchrecon.physics.kinds.base import COPIES_OF_BINS, Scan
from torchrecon.physics.kinds.scanner import WORKSPACE, ModelOfViews, ScannerScan
from torchrecon.physics.models.binned import EmissionModel
from torchrecon.physics.models.chunked import ChunkedModel
from torchrecon.physics.models.moved import WarpedModel
from torchrecon.physics.models.scales import dispersion
from torchrecon.physics.models.volume import Footprint
from torchrecon.physics.parts.base import Part
from torchrecon.physics.parts.corrections import Status
from torchrecon.physics.parts.pair_corrections import PairCorrections
from torchrecon.physics.parts.ring_counts import RingCounts
from torchrecon.physics.parts.scanner_data import RingGeometry
from torchrecon.physics.parts.subject import Subject
from torchrecon.physics.parts.timing import FrameTiming

_SAMPLED_VIEWS = 16
# The efficiency and the attenuation, for the whole scan and for its subsets.
_STATIC_COPIES = 4
# Of the series: the sensitivity of each usual subset again, and the moved images.
_MOVED_COPIES = 14


class RingScan(ScannerScan):
    """Each bin sums its pairs of crystals, unless the user's `factors` hold the normalisation."""

    name, cure = "3D PET", "give events or name the scanner"
    parts: ClassVar[Mapping[str, type[Part]]] = {
        "data": RingCounts,
        "geometry": RingGeometry,
        "timing": FrameTiming,
        "corrections": PairCorrections,
        "subject": Subject,
    }

    data: RingCounts

    def __init__(self, given: Mapping[str, Any]) -> None:
        super().__init__(given)
        of_crystals = "efficiency", "normalisation", "crystal_area", "singles", "delayed"
        named = [name for name in of_crystals if given[name] is not None]
        if named and (self.data.layout.bin_size or self.data.precorrected):
            raise InputError(
                f"{named[0]} describes crystals, but the bins of an arc-corrected or precorrected "
                "sinogram are no pairs of crystals. Give the corrections as factors and background."
            )
        self._sums_pairs = not self.data.precorrected and (
            self._factors_of_bins is None or any(name in named for name in of_crystals[:3])
        )
        if self._factors_of_bins is not None and not self._sums_pairs:
            self.corrections.findings.append(
                "factors is taken as the whole normalisation: it must hold the gaps, and the "
                "number of crystal pairs in each bin."
            )

    @staticmethod
    def claims(given: Mapping[str, Any]) -> bool:
        described = given["layout"] is not None or given["scanner"] is not None
        return described and given["modality"] == "pet"

    def has_tables_of(self, other: Scan, changed: Iterable[str]) -> bool:
        same_bins = isinstance(other, RingScan) and other.data.layout is self.data.layout
        return same_bins and super().has_tables_of(other, changed)

    def applied(self) -> dict[str, Status]:
        applied = super().applied()
        if not self.data.precorrected:
            return applied
        missing = (name for name in applied if applied[name] is Status.NOT_APPLIED)
        return applied | {name: Status.UNKNOWN for name in missing if name != "resolution"}

    def model(self) -> ChunkedModel | WarpedModel:
        counts, placings = self.data.counts, self.placings
        model = ChunkedModel(self._model_of, tuple(counts.shape), self._footprint, counts)
        if placings is None:
            return model
        runs, shares = placings.stays.runs, placings.stays.shares
        return WarpedModel(model, [(run, placings.warp(shares[run.start])) for run in runs])

    def binned_model(self) -> EmissionModel:
        return self._model_of(torch.arange(self.data.layout.views))

    def sinogram(self) -> tuple[SinogramLayout, ModelOfViews]:
        return self.data.layout, self._model_of

    def _count_fit(self, model: Any, image: Tensor) -> CountFit:
        if isinstance(model, WarpedModel):
            model, image = model.scanner, model.moved(image)
        # Without scatter, all of the background is randoms, and they need not be expanded again.
        singles = None if self.background.scatter is None else self.background.singles
        fits = model.each_chunk(partial(_fit_of_chunk, image, self.data.size, singles))
        frames, sinograms, backgrounds, bins, deviances, live = zip(*fits, strict=True)
        parts = self._parts_of(*torch.cat(backgrounds, -2))
        return CountFit(
            frames=torch.stack(frames).double().sum(0),
            sinogram=torch.cat(sinograms, 1),
            backgrounds={name: x.sum((1, 2)) for name, x in parts.items() if name != "background"},
            background_sinograms={name: x.sum(0) for name, x in parts.items() if x.any()},
            positions=self.data.layout.bin_positions,
            bins=torch.cat(bins, 1),
            deviance_per_bin=None if self.data.precorrected else sum(deviances) / sum(live),
        )

    def _parts_of(self, whole: Tensor, randoms: Tensor) -> dict[str, Tensor]:
        """Split the background, `(frames, views, bins)`, by its causes."""
        has_randoms = self.background.singles is not None
        if self.background.scatter is None:
            return {"randoms" if has_randoms else "background": whole}
        return ({"randoms": randoms} if has_randoms else {}) | {"scatter": whole - randoms}

    def memory(self, *, binned: bool = False) -> float:
        static: float = _STATIC_COPIES * math.prod(self.data.layout.shape[-3:])
        if self.stays is not None:
            static *= (1 + len(self.stays.runs)) / 2
            static += _MOVED_COPIES * len(self.exposure) * math.prod(self.grid.shape)
        copies = COPIES_OF_BINS if binned else 2
        return self.data.like.element_size() * (copies * self.data.size + static) + WORKSPACE

    @property
    def _footprint(self) -> Footprint:
        layout = self.data.layout
        timing = (self.geometry.tof_resolution, layout.tof_bin_width) if layout.tof_bins else ()
        return Footprint(
            self.response if self.placings is None else self.placings.in_room(), *timing
        )

    @cached_property
    def _model_of(self) -> ModelOfViews:
        model_of = self._binned(self.data.layout, partial(self._of_views, self.data.counts))
        if not self.data.precorrected:
            return model_of
        sample = model_of(torch.arange(min(self.data.layout.views, _SAMPLED_VIEWS)))
        unit = dispersion(sample.counts, sample.gain, sample.background)

        def in_counts(views: Tensor) -> EmissionModel:
            model = model_of(views)
            data = model.counts / unit, model.gain / unit, model.background / unit
            return EmissionModel(model.projector, *data, model.voxel_size)

        return in_counts

    @property
    def _is_precorrected(self) -> bool:
        return self.data.precorrected

    @property
    def _factors_of_bins(self) -> Tensor | None:
        factors = self.corrections.factors
        by_frame = factors.ndim == self.data.counts.ndim and factors.numel() == len(factors)
        return None if by_frame or factors.numel() == 1 else factors

    def _efficiency(self, layout: SinogramLayout, views: Tensor) -> Tensor:
        dtype = self.data.like.dtype
        if not self._sums_pairs:
            return torch.ones((), dtype=dtype)
        if layout.bin_size:
            return layout.ring_pairs[1].bincount().to(dtype).view(-1, 1, 1)
        return super()._efficiency(layout, views)

    def _delayed_sums(self) -> Tensor | None:
        delayed = self.data.delayed
        if delayed is None:
            return None
        return sums_of_sinogram(delayed.cpu(), self.data.layout, self.geometry.recorded)


def _fit_of_chunk(
    image: Tensor, all_bins: int, singles: Tensor | None, chunk: EmissionModel
) -> tuple[Any, ...]:
    data = chunk.counts, chunk.mean(image)
    return (
        torch.stack([each.flatten(1).sum(1).cpu() for each in data]),
        sum_of_bins(*data, view_axis=-2),
        _background_of(chunk, singles),
        some_bins(*data, share=chunk.counts.numel() / all_bins),
        total_deviance(*data),
        int((chunk.gain > 0).sum()),
    )


def _background_of(chunk: EmissionModel, singles: Tensor | None) -> Tensor:
    """Return `(2, frames, views, bins)`: all of it, and the randoms of `singles` in live bins."""
    whole = chunk.background.flatten(1, -3).sum(1).cpu().double()
    if singles is None:
        return torch.stack([whole, torch.zeros_like(whole)])
    projector = chunk.projector
    assert isinstance(projector, RingProjector)
    randoms = projector.layout.sum_of_products(singles, projector.views)
    live = (chunk.gain > 0).reshape(len(randoms), -1, *randoms.shape[1:]).any(1)
    return torch.stack([whole, (randoms * live.cpu()).sum(1)])
