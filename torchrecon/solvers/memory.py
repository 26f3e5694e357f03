"""How much memory a reconstruction will take."""

import math
from collections.abc import Mapping
from typing import Any

from torchrecon.physics.kinds.scanner import ScannerScan
from torchrecon.physics.study import Study
from torchrecon.solvers.methods import REGISTRY, USUAL_COPIES, defaults


def estimate_memory(study: Study, method: Mapping[str, Any], more_copies: float = 0) -> float:
    """Return the bytes that a method needs for a scan.

    Args:
        study: The scan.
        method: The name and options. A solver with no known name is taken to be a usual one.
        more_copies: Of the image, for what works beside the method, such as a network.
    """
    known = REGISTRY.get(method.get("name", ""))
    in_3d = known.copies_in_3d if known and isinstance(study.parts, ScannerScan) else None
    copies = more_copies + (in_3d or (known.copies if known else USUAL_COPIES))
    if known and known.copies_a_subset:
        subsets = method.get("subsets", defaults(method["name"])["subsets"])
        copies += known.copies_a_subset * study.parts.kept_subsets(subsets)
    # Only a method for dynamic SPECT alone makes a series of such a scan's one set of views.
    is_series = study.modality == "pet" or (known and known.is_for_dynamic_spect)
    frames = len(study.frame_start) if is_series else 1
    held = copies * frames + (known.copies_of_a_frame if known else 0)
    return held * frame_bytes(study) + study.parts.memory(binned=bool(known and known.needs_bins))


def frame_bytes(study: Study) -> int:
    """Return the size of one frame of the image."""
    return math.prod(study.grid_shape) * study.data.like.element_size()
