"""From what the files hold, and what the user says about them, to a `Study`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchrecon.errors import InputError, check_choice
from torchrecon.io.arrays.system_matrix import matrix_projector
from torchrecon.io.scans.axes import axis_names, reorder_sinograms
from torchrecon.io.scans.ct import on_its_grid
from torchrecon.io.scans.field_files import IMAGE_FIELDS
from torchrecon.io.scans.placement import GRID_GIVERS, take_grid, with_images
from torchrecon.io.scans.regridding import follow_grid
from torchrecon.io.volume import Volume
from torchrecon.operators import Projector
from torchrecon.physics import Study
from torchrecon.physics.attenuation_checks import attenuation_notices
from torchrecon.physics.conversion import as_tensor, as_vector
from torchrecon.physics.kinds.base import still_assumed
from torchrecon.physics.kinds.outdated import outdated_in_3d

SPACINGS = frozenset({"bin_size", "bin_positions"})
_OF_3D = frozenset({"events", "scanner", "layout"})
_PER_MM = {"1/mm": 1.0, "1/cm": 0.1}


def assemble(
    stored: dict[str, Any],
    overrides: dict[str, Any],
    axes: str | Sequence[str] | None,
    angle_unit: str,
    mu_unit: str,
    system_order: str | None,
    dtype: str | torch.dtype,
) -> Study:
    """Return the study of the stored fields and the overrides; the options are those of `load`."""
    scan = _merged(stored, overrides)
    if "ct" in scan and overrides.get("mu_map") is not None:
        raise InputError("ct and mu_map both give the attenuation. Leave one out.")
    if "ct_kvp" in scan and "ct" not in scan:
        raise InputError("ct_kvp is the tube voltage of a CT. Give that too, as study.ct.")
    if "image_shape" in overrides:
        _leave_out_off_grid(scan, [n for n in ("truth", "labels", "anatomy") if n not in overrides])
    modality = str(scan.get("modality", "pet")).strip().lower()
    scan["modality"] = check_choice("modality", modality, ("pet", "spect"))
    if isinstance(scan.get("mu_map"), Volume) and scan["mu_map"].units in _PER_MM:
        mu_unit = scan["mu_map"].units
    ct, kvp = scan.pop("ct", None), scan.pop("ct_kvp", None)
    images = {name: scan.pop(name) for name in IMAGE_FIELDS if isinstance(scan.get(name), Volume)}
    for name in filter(images.__contains__, GRID_GIVERS):
        take_grid(scan, name, images[name], is_3d=bool(scan.keys() & _OF_3D))
    names = None if axes is None else axis_names(axes, modality)
    if names is not None:
        reorder_sinograms(scan, names, modality)
    precision = check_choice("dtype", str(dtype).removeprefix("torch."), ("float32", "float64"))
    like = torch.empty(0, dtype=getattr(torch, precision))
    carrier = "counts" if "counts" in scan else "factors"  # events have no dtype of their own
    scan[carrier] = as_tensor(carrier, scan.get(carrier, 1.0), like)
    _convert_units(scan, angle_unit, mu_unit)
    _settle_precorrected(scan, stored.get("precorrected", False))
    if "system" in scan and not isinstance(scan["system"], Projector):
        _build_system(scan, names, system_order)
    study = Study(**scan)
    images |= {} if ct is None else {"ct": on_its_grid(ct, study)}
    if images:
        study = with_images(study, images, kvp, _PER_MM[mu_unit])
    doubts = attenuation_notices(study)
    return study.replace(notices=(*study.notices, *doubts)) if doubts else study


def _merged(stored: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    replaced = {*overrides, *(SPACINGS if overrides.keys() & SPACINGS else ())}
    replaced |= {"scatter_method"} if "background" in overrides else set()
    scan = {name: value for name, value in stored.items() if name not in replaced} | overrides
    scan = {name: value for name, value in scan.items() if value is not None}
    scan["notices"] = still_assumed(scan.get("notices", ()), overrides)
    if not scan.keys() & {"counts", "events"}:
        raise InputError("counts is missing: give the sinograms or projections, or events.")
    if scan.keys() & _OF_3D:
        _follow_changes(scan, stored, overrides)
        follow_grid(scan, stored, overrides)
    if "units" in scan:
        scan["units"] = str(scan["units"])
    return scan


def _follow_changes(
    scan: dict[str, Any], stored: dict[str, Any], overrides: dict[str, Any]
) -> None:
    """Drop or adapt what a 3D scan holds that the overrides outdate."""
    for name, value in outdated_in_3d(stored, overrides).items():
        if value is not None:
            scan[name] = value
        elif scan.pop(name, None) is not None:
            scan["notices"].append(f"Left out, as it belongs to the scan as it was stored: {name}.")


def _leave_out_off_grid(scan: dict[str, Any], names: Sequence[str]) -> None:
    """Drop the stored images that are not on a grid that was chosen instead of theirs."""
    grid = np.ravel(scan.get("image_shape", ())).tolist()
    for name in names:
        if name in scan and len(grid) == 2 and list(np.shape(scan[name])[-2:]) != grid:
            del scan[name]
            scan["notices"].append(f"Left out, as it is on another grid: {name}.")


def _convert_units(scan: dict[str, Any], angle_unit: str, mu_unit: str) -> None:
    angle_unit = {"deg": "degrees", "rad": "radians"}.get(angle_unit, angle_unit)
    in_degrees = check_choice("angle_unit", angle_unit, ("radians", "degrees")) == "degrees"
    if in_degrees and "angles" in scan:
        degrees = as_vector("angles", scan["angles"])
        if len(degrees) > 8 and degrees.abs().max() <= 2 * math.pi:
            raise InputError(
                f"angles reach only {float(degrees.abs().max()):.3g}, which looks like radians. "
                "Remove angle_unit=degrees."
            )
        scan["angles"] = degrees.deg2rad()
    scale = _PER_MM[check_choice("mu_unit", mu_unit, _PER_MM)]
    if scale != 1 and "mu_map" in scan:
        scan["mu_map"] = scale * as_tensor("mu_map", scan["mu_map"])


def _settle_precorrected(scan: dict[str, Any], stored: Any) -> None:
    flag = scan.get("precorrected", False)
    if not (isinstance(flag, str) and flag == "auto"):
        scan["precorrected"] = _is_set(flag)
        return
    negative = "counts" in scan and bool((scan["counts"] < 0).any())
    scan["precorrected"] = negative or _is_set(stored)
    if negative and not _is_set(stored):
        scan["notices"].append("counts has negative values, so it is taken as pre-corrected data.")


def _build_system(scan: dict[str, Any], axes: Sequence[str] | None, order: str | None) -> None:
    if order is None:
        scan["notices"].append(
            "The system matrix is taken to flatten images and sinograms row by row. If it was "
            "built on MATLAB's x(:), set system_order=F."
        )
    column_major = check_choice("system_order", str(order or "C").upper(), "CF") == "F"
    scan["system"] = matrix_projector(scan["system"], scan, axes, column_major)


def _is_set(value: Any) -> bool:
    """Return the truth of a stored flag: a boolean, a number or the words true and false."""
    word = str(np.ravel(value)[0]).lower() if np.size(value) == 1 else ""
    if word not in ("true", "1", "1.0", "false", "0", "0.0"):
        raise InputError(f"precorrected must be true, false or auto, not {value!r}.")
    return word in ("true", "1", "1.0")
