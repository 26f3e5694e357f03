"""What the commands print. Results go to standard output; notices and errors to standard error."""

import re
import sys
from typing import TextIO

# Text from a file must not move the cursor or recolour the terminal.
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def say(text: str) -> None:
    """Print a result."""
    _print(text, sys.stdout)


def notice(text: str) -> None:
    """Print something that was assumed, or that the user should check."""
    _print(f"Notice: {text}", sys.stderr)


def error(text: str) -> None:
    """Print why a command stopped."""
    _print(f"Error: {text}", sys.stderr)


def _print(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    printable = _CONTROLS.sub("?", text).encode(encoding, "backslashreplace").decode(encoding)
    print(printable, file=stream, flush=True)
