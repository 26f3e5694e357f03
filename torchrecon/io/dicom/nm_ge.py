"""The contoured orbit that GE keeps in private attributes of a DICOM NM file."""

from typing import Any

import numpy as np

from torchrecon.io.dicom.nm_attributes import GE, private


def radius_offsets(
    dataset: Any, head: np.ndarray, turn: np.ndarray, view: np.ndarray, notices: list[str]
) -> np.ndarray | float:
    """Return what GE adds to each view's RadialPosition on a contoured orbit, in mm.

    Its Tomo View Offset has three numbers a view, the last of them radial. The first detector's
    may list the views of all heads.
    """
    items = private(dataset, 0x0055, GE, 0x22) or []
    values = [private(item, 0x0013, GE, 0x1E) for item in items]
    lists = [np.ravel(each).astype(float) for each in values if each is not None]
    if not any(each.any() for each in lists):
        return 0.0
    rank = np.lexsort((view, turn, head)).argsort()
    for listed in (lists[0], np.concatenate(lists)):
        if len(listed) == 3 * len(view):
            offsets = listed.reshape(-1, 3)[rank]
            if sideways := abs(offsets[:, :2]).max():
                notices.append(
                    f"GE's Tomo View Offset also moves views by up to {sideways:g} mm other than "
                    "radially. That is not corrected for."
                )
            return offsets[:, 2]
    notices.append(
        f"GE's Tomo View Offset does not have three numbers for each of the {len(view)} views, so "
        "it is not added to the radius. A blur needs the true one: give radius."
    )
    return 0.0
