"""Any scan, stored once in our own format."""

from pathlib import Path
from typing import Any

from torchrecon.errors import InputError, check_choice
from torchrecon.io.atomic import check_writable
from torchrecon.io.files import suffix_of, user_path
from torchrecon.io.scans.scan import SCAN_SUFFIXES, load, save
from torchrecon.physics import Study


def convert(scan: str | Path, out: str | Path, *, overwrite: bool = False, **options: Any) -> Study:
    """Read a scan in any format, store it with its notices, and return it.

    The stored file opens at once and needs no options, where a raw one may take minutes.

    Args:
        scan: A file that `load` reads.
        out: The file to write, as .h5 or .npz. It is checked before the scan is read.
        overwrite: Replace that file, unless it is the scan itself.
        options: Those of `load`, and any field of `Study`.
    """
    source, target = user_path(scan), user_path(out)
    check_choice("suffix", suffix_of(target), SCAN_SUFFIXES)
    if target.exists() and source.exists() and target.samefile(source):
        raise InputError(f"{target} is the scan itself. Choose another file with out=.")
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists. Choose another out=, or set overwrite=true.")
    check_writable(target.parent)
    study = load(scan, **options)
    save(study, target)
    return study
