"""How the frames of a SPECT file became a study's counts, so that other arrays can follow them."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class FrameOrder:
    """Which frames of a file were taken, and which way round.

    Attributes:
        window: The energy window that was read, from 1.
        windows: How many the file has.
        chosen: Whether each of the file's frames is in that window.
        rows_reversed, bins_reversed: One flag a view, or one for all.
        in_patient_axes: The file says which end is the head.
        images_follow_rows: Images in the file's format have their slices as it has its rows.
    """

    window: int
    windows: int
    chosen: np.ndarray
    rows_reversed: np.ndarray | bool = False
    bins_reversed: np.ndarray | bool = False
    in_patient_axes: bool = False
    images_follow_rows: bool = False

    @property
    def reversed_axes(self) -> str:
        """The axes that run the other way in some view, in words."""
        flags = {"rows": self.rows_reversed, "bins": self.bins_reversed}
        return " and ".join(name for name, flag in flags.items() if np.any(flag))

    def turn(self, frames: np.ndarray) -> np.ndarray:
        """Return `(..., views, rows, bins)` in the study's order from the file's, or back."""
        for axis, flag in (-2, self.rows_reversed), (-1, self.bins_reversed):
            if np.all(flag):
                frames = np.flip(frames, axis)
            elif np.any(flag):
                frames = np.where(np.reshape(flag, (-1, 1, 1)), np.flip(frames, axis), frames)
        return np.ascontiguousarray(frames)
