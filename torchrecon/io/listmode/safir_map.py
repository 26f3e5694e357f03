"""The text map of a SAFIR scanner: a row of `ring detector [layer] x y z` for each crystal."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.files import reading
from torchrecon.io.tables.number_lists import heading_unit, read_numbers

_LIMITS = 2**8, 2**16, 2**4  # of rings, detectors and layers
_SUFFIXES, _LARGEST_MAP = (".txt", ".map", ".csv", ".tsv"), 2**24
_CURE = "Give the scanner's map as study.crystals=FILE."


def address_of(ring: np.ndarray, detector: np.ndarray, layer: np.ndarray) -> np.ndarray:
    """Return one number for each crystal."""
    return np.ravel_multi_index((ring, detector, layer), _LIMITS).astype(np.int32)


@dataclass(frozen=True)
class CrystalMap:
    """Each crystal's address, and its `(x, y, z)` in mm, in the order of the file."""

    path: Path
    addresses: np.ndarray
    positions: np.ndarray

    @classmethod
    def read(cls, source: str | Path) -> CrystalMap:
        """Return the map in a text file."""
        with reading(source) as path:
            table = read_numbers(path)
            numbers = table[:, :-3]
            if numbers.shape[1] == 2:
                numbers = np.pad(numbers, ((0, 0), (0, 1)))
            if numbers.shape[1] != 3 or (numbers != numbers.round() % _LIMITS).any():
                raise InputError(
                    "A crystal map has the columns ring, detector, an optional layer, x, y and z. "
                    "The first of them are whole numbers from 0."
                )
            if (unit := heading_unit(path)) in ("cm", "m"):
                raise InputError(f"The crystal map is in {unit}. Give it in mm.")
            addresses = address_of(*numbers.astype(int).T)
            values, counts = np.unique(addresses, return_counts=True)
            if counts.max() > 1:
                raise InputError(f"The map lists {_name(values[counts.argmax()])} more than once.")
            return cls(path, addresses, table[:, -3:])

    def rows(self, addresses: np.ndarray) -> np.ndarray:
        """Return the row of each address. All must be in the map."""
        return self._order[np.searchsorted(self.addresses[self._order], addresses)]

    def lacks(self, addresses: np.ndarray) -> np.ndarray:
        """Return those addresses that are not in the map."""
        return np.setdiff1d(addresses, self.addresses)

    @cached_property
    def _order(self) -> np.ndarray:
        return self.addresses.argsort().astype(np.int32)


def choose_map(scan: Path, given: Any, used: np.ndarray, notices: list[str]) -> CrystalMap:
    """Return the given map, or else the one beside the scan that has its `used` crystals."""
    if given is None:
        chosen = _beside(scan, used)
        notices.append(f"No crystals were given: the map {chosen.path.name} fits the events.")
    elif not isinstance(given, str | Path):
        raise InputError(f"SAFIR's events name a ring and a detector, not a row. {_CURE}")
    else:
        chosen = CrystalMap.read(given)
    if len(missing := chosen.lacks(used)):
        raise InputError(
            f"The events name {len(missing):,} crystals that {chosen.path.name} does not have, "
            f"first {_name(missing[0])}. The file is damaged, or the map is of another scanner."
        )
    notices.append(
        "The map's points are taken as where photons are detected. If they are the crystals' "
        "front faces, sources off the axis appear a little too near it."
    )
    return chosen


def _beside(scan: Path, used: np.ndarray) -> CrystalMap:
    maps = []
    for path in sorted(scan.parent.iterdir()):
        if path.suffix.lower() in _SUFFIXES and path.is_file():
            with suppress(InputError):
                maps += [CrystalMap.read(path)] if path.stat().st_size < _LARGEST_MAP else []
    fitting = [each for each in maps if not len(each.lacks(used))]
    # The map of a longer scanner also holds every crystal of a shorter one.
    filled = [each for each in fitting if _ring(each.addresses.max()) == _ring(used.max())]
    if len(fitting := filled or fitting) == 1:
        return fitting[0]
    names = ", ".join(each.path.name for each in fitting)
    found = f"several beside it fit: {names}" if fitting else "none beside it has all its crystals"
    raise InputError(f"A SAFIR file needs a map of its crystals, and {found}. {_CURE}")


def _ring(address: int) -> int:
    return int(np.unravel_index(address, _LIMITS)[0])


def _name(address: int) -> str:
    return "ring {}, detector {}, layer {}".format(*np.unravel_index(address, _LIMITS))
