"""The PET scans of a BIDS data set, and the files that belong to each."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from torchrecon.errors import InputError
from torchrecon.io.tables.blood_files import is_arterial, is_automatic
from torchrecon.io.tables.sidecar import Sidecar, find_sidecar
from torchrecon.io.tables.table import NoHeader, read_table

# The entities that tell one acquisition from another, in the order of BIDS.
_OF_A_SCAN = ("sub", "ses", "task", "acq", "trc", "rec", "run")
_NO_DATA = ("sourcedata", "code", "stimuli", "figures", "logs")
_DEEPEST = 8
CURVES, IMAGES, LABELS = "*_tacs.tsv", "*_pet.nii*", "*_dseg.nii*"


@dataclass(frozen=True)
class BidsFile:
    """A file that is named for a subject.

    Attributes:
        root: The raw data set that it belongs to, or derives from.
    """

    path: Path
    root: Path
    entities: dict[str, str]

    @property
    def identity(self) -> dict[str, str]:
        return {key: self.entities[key] for key in _OF_A_SCAN if key in self.entities}

    @property
    def is_derived(self) -> bool:
        return "derivatives" in self.path.relative_to(self.root).parts

    def matches(self, pattern: str) -> bool:
        return fnmatchcase(f"/{self.path.relative_to(self.root).as_posix()}", f"*{pattern}")


@dataclass(frozen=True)
class BidsScan:
    """One acquisition.

    Attributes:
        files: Those whose entities do not contradict its own, such as its subject's region map.
    """

    name: str
    root: Path
    identity: dict[str, str]
    files: tuple[BidsFile, ...]

    def own(self, pattern: str) -> list[Path]:
        """Return its own files that match a pattern."""
        return [f.path for f in self.files if f.identity == self.identity and f.matches(pattern)]

    def one(self, pattern: str) -> Path | None:
        """Return the file that matches a pattern and is named most like the scan, if any does."""
        found = self._closest([file for file in self.files if file.matches(pattern)])
        if len(found) > 1:
            names = ", ".join(each.path.name for each in found[:4])
            raise InputError(
                f"Several files match {pattern} ({names}). Choose with a narrower pattern, as in "
                "labels='*seg-gtm_dseg.nii.gz'."
            )
        return found[0].path if found else None

    def blood(self) -> Path | None:
        """Return its main recording, which the reader of blood merges with the others."""
        tables = [file for file in self.files if file.matches("*_blood.tsv")]
        # Blood of another session or tracer would be wrong, though it may leave a name out.
        tables = [f for f in tables if f.identity.get("ses") == self.identity.get("ses")]
        found = self._closest(tables)
        if len({tuple(file.identity.items()) for file in found}) > 1:
            names = ", ".join(each.path.name for each in found[:4])
            raise InputError(f"The blood of several scans could be this one's ({names}).")
        found.sort(key=lambda f: (f.is_derived, not is_arterial(f.path), is_automatic(f.path)))
        return found[0].path if found else None

    def sidecar(self) -> Sidecar:
        """Return what the raw scan's sidecars say, with the subject's weight."""
        raw = [f for f in self.files if f.matches("*_pet.json") and not f.is_derived]
        closest = self._closest(raw)
        own = find_sidecar(closest[0].path) if len(closest) == 1 else Sidecar()
        return _weight(self.root / "participants.tsv", self.identity["sub"]) | own

    def _closest(self, files: list[BidsFile]) -> list[BidsFile]:
        def distance(file: BidsFile) -> int:
            return len(file.identity.keys() ^ self.identity.keys())

        least = min(map(distance, files), default=0)
        return [file for file in files if distance(file) == least]


def find_scans(folder: Path) -> list[BidsScan]:
    """Return the scans that have curves, an image or a sidecar in a folder or below it."""
    folder = Path(os.path.abspath(folder))  # noqa: PTH100  # without following links
    root = _root_of(folder, folder)
    inside = list(_files_in(folder, folder))
    # Derivatives have their blood and their sidecars in the raw data set above them.
    around = [f for f in _files_in(root, root) if not f.is_derived] if root != folder else []
    by_subject: dict[tuple[Path, str], dict[Path, BidsFile]] = {}
    for file in inside + around:
        by_subject.setdefault((file.root, file.entities["sub"]), {})[file.path] = file
    with_data = [file for file in inside if file.matches(CURVES) or file.matches(IMAGES)]
    described = [
        file
        for file in inside
        if file.matches("*_pet.json") and not any(_agree(file, other) for other in with_data)
    ]
    several = len({file.root for file in with_data + described}) > 1
    scans = {}
    for file in with_data + described:
        parts = [f"{key}-{value}" for key, value in file.identity.items()]
        name = "_".join([*file.root.relative_to(root).parts * several, *parts])
        related = by_subject[file.root, file.entities["sub"]].values()
        files = tuple(other for other in related if _agree(file, other))
        scans[name] = BidsScan(name, file.root, file.identity, files)
    return [scans[name] for name in sorted(scans)]


def _agree(first: BidsFile, second: BidsFile) -> bool:
    ours, theirs = first.identity, second.identity
    return first.root == second.root and all(theirs.get(k, v) == v for k, v in ours.items())


def _files_in(folder: Path, top: Path) -> Iterator[BidsFile]:
    for name, folders, files in os.walk(folder, followlinks=True):
        here = Path(name)
        too_deep = len(here.relative_to(folder).parts) >= _DEEPEST
        folders[:] = sorted(f for f in folders if not (too_deep or f[0] == "." or f in _NO_DATA))
        root = _root_of(here, top)
        for file in sorted(each for each in files if each.startswith("sub-")):
            entities = dict(re.findall(r"([a-z]+)-([^_.]+)", file))
            if "sub" in entities:
                yield BidsFile(here / file, root, entities)


def _root_of(folder: Path, otherwise: Path) -> Path:
    """Return the raw data set that a folder is in, or else `otherwise`."""
    chain = [folder, *folder.parents][:_DEEPEST]
    sets = [each for each in chain if (each / "dataset_description.json").exists()]
    derived = [each.parent for each in chain if each.name == "derivatives"]
    within = [each for each in derived if each in sets or each.is_relative_to(otherwise)]
    return next(iter(within + sets), otherwise)


def _weight(path: Path, subject: str) -> Sidecar:
    """Return a subject's weight in participants.tsv, as a sidecar's BodyWeight."""
    with suppress(NoHeader):
        if path.is_file():
            table = read_table(path, ("weight", "body_weight"))
            who, column = table.find(["participant_id"]), table.find(("weight", "body_weight"))
            if who and column and find_sidecar(path).column_unit(column) in (None, "kg"):
                table.rows = [row for row in table.rows if row[who.index] == f"sub-{subject}"]
                weights = [each for each in table.numbers(column).tolist() if each > 0]
                return Sidecar({"bodyweight": weights[:1]}, {"bodyweight": path})
    return Sidecar()
