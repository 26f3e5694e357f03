"""Write a series into a folder."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydicom.dataset import FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian

from torchrecon.io.dicom.leniency import lenient
from torchrecon.io.dicom.writing.header import new_uid, series_header
from torchrecon.io.dicom.writing.nm import nm_images
from torchrecon.io.dicom.writing.pet import pet_images
from torchrecon.io.dicom.writing.stack import Stack
from torchrecon.io.dicom.writing.values import unit_term
from torchrecon.io.exam import Exam
from torchrecon.io.volume import Volume

_IMAGES = {"pet": pet_images, "spect": nm_images}


def write_dicom(
    folder: Path, volume: Volume, modality: str, exam: Exam, method: Mapping[str, Any]
) -> tuple[str, ...]:
    """Write an image with frame times into a new folder, and return what the user must be told."""
    notices: list[str] = []
    folder.mkdir()
    with lenient():  # names and identifiers are copied as the scanner wrote them
        unit, factor = unit_term(volume, notices)
        stack = Stack.of(volume, factor)
        header = series_header(volume, stack, exam, method, notices)
        header.Units = unit
        for image in _IMAGES[modality](header, stack, method, notices):
            image.SOPInstanceUID, image.file_meta = new_uid(), FileMetaDataset()
            image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
            image.save_as(folder / f"{image.InstanceNumber:05}.dcm", enforce_file_format=True)
    return tuple(dict.fromkeys(notices))
