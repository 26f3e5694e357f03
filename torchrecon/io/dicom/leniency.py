"""Scanners bend DICOM's rules for names and identifiers, which does the pixels no harm."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def lenient() -> Iterator[None]:
    """Hide pydicom's warnings within a block."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")
        yield
