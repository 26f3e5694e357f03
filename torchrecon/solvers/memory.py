"""How much memory a reconstruction will take."""

import math
from collections.abc import Mapping
from typing import Any

from torchrecon.physics.study import Study
from torchrecon.solvers.methods import REGISTRY, USUAL_COPIES, defaults

_DATA_COPIES = 12
_MOST_MATRIX_BYTES = 3e9


def estimate_memory(study: Study, method: Mapping[str, Any], more_copies: float = 0) -> float:
    """Return the bytes that a method needs for a scan.

    Args:
        study: The scan.
        method: The name and options. A solver with no known name is taken to be a usual one.
        more_copies: Of the image, for what works beside the method, such as a network.
    """
    known = REGISTRY.get(method.get("name", ""))
    copies = more_copies + (known.copies if known else USUAL_COPIES)
    if known and known.copies_a_subset:
        subsets = method.get("subsets", defaults(method["name"])["subsets"])
        copies += known.copies_a_subset * min(subsets, len(study.angles))
    # Only a method for dynamic SPECT alone makes a series of such a scan's one set of views.
    frames = len(study.frame_start if known and known.is_for_dynamic_spect else study.counts)
    return copies * frames * frame_bytes(study) + data_bytes(study)


def frame_bytes(study: Study) -> int:
    """Return the size of one frame of the image."""
    return math.prod(study.grid_shape) * study.counts.element_size()


def data_bytes(study: Study) -> float:
    """Return what the data take under any method: copies of the counts, and the matrix."""
    rays = len(study.angles) * len(study.bin_positions)
    matrix = min(16.0 * rays * max(study.image_shape), _MOST_MATRIX_BYTES)
    return _DATA_COPIES * study.counts.numel() * study.counts.element_size() + matrix
