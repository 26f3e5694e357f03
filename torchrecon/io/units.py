"""Units of time and of activity concentration, as headers and sidecars spell them."""

import re
import unicodedata

from torchrecon.errors import InputError

_SECONDS = {
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
}
_MILLILITRES = {"ml": 1.0, "cc": 1.0, "ccm": 1.0, "cm3": 1.0, "l": 1e3, "ul": 1e-3, "mm3": 1e-3}
# Nobody images millibecquerels or megacuries, so the case of an m does not matter.
_BECQUERELS = {"bq": 1.0, "kbq": 1e3, "mbq": 1e6, "gbq": 1e9}
_BECQUERELS |= {"pci": 0.037, "nci": 37.0, "uci": 3.7e4, "mci": 3.7e7, "ci": 3.7e10}
_WORDS = {"becquerels?": "bq", "curies?": "ci", "lit(er|re)s?": "l", "nano": "n", "micro": "u"}
_WORDS |= {"milli|mega": "m", "kilo": "k"}
_CONCENTRATION = re.compile(r"([a-z]?(?:bq|ci))(?:/|per|_|[*.·]?)([a-z]+3?)(?:-1)?")
_OTHER_UNITS = re.compile(r"suv\w*|cps|cpm|counts|%|percent|a\.?u\.?|[%a-z]*(?:bq|ci|id|cps)/\w+")


def is_unit(text: str) -> bool:
    """Return whether `text` is a unit, as opposed to a part of a name."""
    return is_time(text) or is_concentration(text) or bool(_OTHER_UNITS.fullmatch(_plain(text)))


def is_time(unit: str) -> bool:
    return _plain(unit) in _SECONDS


def is_unit_of_values(text: str) -> bool:
    """Return whether `text` is the unit of a curve's values, and not one of time."""
    return is_unit(text) and not is_time(text)


def is_concentration(unit: str) -> bool:
    return _becquerels_per_ml(unit) is not None


def is_suv(unit: str | None) -> bool:
    """Return whether a unit is any kind of standardised uptake value."""
    return is_suv_by_weight(unit) or _plain(unit or "").startswith(("suv", "cm2/ml"))


def is_suv_by_weight(unit: str | None) -> bool:
    return _plain(unit or "") in ("suv", "suvbw", "g/ml", "gml", "g/cc")


def seconds_per(unit: str | None) -> float:
    """Return the length of a unit of time in s. An undeclared unit is the second."""
    if unit is not None and not is_time(unit):
        raise InputError(f"{unit!r} is not a unit of time. Use s, min, h or ms.")
    return 1.0 if unit is None else _SECONDS[_plain(unit)]


def activity_factor(source: str | None, target: str | None) -> float:
    """Return what converts concentrations in `source` to `target`; 1 if either is undeclared."""
    if source is None or target is None or same_unit(source, target):
        return 1.0
    have, want = _becquerels_per_ml(source), _becquerels_per_ml(target)
    if have is None or want is None:
        raise InputError(
            f"Cannot convert {source!r} to {target!r}. Give blood and tissue in the same unit, "
            "or both as concentrations such as Bq/mL, kBq/mL or nCi/cc."
            + " For a series in SUV, give dose over weight, in Bq/g, as calibration=NUMBER."
            * is_suv_by_weight(target)
        )
    return have / want


def same_unit(first: str, second: str) -> bool:
    """Return whether two spellings mean one unit."""
    if is_suv_by_weight(first) and is_suv_by_weight(second):
        return True
    meanings = {(_becquerels_per_ml(unit), _SECONDS.get(_plain(unit))) for unit in (first, second)}
    return _plain(first) == _plain(second) or (len(meanings) == 1 and (None, None) not in meanings)


def _becquerels_per_ml(unit: str) -> float | None:
    text = _plain(unit)
    for word, symbol in _WORDS.items():
        text = re.sub(word, symbol, text)
    match = _CONCENTRATION.fullmatch(text)
    if match and match[1] in _BECQUERELS and match[2] in _MILLILITRES:
        return _BECQUERELS[match[1]] / _MILLILITRES[match[2]]
    return None


def _plain(unit: str) -> str:
    text = unicodedata.normalize("NFKC", unit).casefold()
    return re.sub(r"[\s^]", "", text).replace("\u03bc", "u").replace("\u2212", "-")
