"""PETSIRD, the list-mode format of the Emission Tomography Standardization Initiative."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.exam import Exam
from torchrecon.io.files import first_bytes, parsing
from torchrecon.io.listmode import petsird_scanner
from torchrecon.io.listmode.extras import import_extra
from torchrecon.io.listmode.petsird_events import MS_PER_S, Coincidences, timing_fields
from torchrecon.io.listmode.petsird_exam import exam_fields, exam_of, is_identity
from torchrecon.physics.coincidences.module_normalisation import NOT_IN_COINCIDENCE
from torchrecon.progress import tracked

_BYTES_A_STEP = 2**18
_UNUSED_BLOCKS = {
    "DeadTimeTimeBlock": "The file's dead-time fractions are not applied.",
    "ExternalSignalTimeBlock": "The file's external signals, such as gating, are not used.",
}


def is_petsird(path: Path) -> bool:
    """Tell whether a file is a binary stream of yardl, in which PETSIRD is written."""
    return first_bytes(path, 5) == b"yardl"


def read_petsird(path: Path, overrides: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a `Study`. The override `energy_range` chooses among the windows."""
    notices: list[str] = []
    with path.open("rb") as file, parsing():
        reader = _open(file)
        header = reader.read_header()
        scanner = header.scanner
        types = petsird_scanner.module_types(scanner, overrides.pop("energy_range", None))
        fields = exam_fields(header, notices)
        fields |= petsird_scanner.energy_fields(scanner, types, notices)
        if "normalisation" not in overrides:
            given = scanner.detection_efficiencies
            fields |= petsird_scanner.efficiency_fields(given, types, notices)
        edges = [[np.asarray(each.edges, float) for each in row] for row in scanner.tof_bin_edges]
        stream = _Stream(Coincidences(types, edges), Coincidences(types, None), notices)
        for block in _blocks(reader, file, path.stat().st_size, notices):
            stream.take(block.tag, block.value)
        prompts, delayed = stream.prompts.finish(), stream.delayed.finish()
        if not len(prompts.get("pairs", ())):
            raise InputError("The file holds no prompt coincidences, and singles are not sorted.")
        resolution = overrides.get("tof_resolution")
        fields |= timing_fields(scanner, stream.prompts, prompts["tof"], resolution, notices)
        fields["crystals"] = petsird_scanner.crystal_table(stream.placed(types), notices)
    if stream.prompts.rejected:
        notices.append(f"{stream.prompts.rejected:,} prompts in other energy windows are left out.")
    if delayed and "normalisation" in fields:
        _note_unpaired(fields["normalisation"].start, notices)
    fields |= {"events": prompts["pairs"], "event_time": prompts["time"], "notices": notices}
    fields |= {"delayed": delayed.get("pairs"), "delayed_time": delayed.get("time")}
    return fields | stream.frame()


def read_petsird_exam(path: Path) -> Exam:
    """Return what the header says of the patient and the tracer."""
    with path.open("rb") as file, parsing():
        return exam_of(_open(file).read_header())


@dataclass
class _Stream:
    """What the time blocks hold.

    Attributes:
        intervals: The start and stop of each block of events, in ms.
        poses: The transformations of the bed, and of the gantry.
    """

    prompts: Coincidences
    delayed: Coincidences
    notices: list[str]
    intervals: list[tuple[int, int]] = field(default_factory=list)
    poses: dict[str, list[Any]] = field(default_factory=dict)

    def take(self, kind: str, block: Any) -> None:
        """Take a block of any kind."""
        if kind == "EventTimeBlock":
            self.intervals.append((block.time_interval.start, block.time_interval.stop))
            self.prompts.add(block.prompt_events, block.time_interval)
            self.delayed.add(block.delayed_events, block.time_interval)
            if any(events for plane in block.triple_events for row in plane for events in row):
                self._note("Triple coincidences are not used.")
        elif kind == "BedMovementTimeBlock":
            self._place("bed", [block.transform], block.time_interval.start)
        elif kind == "GantryMovementTimeBlock":
            self._place("gantry", block.transforms, block.time_interval.start)
        elif kind in _UNUSED_BLOCKS:
            self._note(_UNUSED_BLOCKS[kind])

    def placed(self, types: list[petsird_scanner.ModuleType]) -> list[np.ndarray]:
        """Return the corners of each type's crystals, where the gantry stood."""
        if not all(map(is_identity, self.poses.get("bed", ()))):
            self._note("The bed is off its reference position, but the image is on the scanner.")
        if "gantry" not in self.poses:
            return [each.corners for each in types]
        poses = zip(types, self.poses["gantry"], strict=True)
        return [petsird_scanner.moved(each.corners, [pose]) for each, pose in poses]

    def frame(self) -> dict[str, Any]:
        """Return one frame over all the blocks."""
        start, stop = np.array(sorted(self.intervals), float).T / MS_PER_S
        length, gaps = stop.max() - start[0], start[1:] - np.maximum.accumulate(stop)[:-1]
        if length <= 0:
            self._note("The time blocks have no length, so the scan cannot be cut into frames.")
            return {"event_time": None, "delayed_time": None}
        if (skipped := gaps.clip(0).sum()) > 0.01 * length:
            self._note(
                f"The time blocks skip {skipped:g} s in all. If events were lost, the frames that "
                "hold those times are too low."
            )
        if (longest := (stop - start).max()) > 1:
            self._note(f"Events are spread evenly over time blocks of up to {longest:g} s.")
        return {"frame_start": start[0], "frame_duration": length}

    def _place(self, part: str, transforms: list[Any], time: int) -> None:
        if part in self.poses:
            pairs = zip(self.poses[part], transforms, strict=True)
            moves = not all(np.allclose(a.matrix, b.matrix, atol=1e-4) for a, b in pairs)
        else:
            has_begun = bool(self.intervals) and time > self.intervals[0][0]
            moves = has_begun and not all(map(is_identity, transforms))
        if moves:
            raise InputError(
                f"The {part} moves at {time / MS_PER_S:g} s, which is not modelled. Only a scan "
                "of one position can be read."
            )
        self.poses[part] = transforms

    def _note(self, notice: str) -> None:
        if notice not in self.notices:
            self.notices.append(notice)


def _open(file: BinaryIO) -> Any:
    library = import_extra("petsird", "petsird", "PETSIRD files")
    try:
        return library.BinaryPETSIRDReader(file, skip_completed_check=True)
    except RuntimeError:
        raise InputError(
            f"The file was not written with the schema of petsird {version('petsird')}, the only "
            "one that can be read. Write it again with that version."
        ) from None


def _blocks(reader: Any, file: BinaryIO, size: int, notices: list[str]) -> Iterator[Any]:
    """Yield the time blocks. Their number is unknown, so the bar follows the place in the file."""
    blocks = iter(reader.read_time_blocks())
    try:
        for start in tracked(range(0, size, _BYTES_A_STEP), "Reading events"):
            while file.tell() <= start + _BYTES_A_STEP:
                if (block := next(blocks, None)) is None:
                    return
                yield block
    except (EOFError, BufferError):  # the second is how the library ends within a number
        notices.append("The file is truncated. Its whole time blocks are read.")


def _note_unpaired(start: Any, notices: list[str]) -> None:
    if (start == NOT_IN_COINCIDENCE).any():
        notices.append(
            "Randoms are fitted as if all pairs within fov_radius and max_ring_difference were in "
            "coincidence. Lower those if they take in modules that are not."
        )
