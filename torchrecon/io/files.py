"""What every reader does first: find the file, and put its name to whatever goes wrong."""

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from zipfile import BadZipFile

from torchrecon.errors import InputError

_DAMAGED = (OSError, EOFError, BadZipFile, zlib.error)


@contextmanager
def reading(path: str | Path) -> Iterator[Path]:
    """Yield the path of a file or folder that exists. Errors in the block get its name."""
    path = user_path(path)
    try:
        _require(path)
        yield path
    except InputError as error:
        if str(path) in str(error):
            raise
        raise InputError(f"{path}: {error}") from None
    except PermissionError as error:
        raise InputError(f"{path}: {error.strerror}. Ask for the right to read it.") from None
    except _DAMAGED as error:
        raise InputError(f"{path}: {_damaged(error)}") from None


@contextmanager
def naming(subject: object) -> Iterator[None]:
    """Begin the message of an `InputError` in the block with what it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


@contextmanager
def parsing() -> Iterator[None]:
    """Wrap a call to another library's parser, which may raise anything on a broken file."""
    try:
        yield
    except (InputError, PermissionError, MemoryError):
        raise
    except Exception as error:
        raise InputError(_damaged(error)) from None


def _damaged(cause: object) -> str:
    """Return the message for a file that its format's parser gave up on."""
    detail = " ".join(str(cause).split())[:200]
    return (
        f"The file is damaged, cut short, or not of the kind that its name says ({detail}). "
        "Copy or export it again."
    )


def user_path(path: str | Path) -> Path:
    """Return a path with `~` expanded. Unlike pathlib, leave a name such as `~scan.npz` alone."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def suffix_of(path: Path) -> str:
    """Return the suffix in lower case; that of `scan.NII.gz` is `.nii`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def stem_of(path: Path) -> str:
    """Return the name without its suffix; that of `scan.nii.gz` is `scan`."""
    return Path(path.name.removesuffix(".gz")).stem


def first_bytes(path: Path, count: int) -> bytes:
    """Return the start of a file, by which its format is told."""
    with path.open("rb") as stream:
        return stream.read(count)


def _require(path: Path) -> None:
    if not path.exists():
        beside = [each.name for each in path.parent.iterdir()] if path.parent.is_dir() else []
        close = get_close_matches(path.name, beside, n=1, cutoff=0.75)
        cure = f"Did you mean {path.with_name(close[0])}?" if close else "Check the path."
        raise InputError(f"{path}: no such file; it does not exist or was moved. {cure}")
    if path.is_file() and path.stat().st_size == 0:
        raise InputError("The file is empty. Copy or export it again.")
