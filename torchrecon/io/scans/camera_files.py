"""Scans in a scanner's own format: Interfile or DICOM NM."""

from pathlib import Path
from typing import Any

from torchrecon.io.arrays.containers import format_of
from torchrecon.io.files import reading
from torchrecon.io.interfile.reading import read_interfile_scan


def is_camera_file(path: Path) -> bool:
    """Tell whether a file is Interfile or DICOM."""
    return path.is_file() and format_of(path) in ("interfile", "dicom")


def read_camera_file(path: str | Path, energy_window: int | None = None) -> dict[str, Any]:
    """Return the fields of a `Study`. Those of SPECT come with their `frame_order`."""
    with reading(path) as file:
        if format_of(file) == "interfile":
            return read_interfile_scan(file, energy_window)
    from torchrecon.io.dicom.nm import read_dicom_nm  # pydicom is slow to import

    return read_dicom_nm(path, energy_window)
