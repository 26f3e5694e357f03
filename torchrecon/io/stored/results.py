"""The result.h5 of a reconstruction."""

import json
from collections.abc import Mapping
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchrecon.geometry import Motion
from torchrecon.io.arrays.hdf5 import as_numpy, group_of, open_own, read_all, write_hdf5
from torchrecon.io.decay import Decay
from torchrecon.io.position import POSITION_FIELDS, position_of
from torchrecon.io.volume import Volume
from torchrecon.kinetics import InputFunction
from torchrecon.physics import Study
from torchrecon.physics.spect import as_imaged
from torchrecon.solvers import Comparison, Record, Result, Uncertainty, WeightSearch

RESULT_FILE = "result.h5"
RESULT_VERSION = 1
_GEOMETRY = ("pixel_size", "slice_thickness", "frame_start", "frame_duration", "units")
_BLOOD = ("blood_time", "plasma", "blood")
_FROM_STUDY = (*_GEOMETRY, *_BLOOD)
# In a group, as a reader of version 1 takes any other name at the top for a map.
_HALF_LIFE, _INJECTION = "timing/half_life", "timing/injection"
_ENDING = ("history/", "converged")
_NOT_MAPS = ("image", "labels", "converged", "notices", *_FROM_STUDY)


def save_result(
    result: Result, study: Study, path: str | Path, *, injection: float | None = None
) -> None:
    """Write a result atomically with the grid, frames, unit, corrections and blood of its study.

    `injection` is in s on the clock of the frames, if it is known. A fit then counts from it.
    """
    study = as_imaged(study, result.image)
    content = {
        **result.maps,
        "image": result.image,
        "labels": result.labels,
        "converged": result.converged,
        "notices": "\n".join(result.notices) or None,
        **{name: getattr(study, name) for name in _FROM_STUDY},
        **{f"curves/{name}": curves for name, curves in result.curves.items()},
        **{f"applied/{name}": status for name, status in (result.applied or study.applied).items()},
        _HALF_LIFE: study.half_life,
        _INJECTION: injection,
        **{f"position/{name}": getattr(study, name) for name in POSITION_FIELDS},
        **history_content(result.history),
        **_comparison_content(result.comparison),
        **_uncertainty_content(result.uncertainty),
    }
    if result.weight_search is not None:
        content |= {f"weight_search/{key}": v for key, v in vars(result.weight_search).items()}
    if study.motion is not None:
        content |= {f"motion/{key}": v for key, v in study.motion.to_arrays().items()}
    write_hdf5(path, "result", RESULT_VERSION, content)


def load_result(path: str | Path) -> Result:
    """Read a result.h5. It has everything but the solver's state."""
    with open_own(path, "result", RESULT_VERSION) as variables:
        stored = read_all(variables, "image")
    search = {key: value.tolist() for key, value in group_of(stored, "weight_search").items()}
    search = {key: tuple(v) if isinstance(v, list) else v for key, v in search.items()}
    names = [name for name in stored if "/" not in name and name not in _NOT_MAPS]
    return Result(
        image=torch.as_tensor(stored["image"]),
        history=history_of(stored),
        converged=bool(stored.get("converged")),
        labels=torch.as_tensor(stored["labels"]) if "labels" in stored else None,
        maps={name: torch.as_tensor(stored[name]) for name in names},
        curves={name: torch.as_tensor(v) for name, v in group_of(stored, "curves").items()},
        weight_search=WeightSearch(**search) if search else None,
        notices=tuple(stored.get("notices", "").splitlines()),
        applied=group_of(stored, "applied"),
        comparison=_comparison_of(group_of(stored, "comparison")),
        uncertainty=_uncertainty_of(group_of(stored, "uncertainty")),
        motion=Motion.from_arrays(motion) if (motion := group_of(stored, "motion")) else None,
    )


def read_result_image(path: str | Path) -> Volume:
    """Read the image of a result.h5, with its grid, position, frame times and decay state."""
    with open_own(path, "result", RESULT_VERSION) as variables:
        names, groups = ("image", *_GEOMETRY), ("applied/", "position/", "timing/")
        wanted = {k: v for k, v in variables.items() if k in names or k.startswith(groups)}
        stored = read_all(wanted, "image", *_GEOMETRY[:-1])
        stored |= group_of(stored, "timing") | group_of(stored, "position")
        return as_volume(stored["image"], stored, group_of(stored, "applied"))


