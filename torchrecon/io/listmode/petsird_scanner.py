"""The crystals, energy windows and efficiencies in a PETSIRD header.

The crystals of all types of module are the rows of one table, by type, module and element.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchrecon.errors import InputError
from torchrecon.physics.coincidences.module_normalisation import (
    NO_TABLE,
    NOT_IN_COINCIDENCE,
    ModuleNormalisation,
)
from torchrecon.physics.conversion import as_vector

_MEAN_FREE_PATH = 11.5  # mm, of 511 keV in LSO. That in BGO is a tenth less.
_KEV_ROUNDING = 0.5


@dataclass(frozen=True)
class ModuleType:
    """The copies of one kind of module. A detection bin is `crystal * windows + window`.

    Attributes:
        corners: `(modules, elements, 8, 3)`, in mm.
        edges: Those of the energy windows, in keV.
        used: Whether each window's events are read.
        first_row, first_module: Its place among the crystals, and the modules, of all types.
    """

    corners: np.ndarray
    edges: np.ndarray
    used: np.ndarray
    first_row: int
    first_module: int

    @property
    def modules(self) -> int:
        """The number of copies."""
        return len(self.corners)

    @property
    def crystals(self) -> int:
        """The number of crystals in all copies."""
        return self.modules * self.corners.shape[1]

    @property
    def bins(self) -> int:
        """The number of detection bins in one module."""
        return self.corners.shape[1] * len(self.used)


def module_types(scanner: Any, energy_range: Any) -> list[ModuleType]:
    """Return the scanner's types. Only the windows within `energy_range` are used, if it is set."""
    low, high = -np.inf, np.inf
    if energy_range is not None:
        low, high = as_vector("energy_range", energy_range, 2, "limit").tolist()
    types, row, module = [], 0, 0
    for index, copies in enumerate(scanner.scanner_geometry.replicated_modules):
        elements = copies.object.detecting_elements
        box = np.array([corner.c for corner in elements.object.shape.corners], float)
        corners = moved(moved(box, elements.transforms), copies.transforms)
        listed = scanner.event_energy_bin_edges[index : index + 1]
        edges = np.asarray(listed[0].edges if listed else (), float)
        if len(edges) < 2:
            raise InputError("The header has no energy windows, so its events cannot be decoded.")
        used = (edges[:-1] >= low - _KEV_ROUNDING) & (edges[1:] <= high + _KEV_ROUNDING)
        if not used.any():
            raise InputError(
                f"No energy window lies within energy_range. Their edges are "
                f"{', '.join(f'{edge:g}' for edge in edges)} keV."
            )
        types.append(ModuleType(corners, edges, used, row, module))
        row, module = row + types[-1].crystals, module + types[-1].modules
    if not row:
        raise InputError("The header describes no crystals. Export the file again.")
    return types


def moved(points: np.ndarray, transforms: list[Any]) -> np.ndarray:
    """Return `(..., 3)` points under each rigid transformation, as `(transforms, ..., 3)`."""
    matrices = np.array([each.matrix for each in transforms], float).reshape(-1, 3, 4)
    extended = np.concatenate([points, np.ones_like(points[..., :1])], -1)
    return np.einsum("tij,...j->t...i", matrices, extended)


def crystal_table(corners: list[np.ndarray], notices: list[str]) -> np.ndarray:
    """Return where each box detects: on its middle line, at the mean depth of interaction."""
    boxes = np.concatenate([each.reshape(-1, 8, 3) for each in corners])
    centres = boxes.mean(1)
    outward = centres * [1, 1, 0]
    outward /= np.linalg.norm(outward, axis=1, keepdims=True).clip(1e-9)
    length = np.ptp(np.einsum("nci,ni->nc", boxes, outward), axis=1).clip(1e-3)
    depth = _MEAN_FREE_PATH - length / np.expm1(length / _MEAN_FREE_PATH)
    notices.append(
        f"Photons are taken to stop {np.median(depth):.1f} mm deep in crystals of "
        f"{np.median(length):.1f} mm, as they do in LSO."
    )
    return centres + (depth - length / 2)[:, None] * outward


