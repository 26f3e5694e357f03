"""SAFIR list mode: 64-bit records that name two crystals, whose places are in a text map.

With bit 63 set, a record's low 48 bits are a time in ms. Otherwise it holds the two rings (8 bits
each), detectors (16) and layers (4), from bit 0 on, and bit 62 marks a delayed.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.files import first_bytes
from torchrecon.io.limits import check_memory
from torchrecon.io.listmode.safir_map import CrystalMap, address_of, choose_map
from torchrecon.io.listmode.time_tags import stretch_times
from torchrecon.progress import tracked

_SIGNATURES = b"SAFIR CListModeData", b"MUPET CListModeData"
_HEADER_BYTES, _RECORDS_AT_ONCE, _BYTES_A_RECORD = 32, 2**20, 32
_RECORD = np.dtype([("ring", "u1", 2), ("detector", "<u2", 2), ("layers", "u1"), ("flags", "u1")])
_IS_TIME, _IS_DELAYED = 0x80, 0x40


def is_safir(path: Path) -> bool:
    """Tell whether a file begins as SAFIR list mode does."""
    return first_bytes(path, _HEADER_BYTES).startswith(_SIGNATURES)


def read_safir(path: Path, overrides: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a `Study`. The override `crystals` is the map's file."""
    count, rest = divmod(max(path.stat().st_size - _HEADER_BYTES, 0), _RECORD.itemsize)
    notices = ["The file is truncated: it ends within a record, which is left out."] * bool(rest)
    check_memory(_BYTES_A_RECORD * count, f"A list of {count:,} events")
    used = _addresses_in(path, count)
    crystal_map = choose_map(path, overrides.pop("crystals", None), used, notices)
    lists, tags = _decode(path, count, crystal_map)
    if not len(lists["events"]):
        raise InputError("The file holds no prompts. Copy or export it again.")
    fields: dict[str, Any] = {"crystals": crystal_map.positions, "notices": notices}
    fields |= {"events": lists["events"], "delayed": lists["delayed"]}
    if len(np.unique(tags)) < 2:
        notices.append("The file has no running clock, so it cannot be cut into frames.")
        return fields
    times, end = stretch_times(tags, 0, notices)
    fields |= {name: times[lists[name]] for name in ("event_time", "delayed_time")}
    return fields | {"frame_start": times[0], "frame_duration": end - times[0]}


def _chunks(path: Path, count: int, title: str) -> Iterator[np.ndarray]:
    for start in tracked(range(0, count, _RECORDS_AT_ONCE), title):
        offset = _HEADER_BYTES + start * _RECORD.itemsize
        yield np.fromfile(path, _RECORD, min(_RECORDS_AT_ONCE, count - start), offset=offset)


def _is_event(records: np.ndarray) -> np.ndarray:
    """A record of zeros joins a crystal to itself. It is what an unfinished copy leaves."""
    return (records["flags"] < _IS_TIME) & (records.view("<u8") != 0)


def _addresses(events: np.ndarray) -> np.ndarray:
    layers = np.stack([events["layers"] & 0xF, events["layers"] >> 4], 1)
    return address_of(events["ring"], events["detector"], layers)


def _addresses_in(path: Path, count: int) -> np.ndarray:
    """Return the crystals that the events name."""
    used = np.empty(0, np.int32)
    for records in _chunks(path, count, "Finding crystals"):
        used = np.union1d(used, _addresses(records[_is_event(records)]))
    if not len(used):
        raise InputError("The file holds no events. Copy or export it again.")
    return used


def _decode(
    path: Path, count: int, crystal_map: CrystalMap
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the lists, with the number of tags before each event as its time, and the tags."""
    parts: dict[str, list[np.ndarray]] = {}
    tags, passed = [], 0
    for records in _chunks(path, count, "Decoding events"):
        is_time, is_event = records["flags"] >= _IS_TIME, _is_event(records)
        is_delayed = records["flags"] & _IS_DELAYED > 0
        tags.append(records.view("<u8")[is_time] % 2**48)
        stretch = is_time.cumsum(dtype=np.int32) + passed
        passed = int(stretch[-1])
        for name, time, chosen in (
            ("events", "event_time", is_event & ~is_delayed),
            ("delayed", "delayed_time", is_event & is_delayed),
        ):
            parts.setdefault(name, []).append(crystal_map.rows(_addresses(records[chosen])))
            parts.setdefault(time, []).append(stretch[chosen])
    return {name: np.concatenate(parts.pop(name)) for name in list(parts)}, np.concatenate(tags)
