"""MATLAB's objects, such as text in double quotes and tables, which SciPy cannot read."""

import warnings
from pathlib import Path
from typing import Any

from torchrecon.errors import InputError

_CURE = (
    "In MATLAB, save text as char, in single quotes or with char(...), and other values as "
    "plain arrays"
)


def load_objects(path: Path, what: str, names: list[str] | None = None) -> dict[str, Any]:
    """Return variables of a file with objects. `what` begins the message if that fails."""
    try:
        import matio
    except ImportError:
        raise InputError(f"{what}. {_CURE}; or pip install 'torchrecon[matlab]'.") from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about other objects, which are refused on use
            return matio.load_from_mat(str(path), variable_names=names)
    except Exception:  # it has no one error class
        raise undecoded(what) from None


def undecoded(what: str) -> InputError:
    return InputError(f"{what} that could not be decoded. {_CURE}.")
