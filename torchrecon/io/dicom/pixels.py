"""The stored pixels of a DICOM file, compressed or not."""

from importlib.util import find_spec
from typing import Any

import numpy as np
from pydicom.pixels import get_decoder

from torchrecon.errors import InputError

_PLUG_INS = ("pylibjpeg", "libjpeg", "openjpeg")


def stored_pixels(dataset: Any) -> np.ndarray:
    """Return the pixels as they are stored. A missing decoder is not taken for damage."""
    syntax = dataset.file_meta.TransferSyntaxUID
    try:
        decoder = get_decoder(syntax)
    except NotImplementedError:
        raise InputError(
            f"The pixels are stored as {syntax.name}, which cannot be decoded. Export them "
            "uncompressed."
        ) from None
    try:
        return dataset.pixel_array
    except (RuntimeError, NotImplementedError):
        if not decoder.is_encapsulated or all(map(find_spec, _PLUG_INS)):
            raise
        raise InputError(
            f"The pixels are compressed as {syntax.name}, which needs a decoder. Install it with "
            'pip install "torchrecon[compressed]", or export the files uncompressed.'
        ) from None
