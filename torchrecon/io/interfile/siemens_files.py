"""Where the header and the data of a Siemens raw file are, whichever of its files is given."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.arrays.containers import format_of
from torchrecon.io.arrays.raw import read_raw
from torchrecon.io.files import first_bytes, suffix_of
from torchrecon.io.interfile.data import data_file, number_type
from torchrecon.io.interfile.header import Header

_KIND_OF_DATA = {".l": "list mode", ".n": "normalisation", ".s": None, ".bf": None}
_HEADER_SUFFIXES = {".hdr", ".hl", ".hs", ".hn"}
_SEARCHED_BYTES = 2**20


@dataclass(frozen=True)
class SiemensFile:
    """An Interfile header, and its data: `size` bytes of the file `data`, from `offset`."""

    header: Header
    data: Path
    offset: int
    size: int

    def read(self, shape: Sequence[int], start: int) -> np.ndarray:
        """Return an array of the header's number type, from `start` bytes into the data."""
        kind = number_type(self.header)
        if (end := start + math.prod(shape) * kind.itemsize) > self.size:
            raise InputError(
                f"The data have {self.size:,} bytes, but the header describes {end:,}: "
                f"{self.data.name} is truncated. Copy or export it again."
            )
        return read_raw(self.data, shape, kind, self.offset + start)


def is_siemens(header: Header) -> bool:
    """Tell whether a header has Siemens' own keys."""
    return "SMS-MI header name space" in header or "axial compression" in header


def siemens_kind(path: Path) -> str | None:
    """Return `list mode`, `sinogram` or `normalisation`; None if it is no Siemens raw file."""
    found = _find(path) if path.is_file() else None
    if found is None:
        return _KIND_OF_DATA.get(suffix_of(path)) if format_of(path) is None else None
    header = found if isinstance(found, Header) else found.header
    words = header.word("SMS-MI header name space") + header.word("data format")
    if "image" in words:
        return None
    if "petlink" in words or "coincidencelist" in words:
        return "list mode"
    if "number of normalization components" in header or "normalization component [1]" in header:
        return "normalisation"
    return "sinogram" if "sinogram" in words or "segment table" in header else None


def open_siemens(path: Path) -> SiemensFile:
    """Return the header and data of a file for which `siemens_kind` has an answer."""
    found = _find(path)
    if found is None:
        raise InputError(
            f"These Siemens data need their header. Put {path.name}.hdr beside them, or give the "
            "DICOM file that they came in."
        )
    if isinstance(found, Header):
        return _whole(found, _data_of(found))
    if not found.size:
        raise InputError(
            f"The file has a header but no data. Put {path.with_suffix('.bf').name} beside it."
        )
    return found


def siemens_header(path: Path) -> Header | None:
    """Return the header alone, which may refuse the file before its data are looked for."""
    found = _find(path)
    return found.header if isinstance(found, SiemensFile) else found


def _find(path: Path) -> SiemensFile | Header | None:
    """Return a header that was given alone, or else the header with its data."""
    suffix, kind = suffix_of(path), format_of(path)
    if suffix == ".ptd" or kind == "dicom":
        return _unwrapped(path)
    if kind == "interfile":
        return header if is_siemens(header := Header(path)) else None
    if suffix not in _KIND_OF_DATA or kind is not None:
        return None
    beside = next(_headers_of(path), None)
    if beside is None and suffix == ".bf":
        raise InputError(
            f"A .bf file holds only data. Put the DICOM file {path.stem}.dcm or .IMA beside it."
        )
    return None if beside is None else _whole(beside, path)


def _unwrapped(path: Path) -> SiemensFile | None:
    is_ptd = format_of(path) != "dicom"
    if not is_ptd and b"INTERFILE" not in first_bytes(path, _SEARCHED_BYTES).upper():
        return None
    from torchrecon.io.dicom import siemens_raw  # pydicom is slow to import

    found = siemens_raw.unwrap_ptd(path) if is_ptd else siemens_raw.unwrap_dicom(path)
    if found is None:
        return None
    text, offset, size = found
    header = Header(path, text)
    for beside in _namesakes(path):
        if suffix_of(beside) == ".bf" and beside.stat().st_size > size and not is_ptd:
            return _whole(header, beside)
    return SiemensFile(header, path, offset, size)


def _headers_of(data: Path) -> Iterator[Header]:
    """Yield the Siemens headers of a data file: those of its name, then any that name it."""
    own = [each for each in _namesakes(data) if each != data]
    others = sorted(each for each in data.parent.iterdir() if each.is_file())
    for file in (*own, *others):
        with suppress(InputError, OSError):  # a broken file beside it is not this one's fault
            if file in own and format_of(file) == "dicom" and suffix_of(data) == ".bf":
                if (wrapped := _unwrapped(file)) is not None:
                    yield wrapped.header
            elif _HEADER_SUFFIXES & {each.lower() for each in file.suffixes}:
                header = Header(file)
                named = PureWindowsPath(header.text("name of data file", "")).name.lower()
                is_its = named == data.name.lower() or file.stem.lower() == data.name.lower()
                if is_its and is_siemens(header):
                    yield header


def _namesakes(path: Path) -> list[Path]:
    """Return the files beside one that have its stem, or its whole name before their suffix."""
    names = path.stem.lower(), path.name.lower()
    files = (each for each in sorted(path.parent.iterdir()) if each.is_file())
    return [each for each in files if each.stem.lower() in names or each.name.lower() in names]


def _data_of(header: Header) -> Path:
    """Return the file that a header names, or else the one that was renamed with it."""
    try:
        return data_file(header)
    except InputError:
        renamed = header.path.with_suffix("")
        if suffix_of(renamed) not in _KIND_OF_DATA or not renamed.is_file():
            raise
        header.notices.append(f"The header's data file is missing: {renamed.name} is read.")
        return renamed


def _whole(header: Header, data: Path) -> SiemensFile:
    offset = header.count("data offset in bytes", 0, minimum=0)
    if data.stat().st_size <= offset:
        raise InputError(f"{data.name} holds no data. Copy or export it again.")
    return SiemensFile(header, data, offset, data.stat().st_size - offset)
