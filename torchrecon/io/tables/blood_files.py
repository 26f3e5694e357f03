"""The files that hold the blood of one scan, told by their names."""

import re
from pathlib import Path

from torchrecon.errors import InputError
from torchrecon.io.tables.blood_columns import AUTOMATIC, SAMPLING, scan_in_name

_RECORDING = re.compile(r"(?:^|_)recording-([^_]+)", re.IGNORECASE)
_NOT_ARTERIAL = re.compile(r"^ven|venous|idif|image", re.IGNORECASE)
_SUFFIXES = (".tsv", ".csv", ".txt", ".xlsx", ".bld", ".crv", ".dft", ".kbq", ".if")


def is_recording(path: Path) -> bool:
    """Tell whether a file is named for a way of sampling, and so may be one of several."""
    return _is_bids(path) or bool(re.search(SAMPLING, path.stem.lower()))


def is_automatic(path: Path) -> bool:
    """Tell whether a file is named as an autosampler's."""
    label = _RECORDING.search(path.stem)
    words = (label[1] if label else path.stem).lower()
    return bool(re.search(rf"(?:{AUTOMATIC})(?:(?![a-z])|blood|whole)", words))


def _is_bids(path: Path) -> bool:
    return path.stem.lower().endswith("_blood") and bool(_RECORDING.search(path.stem))


def is_arterial(path: Path) -> bool:
    """Tell whether a recording's label leaves it open that it is from an artery."""
    label = _RECORDING.search(path.stem)
    return not (label and _NOT_ARTERIAL.search(label[1]))


def files_beside(path: Path) -> list[Path]:
    """Return the other files whose name differs only in the recording, or in the kind of curve."""
    scan = _scan_of(path)
    if scan is None:
        return []
    others = (each for each in sorted(path.parent.iterdir()) if each.name != path.name)
    return [each for each in others if _scan_of(each) == scan and each.is_file()]


def file_in(folder: Path) -> Path:
    """Return a file of the one scan whose blood a folder holds, and of plasma if there is one."""
    files = [each for each in sorted(folder.iterdir()) if each.suffix.lower() in _SUFFIXES]
    files.sort(
        key=lambda each: (not is_arterial(each), not re.search("(?i)plasma|manual", each.stem))
    )
    scans = {_scan_of(each): each for each in reversed(files) if _scan_of(each)}
    if len(scans) != 1:
        names = ", ".join(sorted(each.name for each in scans.values())[:6])
        held = f"the blood of several scans ({names})" if scans else "no file named as blood"
        raise InputError(f"{folder} holds {held}. Name one file.")
    return next(iter(scans.values()))


def _scan_of(path: Path) -> tuple[str, str] | None:
    if path.name.startswith((".", "~$")):  # what macOS and Excel leave beside a file
        return None
    scan = _RECORDING.sub("", path.stem.lower()) if _is_bids(path) else scan_in_name(path)
    return None if scan is None else (scan, path.suffix.lower().replace(".crv", ".bld"))
