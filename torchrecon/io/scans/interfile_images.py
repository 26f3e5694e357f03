"""Interfile images that mean something only beside their SPECT scan."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon.io.arrays.containers import format_of
from torchrecon.io.files import user_path
from torchrecon.io.interfile import simind
from torchrecon.io.interfile.dialects import is_simind, starts_at_the_head
from torchrecon.io.interfile.header import Header
from torchrecon.io.volume import Volume
from torchrecon.physics.conversion import as_length
from torchrecon.physics.hounsfield import ANNIHILATION_KEV


def suited_to_scan(name: str, image: Volume, source: str | Path, scan: dict[str, Any]) -> Volume:
    """Return the image that was read from `source` as the scan needs it.

    A density becomes attenuation at the scan's energy. Slices that were stored like the rows of an
    Interfile scan are reversed with them.
    """
    file = user_path(source)
    if not file.is_file() or format_of(file) != "interfile":
        return image
    if name == "mu_map" and image.units == simind.DENSITY:
        return simind.as_attenuation(image, file, _energy(scan))
    header, order = Header(file), scan.get("frame_order")
    if order and order.images_follow_rows and starts_at_the_head(header) and not is_simind(header):
        notice = "Its slices are taken to be stored as the scan's rows are, and reversed with them."
        data = np.ascontiguousarray(np.flip(image.data, -3))
        return replace(image, data=data, notices=(*image.notices, notice))
    return image


def _energy(scan: dict[str, Any]) -> float | None:
    if scan.get("photopeak") is not None:
        return as_length("photopeak", scan["photopeak"])
    if scan.get("energy_range") is not None:
        return float(np.mean(np.asarray(scan["energy_range"])))
    return None if str(scan.get("modality")).lower() == "spect" else ANNIHILATION_KEV
