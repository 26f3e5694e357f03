"""The fields of a study that are objects. Each is stored as a group of arrays."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from torchrecon.corrections.scatter.table import ScatterTable
from torchrecon.geometry import Motion, RingScanner, SinogramLayout
from torchrecon.io.arrays.hdf5 import group_of, read_all
from torchrecon.io.arrays.variables import Variables
from torchrecon.physics.coincidences.module_normalisation import ModuleNormalisation
from torchrecon.physics.coincidences.siemens_normalisation import SiemensNormalisation

_MAKERS: Mapping[str, Callable[[Mapping[str, Any]], Any]] = {
    "scanner": RingScanner.from_arrays,
    "layout": SinogramLayout.from_arrays,
    "scatter": ScatterTable.from_arrays,
    "motion": Motion.from_arrays,
    "normalisation": lambda arrays: (
        ModuleNormalisation if "module" in arrays else SiemensNormalisation
    ).from_arrays(arrays),
}


def with_groups(content: dict[str, Any]) -> dict[str, Any]:
    """Return fields with each object replaced by its arrays, named `FIELD/NAME`."""
    objects = {name: value for name, value in content.items() if hasattr(value, "to_arrays")}
    arrays = {
        f"{name}/{key}": array.item() if np.asarray(array).dtype.kind == "U" else array
        for name, value in objects.items()
        for key, array in value.to_arrays().items()
    }
    return content | dict.fromkeys(objects) | arrays


def take_objects(variables: Variables) -> tuple[dict[str, Any], Variables]:
    """Return the objects that `with_groups` stored, and the other variables."""
    objects = {
        name: make(read_all(members))
        for name, make in _MAKERS.items()
        if (members := group_of(dict(variables), name))
    }
    rest = {path: each for path, each in variables.items() if path.split("/")[0] not in objects}
    return objects, rest
