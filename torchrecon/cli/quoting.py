"""Quote paths and other text for Hydra, so that users need not know its grammar."""

import os
import re
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

_PATH_KEYS = frozenset(
    {"scan", "scans", "out", "image", "tacs", "blood", "checkpoint", "mask", "labels", "sidecar"}
    | {"blood_mask", "dir", "like", "bids", "reference", "population", "label_names"}
)
_MAY_BE_LISTS = frozenset({"blood", "reference"})
_NEVER_SWEPT = frozenset({"out", "axes", "dir"})
_TEXT_KEYS = frozenset(
    {"axes", "variable", "raw_dtype", "patient_name", "patient_id", "time_zero", "radionuclide"}
)
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_NUMBERS = re.compile(rf"[(\[]?\s*{_NUMBER}(\s*[,x]\s*{_NUMBER})+\s*[)\]]?")
_LITERAL = re.compile(r"(?i)true|false|[-+\d.e,\[\] ]+")
_FUNCTION = re.compile(r"(choice|range|interval|glob|sort|shuffle|tag|str|int|float)\(.*\)")


def quoted(override: str, *, sweep: bool) -> str:
    """Return `key=value` in Hydra's grammar. In a sweep, commas part all but existing paths."""
    key, equals, value = override.partition("=")
    name = key.lstrip("+~")
    last = name.rpartition(".")[2]
    in_study = name.startswith("study.")
    if in_study and value == "null":
        return f"{key}=none"  # null is the default, which would leave the file's value in place
    if sweep and name == "out":
        value = os.path.expanduser(value)  # noqa: PTH111  # Hydra would make a folder named ~
    if not equals or not value or _is_hydra_syntax(value):
        return override
    if (in_study or name == "raw_shape") and not sweep and _NUMBERS.fullmatch(value):
        return f"{key}=[{value.strip('()[]').replace('x', ',')}]"
    if name in _MAY_BE_LISTS and re.fullmatch(r"\[[^'\"]*\]", value) and not _exists(value):
        items = [_quote(each.strip()) for each in _split(value[1:-1]) if each.strip()]
        return override if "]" in value[:-1] else f"{key}=[{','.join(items)}]"
    if in_study:
        is_text = not _LITERAL.fullmatch(value)
    elif name in ("exam.tracer", "exam.injection"):
        is_text = not re.fullmatch(_NUMBER, value)
    else:
        is_text = last in _PATH_KEYS | _TEXT_KEYS or ("." in value and _exists(value))
    if not is_text or (last == "axes" and value.startswith("[")):
        return override
    parts = _split(value) if sweep and last not in _NEVER_SWEPT else [value]
    return f"{key}={','.join(map(_quote, parts))}"


def _is_hydra_syntax(value: str) -> bool:
    in_quotes = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    return value == "null" or (
        (in_quotes or bool(_FUNCTION.fullmatch(value))) and not _exists(value)
    )


def _split(value: str) -> list[str]:
    """Split at commas, but keep together the longest runs that name a path."""
    pieces, parts = value.split(","), []
    while pieces:
        runs = range(len(pieces), 1, -1)
        length = next((n for n in runs if _exists(",".join(pieces[:n]))), 1)
        parts.append(",".join(pieces[:length]))
        del pieces[:length]
    return parts


def _quote(text: str) -> str:
    if _exists(text) or not re.search(r"\$\{[^{}]+\}", text):
        text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)  # part of the name, not an interpolation
    return text if text == "null" else QuotedString(text, Quote.single).with_quotes()


def _exists(text: str) -> bool:
    try:
        return Path(text).expanduser().exists()
    except (OSError, RuntimeError):
        return False
