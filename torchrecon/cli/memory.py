"""How much memory a reconstruction will take."""

import math
from collections.abc import Mapping
from typing import Any

from torchrecon.physics import Study

# Peak memory in copies of the image series, as measured with each method's default options.
_IMAGE_COPIES = {"fbp": 5, "mlem": 8, "pwls": 17, "kem": 44, "tnn": 55, "dct": 65, "nonlocal": 115}
_USUAL_COPIES = 33
_COPIES_A_SUBSET = 3
_COPIES_A_CHANNEL = 5
# These alone make a series of a dynamic SPECT scan, and they hold it as a few factors.
_FACTOR_METHODS = ("spline", "fads", "sifads")
_FACTOR_COPIES = 8
_DATA_COPIES = 12
_MOST_MATRIX_BYTES = 3e9


def estimate_memory(study: Study, method: Mapping[str, Any]) -> float:
    """Return the bytes that a method, given by its name and options, needs for a scan."""
    channels = method.get("channels", 0)
    method = method.get("unrolled") or method  # a network takes what its solver does, and more
    name, frames = method["name"], len(study.counts)
    copies = _IMAGE_COPIES.get(name, _USUAL_COPIES)
    if name == "osem":
        subsets = min(method.get("subsets", 8), len(study.angles))
        copies = _IMAGE_COPIES["mlem"] + _COPIES_A_SUBSET * subsets
    elif name in _FACTOR_METHODS:
        frames, copies = len(study.frame_start), _FACTOR_COPIES
    copies += _COPIES_A_CHANNEL * channels
    numbers = copies * frames * math.prod(study.grid_shape) + _DATA_COPIES * study.counts.numel()
    rays = len(study.angles) * len(study.bin_positions)
    matrix = min(16.0 * rays * max(study.image_shape), _MOST_MATRIX_BYTES)
    return numbers * study.counts.element_size() + matrix
