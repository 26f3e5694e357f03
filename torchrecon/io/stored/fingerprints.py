"""Digests that tell whether a saved run is the one that is asked for.

A digest must outlive the release that wrote it. So it covers what release 0.1.0 covered, in that
order, and a later option or field only where it is not as that release would have had it.
"""

import hashlib
import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from torchrecon.io.arrays.hdf5 import as_numpy
from torchrecon.io.arrays.system_matrix import matrix_parts
from torchrecon.operators import MatrixProjector
from torchrecon.physics import Study
from torchrecon.solvers.methods import defaults
from torchrecon.solvers.released import released_options

# These two tables are part of the format of state.h5. Add nothing to them.
_FIRST_FIELDS = (
    "counts modality angles bin_size bin_positions image_shape pixel_size slice_thickness "
    "frame_start frame_duration factors background mu_map resolution radius blur pinhole_distance "
    "pinhole_diameter row_size slices view_start view_duration blood_time plasma blood labels "
    "units precorrected system"
)
_LOOP = "iterations tolerance"
_PENALISED = f"{_LOOP} weight start"
_PATCHES = (
    f"{_PENALISED} dual_step momentum step_size dual_step_size patch stride rotated keep_mean"
)
_SPLIT = f"{_PENALISED} coupling inner_iterations across_slices"
_KINETIC = f"{_LOOP} weight coupling sparsity size slowest fastest"
_FACTORS = f"{_LOOP} weight separation smoothing threshold"
_FIRST_OPTIONS = {
    "fbp": "filter cutoff",
    "mlem": f"{_LOOP} fwhm step_size",
    "osem": f"{_LOOP} fwhm step_size subsets",
    "kem": f"{_LOOP} composites neighbours radius width step_size",
    "dct": _PATCHES,
    "tnn": _PATCHES,
    "ls_tv": f"{_SPLIT} constrained",
    "tv_al": f"{_SPLIT} constrained",
    "poisson_tv": f"{_SPLIT} momentum",
    "ist_tv": f"{_PENALISED} inner_iterations step_size across_slices",
    "pwls": f"{_PENALISED} step_size across_slices",
    "plh_io": f"{_PENALISED} subsets delta across_slices",
    "st_tv": f"{_PENALISED} coupling momentum spatial temporal across_slices",
    "nonlocal": f"{_PENALISED} coupling momentum low_rank tv patch neighbours radius stride "
    "threshold reference keep_mean",
    "de": _KINETIC,
    "sdes": f"{_KINETIC} cohesion clustering clusters cluster_penalty seed",
    "spline": f"{_LOOP} splines degree weight",
    "fads": _FACTORS,
    "sifads": f"{_FACTORS} splines degree spline_iterations",
}
_IN_THE_PATIENT = ("patient_origin", "patient_position", "frame_of_reference")
_WITHOUT_EFFECT = ("truth", "notices", "corrected_for", *_IN_THE_PATIENT)
_WITHOUT_EFFECT_IN_SPECT = ("energy_range", "scatter_windows", "scatter_ranges", "scatter_method")


def fingerprint(
    study: Study, settings: Mapping[str, Any], instead: Mapping[str, Any] | None = None
) -> str:
    """Return a digest of everything that decides the image: the scan's values and the settings.

    `instead` has values to take in place of some of the scan's.
    """
    digest = hashlib.sha256(repr(sorted(settings.items())).encode())
    for name, array in _arrays({**_decisive_fields(study), **(instead or {})}):
        digest.update(f"{name}{array.shape}".encode())
        for piece in _contiguous_pieces(array):
            digest.update(piece.data)
    return digest.hexdigest()


def decisive_options(method: Mapping[str, Any]) -> dict[str, Any]:
    """Return a method's name and options, less the later ones that change nothing."""
    name = method["name"]
    first, usual = _FIRST_OPTIONS.get(name, "").split(), defaults(name) | released_options(name)
    later = {key: value for key, value in usual.items() if key not in first}
    return {key: value for key, value in method.items() if not _is_default(value, later, key)}


def _decisive_fields(study: Study) -> dict[str, Any]:
    fields = study.fields() | {"system": type(study.system).__name__}
    if fields["modality"] == "spect":
        fields |= dict.fromkeys(_WITHOUT_EFFECT_IN_SPECT)
        fields["photopeak"] = None if study.hole_length is None else study.photopeak
    # An estimate is made anew when a run resumes, and rounds differently on other threads.
    fields["scatter"] = fields.get("scatter") and type(fields["scatter"]).__name__
    if study.motion is not None and study.motion.reference is not None:
        fields["motion"] = f"estimated from frame {study.motion.reference}"
    content = {name: fields.pop(name) for name in _FIRST_FIELDS.split()}
    if study.half_life is not None and study.timing.came_corrected:
        content["came_corrected"] = True
    if isinstance(study.system, MatrixProjector):
        content |= matrix_parts(study.system)
    usual = {name: each.default for name, each in inspect.signature(type(study)).parameters.items()}
    later = sorted(fields.keys() - _WITHOUT_EFFECT)
    return content | {key: fields[key] for key in later if not _is_default(fields[key], usual, key)}


def _is_default(value: Any, usual: Mapping[str, Any], name: str) -> bool:
    if name not in usual or hasattr(value, "shape"):
        return False
    default = usual[name]
    return bool(value == (type(value)(default) if _are_sequences(value, default) else default))


def _are_sequences(*values: Any) -> bool:
    return all(type(value) in (list, tuple) for value in values)


def _arrays(content: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Yield every value as an array. An object that is none must offer `to_arrays()`."""
    for name, value in content.items():
        parts = value.to_arrays() if hasattr(value, "to_arrays") else value
        if isinstance(parts, Mapping):
            yield from _arrays(dict(sorted(parts.items())), f"{prefix}{name}/")
        elif parts is not None:
            array = np.atleast_1d(as_numpy(parts))
            if array.dtype.hasobject:  # its bytes would be addresses, which differ in every run
                raise TypeError(f"{prefix}{name} is a {type(value).__name__} with no to_arrays().")
            yield f"{prefix}{name}", array


def _contiguous_pieces(array: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the values in row-major order, without a copy of the whole of a strided array."""
    step = max(2**22 * len(array) // max(array.size, 1), 1)
    for first in range(0, len(array), step):
        yield np.ascontiguousarray(array[first : first + step])