def read_result_ending(path: str | Path) -> tuple[int, bool]:
    """Read how many iterations gave a result.h5, and whether they converged."""
    with open_own(path, "result", RESULT_VERSION) as variables:
        stored = read_all({k: v for k, v in variables.items() if k.startswith(_ENDING)})
    history = history_of(stored)
    return history[-1].iteration if history else 0, bool(stored.get("converged"))


def read_result_blood(path: str | Path) -> InputFunction | None:
    """Read the blood of a result.h5, if its study had any."""
    with open_own(path, "result", RESULT_VERSION) as variables:
        stored = {
            name: variables[name].read(name) for name in (*_BLOOD, "units") if name in variables
        }
        if not {"blood_time", "plasma"} <= stored.keys():
            return None
        curves: tuple[Any, Any, Any] = stored["blood_time"], stored["plasma"], stored.get("blood")
        return InputFunction(*curves, units=stored.get("units"))


def result_in(path: Path) -> Path:
    """Return the result.h5 of a run's folder. Any other path stands for itself."""
    return path / RESULT_FILE if (path / RESULT_FILE).is_file() else path


def history_content(history: tuple[Record, ...]) -> dict[str, Any]:
    """Return a history as one data set a column."""
    columns = zip(*map(astuple, history), strict=True)
    return {f"history/{f.name}": v for f, v in zip(fields(Record), columns, strict=False)}


def history_of(stored: dict[str, Any]) -> tuple[Record, ...]:
    """Return the history that `history_content` stored."""
    columns = [np.ravel(stored.get(f"history/{f.name}", ())).tolist() for f in fields(Record)]
    return tuple(Record(*row) for row in zip(*columns, strict=False))


def as_volume(image: np.ndarray, geometry: dict[str, Any], applied: Mapping[str, str]) -> Volume:
    """Return a series with the grid, position, times and unit among the fields of its study."""
    pixel, half_life = geometry["pixel_size"], geometry.get("half_life")
    corrected = {"applied": True, "not applied": False}.get(applied.get("decay", ""))
    # Without a half-life, it is the scan's own correction.
    reference = float(np.ravel(as_numpy(geometry["frame_start"]))[0]) if half_life is None else 0.0
    decay = Decay(
        corrected=corrected,
        reference=reference if corrected else None,
        half_life=None if half_life is None else float(half_life),
        injection=None if geometry.get("injection") is None else float(geometry["injection"]),
    )
    series = image[:, None] if image.ndim == 3 else image
    return Volume(
        series,
        (geometry["slice_thickness"], pixel, pixel),
        as_numpy(geometry["frame_start"]),
        as_numpy(geometry["frame_duration"]),
        geometry.get("units"),
        decay=decay,
        applied=applied,
        **position_of(series.shape[1:], geometry),
    )


def _comparison_content(comparison: Comparison | None) -> dict[str, Any]:
    if comparison is None:
        return {}
    content = vars(comparison) | {"methods": json.dumps(comparison.methods)}
    return {f"comparison/{name}": value for name, value in content.items()}


def _comparison_of(group: dict[str, Any]) -> Comparison | None:
    if not group:
        return None
    excess, errors = (tuple(group[name].tolist()) for name in ("excess", "errors"))
    return Comparison(tuple(json.loads(group["methods"])), excess, errors, float(group["fraction"]))


def _uncertainty_content(uncertainty: Uncertainty | None) -> dict[str, Any]:
    if uncertainty is None:
        return {}
    content: dict[str, Any] = {"image": uncertainty.image, "resamples": uncertainty.resamples}
    content |= {f"regions/{label}": curve for label, curve in uncertainty.regions.items()}
    return {f"uncertainty/{name}": value for name, value in content.items()}


def _uncertainty_of(group: dict[str, Any]) -> Uncertainty | None:
    if not group:
        return None
    regions = {int(k): torch.as_tensor(curve) for k, curve in group_of(group, "regions").items()}
    image, resamples = torch.as_tensor(group["image"]), int(group["resamples"])
    return Uncertainty(image, dict(sorted(regions.items())), resamples)
