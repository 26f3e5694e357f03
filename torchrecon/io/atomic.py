"""Writing that leaves either the whole new file or what was there before."""

import errno
import json
import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchrecon.errors import InputError
from torchrecon.io.files import user_path

PARTIAL = ".partial-"


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a path of the same name to write to; it replaces `path` if the block ends well."""
    path = user_path(path)
    with staging_folder(path.parent) as folder:
        yield folder / path.name


@contextmanager
def staging_folder(folder: Path) -> Iterator[Path]:
    """Yield an empty folder, whose files move into `folder` once all of them are written.

    A folder among them replaces the whole of its namesake.
    """
    with write_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=PARTIAL, dir=folder))
        try:
            yield stage
            files = sorted(stage.iterdir(), key=lambda file: file.stat().st_mtime_ns)
            for file in filter(Path.is_file, stage.rglob("*")):
                with file.open("rb+") as stream:
                    os.fsync(stream.fileno())
            for file in files:
                if file.is_dir() and (folder / file.name).exists():
                    (folder / file.name).replace(stage / f"{PARTIAL}{file.name}")
                file.replace(folder / file.name)
        finally:
            shutil.rmtree(stage, ignore_errors=True)


@contextmanager
def write_errors(folder: Path) -> Iterator[None]:
    """Turn a failure to write into a message that names the folder and the cure."""
    try:
        yield
    except OSError as error:
        shown = folder.parent if folder.name.startswith(PARTIAL) else folder
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            cause = f"the disk is full ({os.strerror(error.errno)}). Free some space, or choose"
        else:
            cause = f"{error.strerror or error}. Choose"
        raise InputError(f"Cannot write to {shown}: {cause} another folder.") from error


def check_writable(folder: Path) -> None:
    """Refuse a folder that cannot be made or written to, and leave no trace."""
    with write_errors(folder):
        nearest = next(each for each in (folder, *folder.parents) if each.exists())
        if not nearest.is_dir():
            raise NotADirectoryError(errno.ENOTDIR, f"{nearest} is a file, not a folder")
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as probe:
            probe.write(b"\0")


def write_text(path: str | Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_json(path: str | Path, content: Any) -> None:
    """Write strict JSON atomically: NaN and infinity become null."""
    write_text(path, json.dumps(_finite(content), indent=2, ensure_ascii=False) + "\n")


def _finite(content: Any) -> Any:
    if hasattr(content, "tolist"):
        return _finite(content.tolist())
    if isinstance(content, dict):
        return {key: _finite(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [_finite(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content
