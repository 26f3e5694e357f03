"""Fully 3D sinograms."""

import math
from dataclasses import InitVar, dataclass
from typing import Any

from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.geometry.sinogram_layout import SinogramLayout
from torchrecon.physics.conversion import as_sizes, as_tensor, refuse_where
from torchrecon.physics.parts.counts import Counts


@dataclass(eq=False, repr=False, kw_only=True)
class RingCounts(Counts):
    """Counts `(frames, [tof bins,] planes, views, bins)` in the order of a `layout`.

    Without one, they are in the order of a named scanner at a `span`, and their shape gives the
    rest. `delayed` is a sinogram of the same shape; its time bins are summed.
    """

    layout: SinogramLayout = None  # type: ignore[assignment]
    span: int | None = None
    delayed: Tensor | None = None
    scanner: InitVar[Any] = None
    max_ring_difference: InitVar[Any] = None

    def __post_init__(self, scanner: Any, max_ring_difference: Any) -> None:
        self._native = scanner, max_ring_difference
        if self.layout is not None and self.span is not None:
            raise InputError("The scan's own layout gives its span: remove span.")
        super().__post_init__()
        if self.delayed is not None:
            self._check_delayed(as_tensor("delayed", self.delayed, self.counts))

    def split(self, fraction: float, generator: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        first, second = super().split(fraction, generator)
        if self.delayed is not None:
            first["delayed"], second["delayed"] = (
                share * self.delayed for share in (fraction, 1 - fraction)
            )
        return first, second

    def _with_frames(self, counts: Tensor) -> Tensor:
        if self.layout is None:
            self.layout, self.span = self._native_layout(tuple(counts.shape)), None
        if not isinstance(self.layout, SinogramLayout):
            raise InputError("layout must be a geometry.SinogramLayout. Or give scanner and span.")
        shape = self.layout.shape
        if counts.shape[-len(shape) :] != shape or counts.ndim > len(shape) + 1:
            raise InputError(
                f"counts has shape {tuple(counts.shape)}, but each frame of this scanner's "
                f"sinogram has ([tof bins,] planes, views, bins) = {shape}. Check scanner, span "
                "and max_ring_difference."
            )
        return counts.reshape(-1, *shape)

    def _native_layout(self, shape: tuple[int, ...]) -> SinogramLayout:
        scanner, most = self._native
        span = None if self.span is None else as_sizes("span", self.span, 1)[0]
        most = None if most is None else as_sizes("max_ring_difference", most, 1, least=0)[0]
        layout = SinogramLayout(scanner, span, max_ring_difference=most)
        if len(shape) < 3:
            return layout
        unmashed = layout.scanner.detectors // 2
        if shape[-2] != layout.views and unmashed % shape[-2] == 0:
            layout = layout.replace(mashing=unmashed // shape[-2])
        if len(shape) == 4 and shape[0] == layout.scanner.tof_bins:
            raise InputError(
                f"The first axis of counts, {shape}, could be frames or the scanner's time bins. "
                "Give five axes: (frames, tof bins, planes, views, bins)."
            )
        times = shape[1] if len(shape) == 5 else None
        if times not in (None, 1, layout.scanner.tof_bins):
            raise InputError(
                f"counts has {times} time bins, which are not the scanner's own. Describe them "
                "with a geometry.SinogramLayout, as layout."
            )
        layout = layout.replace(bins=min(shape[-1], layout.scanner.detectors - 1))
        return layout if times is None else layout.replace(tof_bins=times)

    def _check_delayed(self, delayed: Tensor) -> None:
        plain = len(self.counts), *self.counts.shape[-3:]
        fits = delayed.numel() in (self.counts.numel(), math.prod(plain))
        if delayed.shape[-3:] != plain[1:] or not fits:
            raise InputError(
                f"delayed has shape {tuple(delayed.shape)}, but counts {tuple(self.counts.shape)}."
            )
        refuse_where("delayed", delayed < 0, "negative", "Give the delayed sinogram as measured.")
        times = delayed.reshape(plain[0], -1, *plain[1:])
        self.delayed = times[:, 0] if times.shape[1] == 1 else times.sum(1)
