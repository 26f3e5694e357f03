"""A CT that comes with a scan, as `study.ct`: from its file to attenuation on its own grid."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.arrays.containers import format_of
from torchrecon.io.images.reading import read_bare_image
from torchrecon.io.scans.placed_image import PlacedImage
from torchrecon.io.tables.sidecar import find_sidecar
from torchrecon.io.volume import Volume
from torchrecon.physics import Study, hounsfield
from torchrecon.physics.conversion import as_number, as_tensor, on_grid


def read_ct(path: Path, scan: Mapping[str, Any]) -> Volume:
    """Read a CT. Of several in a folder, it is the one in the scan's frame of reference."""
    if format_of(path) == "dicom":
        from torchrecon.io.dicom.pet import read_dicom_image  # pydicom is slow to import

        wanted = {"Modality": "CT", "FrameOfReferenceUID": scan.get("frame_of_reference")}
        volume = read_dicom_image(path, wanted)
    else:
        kvp = find_sidecar(path, "ct").numbers("KVP")
        volume = replace(read_bare_image(path), kvp=None if kvp is None else float(kvp[0]))
    if (modality := volume.identity.get("Modality", "CT")) in ("PT", "NM", "MR"):
        raise InputError(
            f"ct has the Modality {modality}. Give a CT, or an attenuation map as study.mu_map."
        )
    return volume


def on_its_grid(ct: Any, study: Study) -> Volume:
    """Return a CT as an image. A bare array must have the scan's grid."""
    if isinstance(ct, Volume):
        return ct
    shape = (1, *study.grid_shape)[-3:]
    values = on_grid("ct", as_tensor("ct", ct), [shape]).detach().cpu().numpy()
    return Volume(values, (study.slice_thickness, study.pixel_size, study.pixel_size))


def ct_attenuation(image: PlacedImage, study: Study, kvp: Any, notices: list[str]) -> np.ndarray:
    """Return a CT's attenuation in 1/mm for the scan's photons. `kvp` replaces the file's."""
    if len(image.series) > 1:
        raise InputError(f"ct has {len(image.series)} frames. Give one of them, or their mean.")
    doubts = hounsfield.check_hounsfield(image.source.data)
    energy = study.photopeak if study.modality == "spect" else hounsfield.ANNIHILATION_KEV
    if energy is None:
        raise InputError(
            "To turn a CT into attenuation, give the photons' energy in keV, such as "
            "study.photopeak=140.5."
        )
    voltage = _voltage(kvp, image.source.kvp, notices)
    instead = "" if study.mu_map is None else " It replaces the scan's own mu_map."
    notices.append(f"ct was scaled from {voltage:g} kVp to attenuation at {energy:g} keV.{instead}")
    notices += doubts
    return hounsfield.attenuation_of(image.series, energy, voltage)


def _voltage(given: Any, stated: float | None, notices: list[str]) -> float:
    if given is None and not stated:
        notices.append(f"No ct_kvp was given, and the CT has none: {hounsfield.USUAL_KVP:g} kVp.")
        return hounsfield.USUAL_KVP
    kvp = as_number("ct_kvp", stated if given is None else given, "kV")
    low, high = hounsfield.KVP_RANGE
    if not 20 <= kvp <= 200:
        raise InputError(f"The CT's tube voltage is {kvp:g}. Give it in kV, as study.ct_kvp=120.")
    nearest = min(max(kvp, low), high)
    if nearest != kvp:
        notices.append(
            f"The CT has {kvp:g} kVp, but the scaling of bone is known from {low} to {high}. The "
            "nearest is used."
        )
    return nearest
