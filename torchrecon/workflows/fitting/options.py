"""What a fit is given, besides its model."""

import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, fields
from os import PathLike
from typing import Any

import numpy as np
from torch import Tensor

from torchrecon.errors import InputError, check_choice, check_flag, check_positive
from torchrecon.geometry import Motion
from torchrecon.io import Volume
from torchrecon.io.files import reading
from torchrecon.io.tables.curves import RegionCurves
from torchrecon.io.tables.selection import Select
from torchrecon.io.tables.sidecar import Sidecar
from torchrecon.kinetics import Frames, InputFunction
from torchrecon.kinetics.blood_models import check_blood_model

File = str | PathLike[str]
Regions = File | Volume | np.ndarray | Tensor
_FILES = (
    *("image", "tacs", "bids", "blood", "blood_mask", "reference", "population"),
    *("mask", "labels", "label_names", "sidecar", "frames", "motion"),
)


@dataclass(frozen=True, eq=False, kw_only=True)
class FitOptions:
    """The options of `torchrecon fit`, which conf/fit.yaml describes. A file's name is a `str`.

    Attributes:
        inherited: In a data set, what the raw scan's sidecars say. It is no option.
    """

    image: File | Volume | None = None
    tacs: File | RegionCurves | None = None
    bids: File | None = None
    blood: File | Sequence[File] | InputFunction | None = None
    reference: Regions | int | Sequence[str | int] | None = None
    population: File | InputFunction | None = None
    scale_from: float = 600
    blood_mask: Regions | None = None
    mask: Regions | None = None
    labels: Regions | None = None
    label_names: File | None = None
    voxels: bool = False
    gtm_fwhm: float | Sequence[float] | None = None
    motion: File | Motion | None = "none"
    motion_reference: int | str | None = None
    sidecar: File | None = None
    frames: File | Frames | None = None
    select: Select = None
    regions: Sequence[str] | None = None
    columns: Mapping[str, str] | None = None
    blood_columns: Mapping[str, str] | None = None
    until: float | None = None
    units: str | None = None
    blood_units: str | None = None
    delay: float | str = 0
    dispersion: float | str | None = None
    parent_fraction: str | None = None
    plasma_ratio: str | None = None
    extrapolate: bool = False
    weights: str = "auto"
    decay_corrected: bool | None = None
    blood_decay_corrected: bool | None = None
    half_life: float | None = None
    scan_start: float | None = None
    calibration: float | None = None
    dose: float | None = None
    body_weight: float | None = None
    errors: bool = True
    inherited: Sidecar | None = None

    def __post_init__(self) -> None:
        # The command line makes a number of a name such as 2024.
        for name in (*_FILES, "units", "blood_units"):
            if isinstance(value := getattr(self, name), PathLike | int | float):
                object.__setattr__(self, name, str(value))
        sources = (self.image is not None) + (self.tacs is not None)
        if sources > 1 or (not sources and self.bids is None):
            raise InputError(
                "Give either image=FILE, a 4D series, or tacs=FILE, a table of region curves, or "
                "bids=FOLDER, a data set."
            )
        if self.blood is not None and self.blood_mask is not None and self.tacs is None:
            raise InputError("Give either blood= or blood_mask=, not both.")
        if self.tacs is not None and (self.motion not in (None, "none") or self.motion_reference):
            raise InputError("motion= realigns a series, and so goes with image=FILE.")
        for name in ("extrapolate", "voxels", "errors"):
            check_flag(name, getattr(self, name))
        for name in ("decay_corrected", "blood_decay_corrected"):
            if getattr(self, name) is not None:
                check_flag(name, getattr(self, name))
        self._check_table_options()
        self._check_input_options()
        check_choice("weights", self.weights, ("auto", "duration", "decay", "uniform"))
        if self.scan_start is not None and not _is_number(self.scan_start):
            raise InputError(f"scan_start must be a number of seconds, not {self.scan_start!r}.")
        if self.delay != "auto" and not _is_number(self.delay):
            raise InputError(f"delay must be a number of seconds or auto, not {self.delay!r}.")

    def _check_table_options(self) -> None:
        if isinstance(self.blood, list | tuple):
            object.__setattr__(self, "blood", [str(file) for file in self.blood])
        if isinstance(self.reference, list | tuple):
            object.__setattr__(self, "reference", [str(name) for name in self.reference])
        if self.regions is not None:
            names = self.regions if isinstance(self.regions, list | tuple) else [self.regions]
            object.__setattr__(self, "regions", [str(name) for name in names])
        for name in ("columns", "blood_columns"):
            if isinstance(roles := getattr(self, name), Mapping):
                given = {role: heading for role, heading in roles.items() if heading is not None}
                object.__setattr__(self, name, given or None)
        has_tacs, has_blood = isinstance(self.tacs, str), isinstance(self.blood, str | list)
        needs = dict.fromkeys(("regions", "columns", "until"), ("tacs", has_tacs))
        needs |= {"blood_columns": ("blood", has_blood), "select": ("tacs", has_tacs or has_blood)}
        for name, (file, is_given) in needs.items():
            if getattr(self, name) is not None and not is_given and self.bids is None:
                raise InputError(f"{name}= goes with {file}=FILE, a table. Leave it out.")

    def _check_input_options(self) -> None:
        check_positive("scale_from", self.scale_from, or_zero=True)
        if self.dispersion not in (None, "auto"):
            check_positive("dispersion, in s or auto,", self.dispersion, or_zero=True)
        for role, model in self.blood_models.items():
            check_blood_model(role, model)
        for name in ("dose", "body_weight"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))

    @property
    def blood_models(self) -> dict[str, str]:
        """The models that were asked for, by the curve that they smooth."""
        models = {"parent_fraction": self.parent_fraction, "plasma_ratio": self.plasma_ratio}
        return {role: model for role, model in models.items() if model is not None}

    @property
    def is_group(self) -> bool:
        return self.bids is not None or self.select == "all"

    @classmethod
    def names(cls) -> tuple[str, ...]:
        return tuple(field.name for field in fields(cls) if field.name != "inherited")

    def name_of(self, option: str) -> str:
        """Return what a message calls an option's value: its file, if it is one."""
        value = getattr(self, option)
        return value if isinstance(value, str) else f"The {option}"

    def settings(self) -> dict[str, Any]:
        """Return the options as plain values. An object is given by its type."""
        return {name: _plain(getattr(self, name)) for name in self.names()}


def _plain(value: object) -> object:
    if isinstance(value, tuple):
        return list(value)
    is_plain = isinstance(value, str | int | float | list | dict | None)
    return value if is_plain else f"<{type(value).__name__}>"


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def about(source: object) -> AbstractContextManager[Any]:
    """Put a file's name to the errors in the block. An object has none."""
    return reading(source) if isinstance(source, str) else nullcontext()
