"""Interfile: SPECT projections and PET sinograms, as the standard and STIR write them."""

from pathlib import Path
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.files import reading
from torchrecon.io.interfile.acquisition import noted_position
from torchrecon.io.interfile.header import Header
from torchrecon.io.interfile.pet import pet_fields
from torchrecon.io.interfile.simind import is_map
from torchrecon.io.interfile.spect import spect_fields
from torchrecon.io.interfile.stated import note_counts, note_decay, note_position
from torchrecon.io.interfile.stir import is_3d, stir_fields


def read_interfile_scan(path: str | Path, energy_window: int | None = None) -> dict[str, Any]:
    """Return the fields of a `Study`, with what was assumed under `notices`.

    `energy_window` counts from 1; by default it is the window with the most counts.
    """
    with reading(path) as file:
        header = Header(file)
        kind = header_kind(header)
        if kind == "image":
            raise InputError(
                "The header describes an image, not a scan: it has no 'number of projections' "
                "with 'process status := acquired', and no axis of views. Give the projections."
            )
        if kind == "pet" and is_3d(header):
            fields = stir_fields(header)
        else:
            fields = pet_fields(header) if kind == "pet" else spect_fields(header, energy_window)
            note_counts(header)
            note_decay(header)
            if kind == "pet":
                fields["patient_position"] = noted_position(header)
            else:
                note_position(header)
        _refuse_wrong_bytes(fields["counts"])
        return {**fields, "notices": tuple(header.notices)}


def header_kind(header: Header) -> str:
    """Return `image`, `pet` or `spect`."""
    labels = {header.word(f"matrix axis label [{axis}]") for axis in range(1, 6)}
    status = "reconstructed" if is_map(header) else header.word("process status")
    if status == "reconstructed" or header.word("PET data type") == "image" or "z" in labels:
        return "image"
    if "number of projections" in header and header.word("type of data") != "pet":
        return "spect"
    if labels & {"view", "projection", "sinogramviews", "tangentialcoordinate"}:
        return "pet"
    return "spect" if status == "acquired" else "image"


def _refuse_wrong_bytes(counts: np.ndarray) -> None:
    """Refuse floating-point data whose sizes no measurement has."""
    sample = counts.ravel()[:: max(counts.size // 100_000, 1)]
    if counts.dtype.kind != "f" or not sample.view(f"u{sample.itemsize}").any():
        return
    with np.errstate(invalid="ignore"):
        sizes = np.abs(sample[sample != 0])
        plausible = (sizes > 1e-30) & (sizes < 1e20)
    if 2 * plausible.sum() < len(sizes) or (sizes > 1e30).any():
        raise InputError(
            "The values are far too large or too small for counts. Check 'imagedata byte order' "
            "and 'number format'."
        )
