"""Images from any of the supported formats."""

from pathlib import Path

from torchrecon.errors import InputError
from torchrecon.io.arrays.containers import format_of, open_variables
from torchrecon.io.files import reading
from torchrecon.io.images.nifti import read_nifti
from torchrecon.io.images.sidecars import with_sidecar
from torchrecon.io.interfile.header import Header
from torchrecon.io.interfile.image import read_interfile_image
from torchrecon.io.interfile.reading import header_kind
from torchrecon.io.stored.results import read_result_image, result_in
from torchrecon.io.tables.sidecar import find_sidecar
from torchrecon.io.volume import Volume


def read_image(path: str | Path) -> Volume:
    """Read an image or a series: NIfTI, Interfile, a DICOM folder or file, or a result.h5.

    It comes scaled and in the project's axes. A NIfTI gets its frame times and unit from the
    PET-BIDS sidecar beside it.
    """
    with reading(path) as found:
        return with_sidecar(read_bare_image(found), find_sidecar(found))


def read_bare_image(path: str | Path) -> Volume:
    """Read an image without its sidecar."""
    with reading(path) as found:
        file = result_in(found)
        kind = format_of(file)
        if kind == "nifti":
            return read_nifti(file)
        if kind == "hdf5":
            return read_result_image(file)
        if kind == "dicom":
            return _read_dicom(file)
        if kind == "interfile":
            return read_interfile_image(file)
        raise InputError(
            "This is not an image. Give a NIfTI file, an Interfile header, the folder of a DICOM "
            "series or a result.h5."
        )


def is_image(path: Path) -> bool:
    """Tell an image or a result from a scan or a table."""
    kind = format_of(path)
    if kind == "hdf5":
        with open_variables(path) as variables:
            return "format" in variables and "image" in variables
    if kind == "dicom":
        from torchrecon.io.dicom.pet import nm_image_type

        return nm_image_type(path) in (None, "RECON TOMO")
    return kind == "nifti" or (kind == "interfile" and header_kind(Header(path)) == "image")


def _read_dicom(path: Path) -> Volume:
    from torchrecon.io.dicom import nm, pet  # pydicom is slow to import

    if pet.nm_image_type(path):
        return nm.read_dicom_nm_image(path)
    return pet.read_dicom_series(path)
