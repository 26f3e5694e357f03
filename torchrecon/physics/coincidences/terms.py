"""The two terms of the 3D model that come from outside it: a normalisation, and scatter."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from torchrecon.geometry.sinogram_layout import SinogramLayout
from torchrecon.physics.coincidences.detectors import Detectors
from torchrecon.physics.coincidences.pairs import Pairs


class Normalisation(ABC):
    """A scanner's own efficiency for each pair of crystals, in place of `efficiency`."""

    has_geometry: bool = True
    """Whether it also stands for the crystals' area and angles. The image then has no unit."""
    has_scale: bool = False
    """Whether it is the whole efficiency: the counts for a line integral and an exposure of 1."""
    has_efficiencies: bool = True
    """Whether it does more than say which pairs are recorded."""

    @abstractmethod
    def check(self, detectors: Detectors) -> None:
        """Refuse the crystals of another scanner."""

    @abstractmethod
    def of_crystals(self, detectors: Detectors) -> Tensor:
        """Return the factor of each crystal, by number; 0 where it is dead."""

    @abstractmethod
    def of_pairs(self, pairs: Pairs) -> Tensor:
        """Return what multiplies the two crystals' factors. It broadcasts to the pairs."""

    @abstractmethod
    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the normalisation as named arrays, for a file."""


class Scatter(ABC):
    """The scatter of each frame, as the unattenuated line integral that would give as many counts.

    Its unit is activity times mm, or per mm along the line with time of flight. The pair's
    efficiency and the frame's exposure multiply it, as they do the projection of the image.
    """

    summary: str = ""
    """What a user should know of the estimate. It is a notice of each study that has it."""

    @property
    @abstractmethod
    def frames(self) -> int:
        """The number of frames."""

    @abstractmethod
    def at_lines(self, frame: int, first: Tensor, second: Tensor, tof: Tensor | None) -> Tensor:
        """Return one value for each line. The ends are `(lines, 3)` in mm, and `tof` is in ps."""

    @abstractmethod
    def at_bins(
        self, layout: SinogramLayout, views: Tensor, device: torch.device | str = "cpu"
    ) -> Tensor:
        """Return `(frames, [tof bins,] planes, views, bins)`, integrated over each time bin."""

    @abstractmethod
    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the estimate as named arrays, for a file."""
