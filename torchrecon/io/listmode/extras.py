"""The libraries that only one format needs."""

from importlib import import_module
from types import ModuleType

from torchrecon.errors import InputError


def import_extra(module: str, extra: str, files: str) -> ModuleType:
    """Return a module, or say which extra brings it. `files` names those that it reads."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{files} are read with {module}. Install it: pip install 'torchrecon[{extra}]'."
        ) from None
