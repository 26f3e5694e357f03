"""Text files, in the encodings that editors and spreadsheets save."""

import codecs
import re
from pathlib import Path

from torchrecon.errors import InputError
from torchrecon.io.files import user_path

LARGEST_TEXT = 256 * 2**20

# The little-endian mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19]")


def read_text(path: str | Path) -> str:
    """Return a file's text, with `\\n` line ends and no byte-order mark.

    UTF-8, UTF-16 and UTF-32 are recognised. Anything else is read as Windows-1252, which leaves
    the digits and the ASCII letters of every code page as they are.
    """
    data = read_bytes(path)
    try:
        text = _decode(data)
    except UnicodeError:
        raise InputError(f"{path}: the text is cut short or damaged. Save it as UTF-8.") from None
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")  # padding, and the DOS end-of-file mark
    if _CONTROLS.search(text):
        raise InputError(f"{path} is not a text file. Save it as plain text in UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", text)


def read_bytes(path: str | Path) -> bytes:
    """Return the bytes of a file that is small enough to be a table or a header."""
    try:
        with user_path(path).open("rb") as file:
            size = user_path(path).stat().st_size
            if size > LARGEST_TEXT:
                raise InputError(
                    f"{path} has {size / 2**20:.0f} MB, too much for a table or a header. "
                    "Check that it is the right file."
                )
            return file.read(min(size or LARGEST_TEXT, LARGEST_TEXT))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    # Without a mark, UTF-16 shows as a zero in every other byte.
    head = data[:1024].rstrip(b"\0")
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
