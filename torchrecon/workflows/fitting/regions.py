"""The curves of a series' voxels and regions, corrected for decay and for partial volume."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.io import Volume
from torchrecon.io.files import user_path
from torchrecon.kinetics import Frames, transfer_matrix
from torchrecon.workflows.fitting.beds import Bed, joined_means
from torchrecon.workflows.fitting.clock import Clock
from torchrecon.workflows.fitting.image_times import slice_frames
from torchrecon.workflows.fitting.masks import regions_of
from torchrecon.workflows.fitting.names import label_names, name_of, named, regions_called
from torchrecon.workflows.fitting.options import FitOptions

_NOISY, _SINGULAR = 50.0, 1e8  # condition numbers of the transfer matrix


class RegionMap:
    """A series with the `labels=` of a fit, if it has any. `scale` calibrates the series."""

    def __init__(self, volume: Volume, clock: Clock, scale: float, options: FitOptions) -> None:
        if options.gtm_fwhm is not None and (options.labels is None or options.voxels):
            raise InputError("gtm_fwhm= corrects the curves of regions. Give labels=, not voxels.")
        if options.label_names is not None and options.labels is None:
            raise InputError("label_names= names the regions of labels=FILE. Give that too.")
        self.volume, self.clock, self.scale, self.options = volume, clock, scale, options
        self.notices: list[str] = []

    def voxels(self, mask: np.ndarray) -> list[Bed]:
        return self._beds(np.where(mask, mask.cumsum().reshape(mask.shape) - 1, -1), means=False)

    def means(
        self, mask: np.ndarray
    ) -> tuple[list[Bed], tuple[str, ...], dict[str, tuple[str, ...]]]:
        """Return the mean curves of the regions, within `mask=` if given, and their names."""
        labels = self._labels * (self.options.mask is None or mask)
        numbers = np.unique(labels[labels > 0])
        columns = np.where(labels > 0, np.searchsorted(numbers, labels), -1)
        headings = [str(int(number)) for number in numbers]
        beds = self._region_beds(columns, tell=True)
        return beds, *named(headings, self._names, self.options, self.notices)

    def curve_of(self, option: str) -> tuple[str, Tensor, Frames]:
        """Return the name, the mean curve and the mean times of the voxels that an option marks."""
        name, inside = self._marked(option)
        columns = inside - 1
        if self.options.gtm_fwhm is not None:
            _, others = np.unique(np.where(inside, 0, self._labels), return_inverse=True)
            columns = np.where(inside, 0, others.reshape(inside.shape) + 1)
        beds = self._region_beds(columns)
        share = torch.stack([bed.voxels[0] for bed in beds]).double()
        share /= share.sum()
        start = share @ torch.stack([bed.frames.start for bed in beds])
        duration = share @ torch.stack([bed.frames.duration for bed in beds])
        return name, joined_means(beds, [bed.curves for bed in beds])[:, 0], Frames(start, duration)

    @cached_property
    def _labels(self) -> np.ndarray:
        labels = regions_of(self.options, "labels", self.volume)
        if (labels % 1).any():
            name = self.options.name_of("labels")
            raise InputError(f"{name} is no region map: its values must be whole numbers.")
        return labels.clip(min=0)

    @cached_property
    def _names(self) -> dict[int, str]:
        return label_names(self.options, self.notices)

    def _marked(self, option: str) -> tuple[str, np.ndarray]:
        """Return the voxels of a mask, or of the labels or names that an option gives."""
        given, options = getattr(self.options, option), self.options
        if not isinstance(given, str | list) or (isinstance(given, str) and _is_a_file(given)):
            marks = regions_of(options, option, self.volume)
            if option == "reference" and len(np.unique(marks[marks > 0])) > 1:
                self.notices.append(
                    f"{options.name_of(option)} has several values, and every voxel above 0 is in "
                    "the reference region. For one label, give labels=FILE reference=LABEL."
                )
            return given if isinstance(given, str) else "the mask", marks > 0
        if options.labels is None:
            raise InputError(
                f"{option}={given} is no such file. For a region's label or name, give the region "
                "map as labels=FILE; add voxels=true for maps."
            )
        numbers = np.unique(self._labels[self._labels > 0]).astype(int)
        headings = [str(number) for number in numbers]
        names = [name_of(heading, self._names) for heading in headings]
        chosen = regions_called(given, headings, names, option)
        return " + ".join(names[i] for i in chosen), np.isin(self._labels, numbers[chosen])

    def _region_beds(self, columns: np.ndarray, tell: bool = False) -> list[Bed]:
        fwhm, count = self.options.gtm_fwhm, int(columns.max()) + 1
        if fwhm is None or not count:
            return self._beds(columns, means=True)
        columns = np.where(columns < 0, count, columns)  # what has no label spills in too
        bed, *others = self._beds(columns, means=True)
        if others:
            raise InputError("gtm_fwhm= needs a series whose slices were all measured at once.")
        matrix = transfer_matrix(columns, self.volume.voxel_size, fwhm)
        if (condition := np.linalg.cond(matrix)) > _SINGULAR:
            raise InputError(
                f"At gtm_fwhm={fwhm} mm the regions cannot be told apart. Check it, or merge the "
                "smallest regions."
            )
        if tell:
            kept = matrix.diagonal()[:count]
            self.notices.append(
                f"The curves are corrected for a blur of {fwhm} mm, of which the regions kept "
                f"{kept.min():.0%} to {kept.max():.0%} of their own activity."
                + " That magnifies the noise of the smallest: merge them."
                * bool(condition > _NOISY)
            )
        true = torch.linalg.solve(torch.from_numpy(matrix), bed.curves.nan_to_num(0).T).T
        curves = true.masked_fill(bed.curves.isnan(), torch.nan)[:, :count]
        return [replace(bed, curves=curves, columns=bed.columns[:count], voxels=bed.voxels[:count])]

    def _beds(self, columns: np.ndarray, *, means: bool) -> list[Bed]:
        """Return the curves of `columns`, for each set of slices that share their times.

        `columns` has the number of the curve that each voxel belongs to, or -1.
        """
        volume, clock, beds = self.volume, self.clock, []
        for frames, slices in slice_frames(volume):
            here = np.where(slices[:, None, None], columns, -1)
            present, voxels = np.unique(here[here >= 0], return_counts=True)
            if not len(present):
                continue
            if means:
                curves = np.array([_mean_curve(volume.series, here == each) for each in present]).T
            else:
                curves = volume.series[:, here >= 0].astype(np.result_type(volume.data, np.float32))
            values = torch.from_numpy(curves)
            values *= self.scale * clock.factors(frames)[:, None].to(values)
            beds.append(
                Bed(clock.frames(frames), values, *map(torch.from_numpy, (present, voxels)))
            )
        return beds


def _is_a_file(text: str) -> bool:
    """Tell a file, even a misspelt one, from a region's name."""
    path = user_path(text[:255])
    images = {".nii", ".gz", ".mgz", ".mgh", ".hv", ".hdr", ".img", ".v", ".npy", ".dcm", ".h5"}
    return path.is_file() or (path.is_dir() and "/" in text) or path.suffix.lower() in images


def _mean_curve(series: np.ndarray, region: np.ndarray) -> np.ndarray:
    return np.ma.masked_invalid(series[:, region].astype(float)).mean(1).filled(np.nan)
