"""GATE's coincidences in ROOT files. Positions are in mm, times in s and energies in MeV."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.geometry import named_scanner
from torchrecon.io.files import parsing, suffix_of
from torchrecon.io.limits import check_memory
from torchrecon.io.listmode import gate_blur
from torchrecon.io.listmode.gate_crystals import ID_LIMITS, Crystals, FoundCrystals, GivenCrystals
from torchrecon.io.listmode.gate_trees import POSITION, Branches, chunks, open_trees
from torchrecon.io.scans.field_files import read_field
from torchrecon.physics.conversion import as_tensor, as_vector

_MOTION = "axialPos", "rotationAngle"
_BRANCHES = *POSITION, *ID_LIMITS, *_MOTION, "time", "energy"
_OF_SIMULATION = *gate_blur.SOURCE, *gate_blur.SCATTERINGS, "eventID"
_BYTES_AN_EVENT = 48
# In ps. The two times of a prompt differ by less, and a delayed window opens later.
_LONGEST_WINDOW = 50_000


def read_gate(path: Path, overrides: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a `Study`. The override `delayed` may be another ROOT file."""
    notices: list[str] = []
    other = overrides.get("delayed")
    is_root = isinstance(other, str | Path) and suffix_of(Path(other)) == ".root"
    window = overrides.get("energy_range")
    limits = None if window is None else as_vector("energy_range", window, 2, "limit").tolist()
    reader = _Reader(_crystals(overrides), limits)
    with ExitStack() as files:
        trees = open_trees(path, overrides.pop("delayed") if is_root else None, files, notices)
        count = sum(tree.num_entries for tree in trees if tree is not None)
        check_memory(_BYTES_AN_EVENT * count, f"A list of {count:,} events")
        prompts = reader.read(trees[0], (*_BRANCHES, *_OF_SIMULATION), "Reading prompts")
        delayed = {} if trees[1] is None else reader.read(trees[1], _BRANCHES, "Reading delayeds")
    if not prompts:
        raise InputError("No prompt has both energies within energy_range. Give it in keV.")
    table, rows = reader.crystals.finish(notices)
    rows = rows.astype(np.int32)
    fields: dict[str, Any] = {"events": rows[prompts["pairs"]], "event_time": prompts.get("time")}
    if overrides.get("scanner") is None:
        fields["crystals"] = table
    if delayed:
        fields |= {"delayed": rows[delayed["pairs"]], "delayed_time": delayed.get("time")}
    elif (
        "eventID" in reader.sample
        and (randoms := np.diff(reader.sample["eventID"]).astype(bool)).any()
    ):
        notices.append(
            f"By their eventIDs, {100 * randoms.mean():.2g}% of the prompts are randoms, and no "
            "delayed events were found. Give their file as study.delayed=FILE.root."
        )
    if reader.rejected:
        notices.append(f"{reader.rejected:,} events lie outside energy_range, and are left out.")
    fields |= _timing(prompts, reader.sample, overrides, notices)
    return fields | gate_blur.energy_fields(reader.sample, notices) | {"notices": notices}


@dataclass
class _Reader:
    """Turns trees into lists.

    Attributes:
        window: The energies in keV that both photons must have.
        sample: The first chunk of the first tree.
        rejected: The number of events outside the window.
    """

    crystals: Crystals
    window: list[float] | None
    sample: Branches = field(default_factory=dict)
    rejected: int = 0

    def read(self, tree: Any, names: tuple[str, ...], title: str) -> dict[str, np.ndarray]:
        """Return `pairs` of the crystals' numbers, and `time` and `tof` if the tree has times."""
        parts: dict[str, list[np.ndarray]] = {}
        for branches in filter(None, map(self._within_window, chunks(tree, names, title))):
            self.sample = self.sample or branches
            self._refuse_motion(branches)
            positions = np.column_stack([branches[name].ravel() for name in POSITION]).astype(float)
            if not np.isfinite(positions).all():
                raise InputError("Some positions are NaN or infinite. Remove those events.")
            ids = {name: branches[name].ravel() for name in ID_LIMITS if name in branches}
            with parsing():
                lists = {"pairs": self.crystals.number(positions, ids).reshape(-1, 2)}
            if "time" in branches:
                tof = gate_blur.flight_times(branches).astype(np.float32)
                lists |= {"time": branches["time"][:, 0].copy(), "tof": tof}
            for name, values in lists.items():
                parts.setdefault(name, []).append(values)
        return {name: np.concatenate(parts.pop(name)) for name in list(parts)}

    def _within_window(self, branches: Branches) -> Branches:
        if self.window is None or "energy" not in branches:
            return branches
        energies = gate_blur.KEV_PER_MEV * branches["energy"]
        kept = ((energies >= self.window[0]) & (energies <= self.window[1])).all(1)
        self.rejected += int((~kept).sum())
        return {name: values[kept] for name, values in branches.items()} if kept.any() else {}

    def _refuse_motion(self, branches: Branches) -> None:
        for name in _MOTION:
            if (
                name in branches
                and (branches[name] != self.sample.get(name, branches[name])[0]).any()
            ):
                raise InputError(
                    f"The scanner moved during the scan ({name} changes), which is not modelled. "
                    "Simulate each position into a file of its own."
                )


def _crystals(overrides: dict[str, Any]) -> Crystals:
    """Return what gives the hits their crystals: the user's table or scanner, or themselves."""
    table = overrides.get("crystals")
    if table is not None:
        if isinstance(table, str | Path):
            table = overrides["crystals"] = read_field("crystals", table, None)["crystals"]
        points = as_tensor("crystals", table).numpy()
        if points.ndim != 2 or points.shape[1] != 3:
            raise InputError(f"crystals must be (crystals, 3), not {points.shape}.")
        return GivenCrystals(points, np.ones(len(points), bool))
    if overrides.get("scanner") is not None:
        scanner = named_scanner(overrides["scanner"])
        return GivenCrystals(scanner.positions.numpy(), scanner.live.flatten().numpy())
    return FoundCrystals()


def _timing(
    prompts: dict[str, np.ndarray], sample: Branches, overrides: dict[str, Any], notices: list[str]
) -> dict[str, Any]:
    if "tof" not in prompts:
        notices.append("The tree has no time1 and time2, so it cannot be cut into frames.")
        return {}
    if np.median(np.abs(prompts["tof"])) > _LONGEST_WINDOW:
        raise InputError(
            "The two times of each event lie so far apart that these are delayed coincidences. "
            "Give the prompts as the scan, and this file as study.delayed=FILE.root."
        )
    if "event_tof" in overrides:
        return {}
    return gate_blur.timing_fields(prompts["tof"], sample, overrides.get("tof_resolution"), notices)
