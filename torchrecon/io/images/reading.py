"""Images from any of the supported formats."""

from collections.abc import Callable
from pathlib import Path

from torchrecon.errors import InputError
from torchrecon.io.arrays.containers import format_of, open_variables
from torchrecon.io.files import reading, suffix_of
from torchrecon.io.images.analyze import read_analyze, read_mgh
from torchrecon.io.images.ecat import read_ecat
from torchrecon.io.images.nifti import read_nifti
from torchrecon.io.images.sidecars import with_sidecar
from torchrecon.io.interfile.header import Header
from torchrecon.io.interfile.image import read_interfile_image
from torchrecon.io.interfile.reading import header_kind
from torchrecon.io.interfile.siemens_files import siemens_kind
from torchrecon.io.stored.results import read_result_image, result_in
from torchrecon.io.tables.sidecar import find_sidecar
from torchrecon.io.volume import Volume


def read_image(path: str | Path) -> Volume:
    """Read an image or a series, scaled and in the project's axes.

    It is NIfTI, a DICOM folder or file, Interfile, ECAT 7, Analyze, MGH or a result.h5. What the
    file lacks of frame times, unit and decay state comes from the PET-BIDS sidecar beside it.
    """
    with reading(path) as found:
        return with_sidecar(read_bare_image(found), find_sidecar(found))


def read_bare_image(path: str | Path) -> Volume:
    """Read an image without its sidecar."""
    with reading(path) as found:
        file = _header_of(result_in(found))
        reader = _READERS.get(format_of(file) or "")
        if reader is None:
            raise InputError(
                "This is not an image. Give a NIfTI, ECAT 7, Analyze or MGH file, an Interfile "
                "header, the folder of a DICOM series or a result.h5."
            )
        return reader(file)


def is_image(path: Path) -> bool:
    """Tell an image or a result from a scan or a table."""
    path = _header_of(path)
    if siemens_kind(path):
        return False
    kind = format_of(path)
    if kind == "hdf5":
        with open_variables(path) as variables:
            return "format" in variables and "image" in variables
    if kind == "dicom":
        from torchrecon.io.dicom.pet import nm_image_type

        return nm_image_type(path) in (None, "RECON TOMO")
    return header_kind(Header(path)) == "image" if kind == "interfile" else kind in _READERS


def _header_of(path: Path) -> Path:
    """Return the header beside a file of bare voxels. Any other path stands for itself."""
    if suffix_of(path) in (".v", ".img", ".i", ".i33") and format_of(path) is None:
        names = f"{path.name}.hdr", *(path.stem + suffix for suffix in (".hv", ".hdr", ".h33"))
        return next((each for each in map(path.with_name, names) if each.is_file()), path)
    return path


def _read_dicom(path: Path) -> Volume:
    from torchrecon.io.dicom.pet import read_dicom_image  # pydicom is slow to import

    return read_dicom_image(path)


_READERS: dict[str, Callable[[Path], Volume]] = {
    "nifti": read_nifti,
    "dicom": _read_dicom,
    "interfile": read_interfile_image,
    "ecat": read_ecat,
    "analyze": read_analyze,
    "mgh": read_mgh,
    "hdf5": read_result_image,
}
