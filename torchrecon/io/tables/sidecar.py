"""PET-BIDS sidecars: finding the JSON files of a data file, and reading their entries."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.applied import statuses
from torchrecon.io.files import stem_of, user_path
from torchrecon.io.tables.headings import Column, as_key
from torchrecon.io.tables.numerals import is_missing, parse_all
from torchrecon.io.text import read_text
from torchrecon.io.units import activity_factor, is_concentration, same_unit

_NO_UNIT = ("arbitrary", "arbitraryunits", "au", "unknown")
_SPACED = {as_key("dead time"): "dead time"}
_BIDS_DEPTH = 4
# A string, which is kept; or a comment or a trailing comma, which editing by hand leaves behind.
_NOT_JSON = re.compile(r'("(?:[^"\\]|\\.)*")|//[^\n]*|,(?=\s*[\]}])')


@dataclass(frozen=True)
class Sidecar:
    """The entries of one sidecar or more. Keys match in any letter case.

    Attributes:
        entries: The values, by their key in lower case.
        sources: The file that each came from.
    """

    entries: dict[str, Any] = field(default_factory=dict)
    sources: dict[str, Path] = field(default_factory=dict)

    def __or__(self, nearer: Sidecar) -> Sidecar:
        return Sidecar(self.entries | nearer.entries, self.sources | nearer.sources)

    def get(self, key: str) -> Any:
        """Return an entry, or None if it is absent, null or n/a."""
        value = self.entries.get(as_key(key))
        return None if isinstance(value, str) and is_missing(value.strip()) else value

    def numbers(self, key: str) -> np.ndarray | None:
        """Return an entry that is a number or a list of them, even if they are in quotes."""
        if (value := self.get(key)) is None:
            return None
        items = value if isinstance(value, list) else [value]
        items = [item[0] if isinstance(item, list) and len(item) == 1 else item for item in items]
        values = parse_all([str(item).strip() for item in items])
        if not values:
            raise self.wrong(key, "a number or a list of numbers")
        return np.array(values)

    def factors(self, key: str) -> np.ndarray:
        """Return factors that only inform. A converter may have left them empty."""
        value = self.get(key)
        items = value if isinstance(value, list) else [value]
        return np.array([each for each in items if isinstance(each, int | float)])

    def flag(self, key: str) -> bool | None:
        """Return an entry that is true or false."""
        if (value := self.get(key)) is None:
            return None
        word = str(value).strip().lower()
        if word not in ("true", "yes", "1", "false", "no", "0"):
            raise self.wrong(key, "true or false")
        return word in ("true", "yes", "1")

    def text(self, key: str) -> str | None:
        value = self.get(key)
        if value is not None and not isinstance(value, str):
            raise self.wrong(key, "text")
        return value and value.strip()

    @property
    def units(self) -> str | None:
        """The unit of the image or of the region curves, if one is known."""
        unit = self.text("Units") or self.text("Unit")
        return None if unit is None or as_key(unit) in _NO_UNIT else unit

    @property
    def dose(self) -> float | None:
        """InjectedRadioactivity in Bq, if it is given with its unit."""
        dose = self.factors("InjectedRadioactivity")
        unit = f"{self.get('InjectedRadioactivityUnits')}/mL"
        if len(dose) != 1 or dose[0] <= 0 or not is_concentration(unit):
            return None
        return float(dose[0]) * activity_factor(unit, "Bq/mL")

    @property
    def body_weight(self) -> float | None:
        """In kg."""
        weight = np.r_[self.factors("BodyWeight"), self.factors("PatientWeight")]
        return float(weight[0]) if len(weight) and weight[0] > 0 else None

    @property
    def applied(self) -> dict[str, str]:
        """The corrections that are declared, as in `Volume.applied`."""
        none = str(self.get("AttenuationCorrection") or "").lower() in ("none", "no", "nac")
        applied = statuses({"attenuation": False if none else None}, self.units)
        if isinstance(listed := self.get("CorrectionsApplied"), dict):
            applied |= {
                _SPACED.get(name) or str(name): str(state) for name, state in listed.items()
            }
        return applied

    def column_unit(self, column: Column, names: tuple[str, ...] = ()) -> str | None:
        """Return a column's unit from its heading or from here. The two must agree."""
        key = next((key for key in (column.key, *names) if self.get(key) is not None), column.key)
        entry = self.get(key)
        if not isinstance(entry, dict):
            return column.unit
        declared = Sidecar(entry, dict.fromkeys(entry, self.sources[as_key(key)])).units
        if column.unit and declared and not same_unit(column.unit, declared):
            raise InputError(
                f"{self.sources[as_key(key)]} gives the column {column.heading!r} in {declared}, "
                f"but the table gives it in {column.unit}. Correct one of them."
            )
        return column.unit or declared

    def wrong(self, key: str, kind: str) -> InputError:
        """Return the error for an entry that is not of this `kind`."""
        shown = json.dumps(self.get(key))[:60]
        return InputError(f"{self.sources[as_key(key)]}: {key} must be {kind}, but is {shown}.")


def read_sidecar(path: str | Path) -> Sidecar:
    """Read one JSON sidecar."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for key, value in pairs:
            if entries.setdefault(as_key(key), value) not in (value,):
                raise InputError(f"{path} gives {key} twice, with different values. Keep one.")
        return entries

    text = _NOT_JSON.sub(lambda match: match[1] or "", read_text(path))
    try:
        entries = json.loads(text, object_pairs_hook=unique, strict=False)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. Correct it there.") from None
    if not isinstance(entries, dict):
        raise InputError(f'{path} must hold named entries, such as {{"Units": "Bq/mL"}}.')
    entries = {key: value for key, value in entries.items() if value is not None}
    return Sidecar(entries, dict.fromkeys(entries, Path(path)))


def find_sidecar(path: str | Path, inherit: str = "pet") -> Sidecar:
    """Return what the sidecars of a data file say; nothing if it has none.

    The file's own sidecar has its name and the suffix `.json`. It overrides those that BIDS lets
    it inherit: each `*_pet.json` (or other `inherit`) whose entities, like `sub-01`, are all its.
    """
    merged = Sidecar()
    for file in inherited_files(path, inherit, ".json"):
        merged |= read_sidecar(file)
    return merged


def inherited_files(path: str | Path, inherit: str, extension: str) -> list[Path]:
    """Return the files with this extension that describe a data file, the nearest last."""
    path = user_path(path).absolute()
    stem = stem_of(path).lower()
    entities = set(stem.split("_"))
    found = []
    for height, folder in enumerate(_bids_folders(path.parent)):
        for file in (each for each in folder.glob("*.*") if each.suffix.lower() == extension):
            *own, suffix = file.stem.lower().split("_")
            is_own = height == 0 and file.stem.lower() == stem
            in_bids = bool(own) or height > 0
            if is_own or (in_bids and suffix == inherit and entities.issuperset(own)):
                found.append((is_own, -height, len(own), file))
    return [file for *_, file in sorted(found)]


def _bids_folders(folder: Path) -> list[Path]:
    """Return `folder`, and those above it up to the root of its BIDS data set if it is in one."""
    chain = [folder, *folder.parents][:_BIDS_DEPTH]
    for height, each in enumerate(chain):
        if (each / "dataset_description.json").exists():
            return chain[: height + 1]
    return [folder]
