"""The error that bad input raises, and the checks that many modules share."""

import math
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real

__all__ = ["InputError"]


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the cure."""


def nearest_names(name: object, valid: Iterable[str]) -> str:
    """Return a sentence that offers the valid names, the closest first."""
    names = sorted(valid)
    close = get_close_matches(str(name).lower(), names, n=3)
    guess = f"Did you mean {' or '.join(close)}? " if close else ""
    return f"{guess}Choose from: {', '.join(names)}."


def check_choice(name: str, value: str, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`."""
    names = list(choices)
    if value not in names:
        raise InputError(f"Unknown {name} {value!r}. {nearest_names(value, names)}")
    return value


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """Return `value` if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """Return `value` if it is a finite number above zero, or at zero with `or_zero`."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (0 < number < math.inf or (or_zero and number == 0)):
        kind = "zero or a positive number" if or_zero else "a positive number"
        raise InputError(f"{name} must be {kind}, not {value!r}.")
    return number


def check_share(name: str, value: object, *, or_zero: bool = False) -> float:
    """Return `value` as a float, if it lies between 0 and 1."""
    share = check_positive(name, value, or_zero=or_zero)
    if share >= 1:
        raise InputError(f"{name} is a fraction and must be below 1, not {value!r}.")
    return share


def check_flag(name: str, value: object) -> bool:
    """Return `value` if it is true or false. The text "false" would pass for true."""
    if value not in (True, False):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)