def energy_fields(scanner: Any, types: list[ModuleType], notices: list[str]) -> dict[str, Any]:
    """Return the one energy window that the used ones make up, and the resolution."""
    ranges = {(each.edges[:-1][each.used][0], each.edges[1:][each.used][-1]) for each in types}
    low, high = float(min(ranges)[0]), float(max(end for _, end in ranges))
    shares = [share / 100 if share >= 1 else share for share in scanner.energy_resolution_at_511]
    if any(len(each.used) > 1 for each in types):
        notices.append(
            f"The energy windows from {low:g} to {high:g} keV are added up. Choose others with "
            "study.energy_range."
        )
    if len(ranges) > 1 or len(set(shares)) > 1:
        notices.append(
            "The types of module differ in their energy windows or resolutions. Scatter is "
            "estimated with the widest window and the mean resolution."
        )
    resolution = float(np.mean(shares)) if shares and min(shares) > 0 else None
    return {"energy_range": (low, high), "energy_resolution": resolution}


def efficiency_fields(given: Any, types: list[ModuleType], notices: list[str]) -> dict[str, Any]:
    """Return `efficiency` or a `normalisation`, and the calibration as `factors`."""
    windows, fields = _window_efficiencies(given, types), dict[str, Any]()
    if any(len(table) for row in given.module_pair_sgidlut for table in row):
        fields["normalisation"] = _normalisation(given, types, windows)
    elif any(map(len, given.detection_bin_efficiencies)):
        fields["efficiency"] = windows.sum(1)
    factor = float(given.calibration_factor)
    if factor in (0, 1):
        return fields
    if "normalisation" in fields and fields["normalisation"].has_scale:
        notices.append(
            f"The calibration_factor of {factor:g} is applied, so the image is in annihilations a "
            "second. PETSIRD does not say in what volume: give study.units if you know it."
        )
        return fields | {"factors": factor}
    notices.append(
        f"The calibration_factor of {factor:g} is not applied: without module-pair efficiencies, "
        "the crystals' own angles and distances are modelled, which it does not allow for."
    )
    return fields


def _window_efficiencies(given: Any, types: list[ModuleType]) -> np.ndarray:
    most, parts = max(len(each.used) for each in types), []
    for index, each in enumerate(types):
        count, listed = each.modules * each.bins, given.detection_bin_efficiencies[index:]
        values = np.asarray(listed[0] if listed and len(listed[0]) else np.ones(count), float)
        if len(values) != count:
            raise InputError(
                f"The header has {len(values):,} efficiencies for {count:,} detection bins. "
                "Export the file again."
            )
        by_window = values.reshape(each.crystals, -1) * each.used
        parts.append(np.pad(by_window, ((0, 0), (0, most - len(each.used)))))
    return np.concatenate(parts)


def _normalisation(given: Any, types: list[ModuleType], windows: np.ndarray) -> ModuleNormalisation:
    bins = np.concatenate([np.full(each.modules, each.bins) for each in types])
    # The first number only keeps the list from being empty.
    start, tables, size = np.full((len(bins),) * 2, NO_TABLE), [np.ones(1, np.float32)], 1
    for a, row in enumerate(given.module_pair_sgidlut):
        for b, groups in enumerate(row[: a + 1]):
            first, second, vectors = types[a], types[b], given.module_pair_efficiencies_vectors
            listed = vectors[a][b] if a < len(vectors) and b < len(vectors[a]) else []
            values = [np.asarray(each.values, np.float32) for each in listed]
            if any(each.shape != (first.bins, second.bins) for each in values) or any(
                values and max(line, default=-1) >= len(values) for line in groups
            ):
                raise InputError("The module-pair efficiencies do not fit the header's modules.")
            for module, line in enumerate(map(np.array, groups), first.first_module):
                found = size + line * first.bins * second.bins if values else NO_TABLE
                place = slice(second.first_module, second.first_module + len(line))
                start[module, place] = np.where(line < 0, NOT_IN_COINCIDENCE, found)
            tables += [each.ravel() for each in values]
            size += len(values) * first.bins * second.bins
    firsts = [np.arange(0, each.modules * each.bins, len(each.used)) for each in types]
    places = [np.divmod(first, each.bins) for first, each in zip(firsts, types, strict=True)]
    module_of = [own + each.first_module for (own, _), each in zip(places, types, strict=True)]
    of_crystals = np.concatenate(module_of), np.concatenate([first for _, first in places])
    arrays = windows, *of_crystals, bins, start, np.concatenate(tables)
    return ModuleNormalisation(*map(torch.from_numpy, arrays))
