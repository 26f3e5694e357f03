"""Counts in bins: sinograms and projections."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrecon.errors import InputError, check_flag
from torchrecon.physics.conversion import as_tensor, refuse_where
from torchrecon.physics.parts.base import Data


@dataclass(eq=False, repr=False, kw_only=True)
class Counts(Data):
    """Counts with frames along the first axis, or data that were corrected already."""

    counts: Tensor
    precorrected: bool = False

    def __post_init__(self) -> None:
        if self.counts is None:
            raise InputError("counts is missing: give the sinograms or projections.")
        self.counts = self._with_frames(as_tensor("counts", self.counts))
        self.precorrected = check_flag("precorrected", self.precorrected or False)
        if not self.precorrected:
            cure = (
                "Give the prompts as counts and the randoms and scatter as background. Data that "
                "are already corrected need precorrected=true and a least-squares method, such "
                "as pwls."
            )
            refuse_where("counts", self.counts < 0, "negative", cure)

    @abstractmethod
    def _with_frames(self, counts: Tensor) -> Tensor:
        """Return the counts with their frame axis, if they have the right number of axes."""

    @property
    def like(self) -> Tensor:
        return self.counts

    @property
    def size(self) -> int:
        return self.counts.numel()

    @property
    def can_split(self) -> bool:
        whole = (self.counts >= 0) & (self.counts == self.counts.round())
        return bool(whole.all()) and not self.precorrected

    def split(self, fraction: float, generator: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        counts = self.counts.detach().to(generator.device)
        first = torch.binomial(counts, torch.full_like(counts, fraction), generator=generator)
        return {"counts": first.to(self.counts)}, {"counts": (counts - first).to(self.counts)}

    def moved(self, *arguments: Any, **options: Any) -> dict[str, Any]:
        return {"counts": self.counts.to(*arguments, **options)}

    def describe(self) -> str:
        return f"counts {tuple(self.counts.shape)}"


class SliceCounts(Counts):
    """2D PET sinograms, `(frames, [slices,] views, bins)`."""

    def _with_frames(self, counts: Tensor) -> Tensor:
        if counts.ndim not in (2, 3, 4):
            rebin = " A 3D or time-of-flight sinogram needs its scanner, as in study.scanner=mct."
            raise InputError(
                "PET counts must be (views, bins), (frames, views, bins) or "
                f"(frames, slices, views, bins), not {tuple(counts.shape)}."
                f"{rebin if counts.ndim > 4 else ''}"
            )
        return counts[None] if counts.ndim == 2 else counts


class CameraCounts(Counts):
    """SPECT projections, `(1, views, rows, bins)`."""

    def _with_frames(self, counts: Tensor) -> Tensor:
        framed = counts[None] if counts.ndim == 3 else counts
        if framed.ndim != 4 or len(framed) != 1:
            shape = tuple(counts.shape)
            raise InputError(f"SPECT counts must be (views, rows, bins), not {shape}.")
        return framed
