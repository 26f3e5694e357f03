"""The corrections of a gamma camera: its sensitivity, and the windows that hold its scatter."""

from dataclasses import InitVar, dataclass
from typing import Any

import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.operators.projectors.matrix import MatrixProjector
from torchrecon.physics.conversion import as_number, as_tensor, becquerels_per_ml
from torchrecon.physics.parts.camera import CameraGeometry
from torchrecon.physics.parts.corrections import Corrections, Status
from torchrecon.physics.parts.counts import Counts

UNUSED_WINDOWS = "The scan has energy windows for a scatter correction"


@dataclass(eq=False, repr=False, kw_only=True)
class CameraCorrections(Corrections):
    """Those of SPECT, which has no randoms.

    Attributes:
        calibration: The counts a second in a bin, for a projection of 1 in the image's unit.
    """

    camera_sensitivity: float | None = None
    scatter_windows: Tensor | None = None
    scatter_ranges: Tensor | None = None
    scatter_method: str | None = None
    data: InitVar[Counts]
    geometry: InitVar[CameraGeometry]
    units: InitVar[str | None] = None

    def __post_init__(self, data: Counts, geometry: CameraGeometry, units: str | None) -> None:
        self._check_bins(data, tuple(data.counts.shape))
        self._check_mu_map(data, [geometry.grid_shape, geometry.image_shape])
        self._check_windows(data)
        self.calibration = self._calibration(geometry, units)

    def applied(self) -> dict[str, Status]:
        applied = super().applied() | {"attenuation": Status.of(self.mu_map is not None)}
        done = ["scatter"] if self.scatter_method else []
        done += ["calibration"] if self.camera_sensitivity else []
        applied |= dict.fromkeys(done, Status.APPLIED)
        return {name: status for name, status in applied.items() if name != "randoms"}

    def scaled(self, share: float) -> dict[str, Any]:
        windows = None if self.scatter_windows is None else self.scatter_windows * share
        kept = {"scatter_windows": windows, "scatter_method": self.scatter_method}
        return super().scaled(share) | kept

    def _check_windows(self, data: Counts) -> None:
        """Their shape is checked when they are used, so that a scan's views can be changed."""
        if self.scatter_ranges is not None:
            ranges = as_tensor("scatter_ranges", self.scatter_ranges).to("cpu", torch.float64)
            if ranges.shape[-1:] != (2,) or (ranges.diff() <= 0).any():
                raise InputError(
                    "scatter_ranges must be the lower and upper keV of each scatter window, such "
                    "as [[114,126],[154,160]]."
                )
            self.scatter_ranges = ranges.reshape(-1, 2)
        if self.scatter_windows is None:
            return
        windows = as_tensor("scatter_windows", self.scatter_windows, data.like)
        self.scatter_windows = windows[None] if windows.ndim == 3 else windows
        if not self.background.any() and "scatter" not in self.done_before:
            self.notices.append(f"{UNUSED_WINDOWS}, which corrections.scatter=auto makes.")

    def _calibration(self, geometry: CameraGeometry, units: str | None) -> float:
        if self.camera_sensitivity is None:
            return 1.0
        unit = "counts a second for each MBq"
        self.camera_sensitivity = as_number("camera_sensitivity", self.camera_sensitivity, unit)
        if isinstance(geometry.system, MatrixProjector):
            raise InputError("A system matrix has its own scale. Remove camera_sensitivity.")
        if self.camera_sensitivity < 1:
            self.notices.append(
                f"camera_sensitivity is {self.camera_sensitivity:g} {unit}, but parallel holes "
                "give about 10 to 200. Check its unit."
            )
        megabecquerels_per_mm3 = 1e-9 * becquerels_per_ml(units or "Bq/mL", "camera_sensitivity")
        return self.camera_sensitivity * megabecquerels_per_mm3 / geometry.point_response
