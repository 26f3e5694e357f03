"""How much memory a reconstruction will take."""

import math
from collections.abc import Mapping
from typing import Any

from torchrecon.physics.kinds.scanner import ScannerScan
from torchrecon.physics.study import Study
from torchrecon.solvers.base import Solver
from torchrecon.solvers.methods import REGISTRY, Method, defaults


def estimate_memory(study: Study, method: Mapping[str, Any], more_copies: float = 0) -> float:
    """Return the bytes that a method needs for a scan.

    Args:
        study: The scan.
        method: The name and options. A solver with no known name is taken to be a usual one.
        more_copies: Of the image, for what works beside the method, such as a network.
    """
    known = REGISTRY.get(method.get("name", ""), Method("A usual solver", Solver))
    in_3d = known.copies.in_3d if isinstance(study.parts, ScannerScan) else None
    copies = more_copies + (in_3d or known.copies.of_the_series)
    if known.copies.a_subset:
        subsets = method.get("subsets", defaults(method["name"])["subsets"])
        copies += known.copies.a_subset * study.parts.kept_subsets(subsets)
    # Only a method for dynamic SPECT alone makes a series of such a scan's one set of views.
    is_series = study.modality == "pet" or known.is_for_dynamic_spect
    held = copies * (len(study.frame_start) if is_series else 1) + known.copies.of_a_frame
    return held * frame_bytes(study) + study.parts.memory(binned=known.needs_bins)


def frame_bytes(study: Study) -> int:
    """Return the size of one frame of the image."""
    return math.prod(study.grid_shape) * study.data.like.element_size()
