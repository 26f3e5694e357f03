"""Siemens' raw PET data in DICOM: an Interfile header and its data, in private tags."""

import io
import re
from pathlib import Path
from typing import Any

import pydicom

from torchrecon.errors import InputError
from torchrecon.io.dicom.leniency import lenient
from torchrecon.io.files import parsing

_HEADER_TAGS, _DATA_TAG = (0x00291110, 0x00291010), 0x7FE11010
_PREAMBLE = bytes(128) + b"DICM"
_LONGEST_TAIL = 2**23
# It ends a Vision's file, after four bytes with the length of the DICOM part.
_SIGNATURE = b"LARGE_PET_LM_RAWDATA"


def unwrap_dicom(path: Path) -> tuple[str, int, int] | None:
    """Return the header's text, and the offset and size of the data; None without a header."""
    dataset = _dataset(path, defer_size=1024)
    if (text := _header_text(dataset)) is None:
        return None
    element = dataset.get_item(_DATA_TAG, keep_deferred=True) if _DATA_TAG in dataset else None
    if element is None or not getattr(element, "length", 0):
        return text, 0, 0
    if dataset.file_meta.get("TransferSyntaxUID") == pydicom.uid.DeflatedExplicitVRLittleEndian:
        raise InputError("This DICOM file is deflated. Export it again without compression.")
    return text, element.value_tell, min(element.length, path.stat().st_size - element.value_tell)


def unwrap_ptd(path: Path) -> tuple[str, int, int]:
    """As `unwrap_dicom`, for a .ptd file: the data, followed by a whole DICOM file."""
    start = max(path.stat().st_size - _LONGEST_TAIL, 0)
    with path.open("rb") as stream:
        stream.seek(start)
        tail = stream.read()
    tail = tail[: -len(_SIGNATURE) - 4] if tail.endswith(_SIGNATURE) else tail
    found = tail.find(_PREAMBLE)
    text = None if found < 0 else _header_text(_dataset(io.BytesIO(tail[found:])))
    if text is None:
        raise InputError(
            "A .ptd file ends with a DICOM part that holds its Interfile header, but this one "
            "does not. It may be truncated: copy or export it again."
        )
    return text, 0, start + found


def _dataset(source: Any, **options: Any) -> Any:
    with parsing(), lenient():
        return pydicom.dcmread(source, force=True, **options)


def _header_text(dataset: Any) -> str | None:
    for tag in _HEADER_TAGS:
        with parsing():
            value = dataset[tag].value if tag in dataset else None
        data = value.encode() if isinstance(value, str) else value
        if isinstance(data, bytes) and (found := re.search(rb"(?i)!?INTERFILE\s*:=[^\0]*", data)):
            return re.sub(r"\r+\n?", "\n", found[0].decode(errors="replace"))
    return None
