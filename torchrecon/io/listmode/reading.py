"""Which reader takes a list-mode file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from torchrecon.io.listmode.gate import read_gate
from torchrecon.io.listmode.gate_trees import is_root
from torchrecon.io.listmode.petsird import is_petsird, read_petsird
from torchrecon.io.listmode.safir import is_safir, read_safir
from torchrecon.io.listmode.siemens import is_siemens_list, read_siemens_list


class Format(NamedTuple):
    """A list-mode format.

    `read(path, overrides)` returns the fields of a `Study`, with a list of `notices`. It may look
    at the user's overrides, and removes those that it has used up.
    """

    name: str
    recognises: Callable[[Path], bool]
    read: Callable[[Path, dict[str, Any]], dict[str, Any]]


_FORMATS = (
    Format("PETSIRD", is_petsird, read_petsird),
    Format("GATE", is_root, read_gate),
    Format("SAFIR", is_safir, read_safir),
    Format("Siemens list mode", is_siemens_list, read_siemens_list),
)


def list_mode_format(path: Path) -> Format | None:
    """Return the format of a list-mode file, or None for anything else."""
    return next((each for each in _FORMATS if path.is_file() and each.recognises(path)), None)
