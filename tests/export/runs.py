"""Tiny reconstructions of each kind that is written as DICOM. None of their images is symmetric."""

import json
from dataclasses import dataclass
from pathlib import Path

import nibabel
import numpy as np
import pydicom

import torchrecon as tr
from tests.io import point_source
from tests.io.scans import scan

F18 = 6586.2
FRAME = "1.2.826.0.1.3680043.8.498.17"
EXAM = {
    "patient_name": "Müller^Zoë",
    "patient_id": "007",
    "weight": 70,
    "tracer": "FDG",
    "radionuclide": "F-18",
    "dose": 185,
    "time_zero": "2024-05-17T23:59:58",
    "injection": -1800,
}


def stack(**changes):
    """Return a 2D PET scan of three frames and four slices, each with more activity."""
    fields = scan(truth=None, labels=None, background=None, factors=None, units=None)
    counts = fields["counts"][:, None] * np.array([1, 2, 30, 0])[:, None, None]
    return tr.Study(**fields | {"counts": counts, "slice_thickness": 3.0} | changes)


def events(**changes):
    """Return a calibrated list-mode scan of a point source, which lay feet first and prone."""
    ring, detector, _, _ = point_source.coincidences(1500)
    rings, detectors = np.indices((point_source.RINGS, point_source.DETECTORS)).reshape(2, -1)
    fields = {
        "events": ring * point_source.DETECTORS + detector,
        "crystals": point_source.centre_of(rings, detectors),
        "frame_duration": [60.0],
        "half_life": F18,
        "crystal_area": 25.0,
        "image_shape": (10, 14),
        "pixel_size": 5.0,
        "slices": 6,
        "slice_thickness": 6.0,
        "image_offset": (5.0, -3.0, 2.0),
        "patient_origin": (10.0, -150.0, -820.5),
        "patient_position": "FFP",
        "frame_of_reference": FRAME,
    }
    return tr.Study(**fields | changes)


def camera(**changes):
    """Return a SPECT scan of a source off the axis."""
    angles = np.arange(12) * np.pi / 6
    counts = np.exp(-((np.arange(10) - 4.5 - 2 * np.cos(angles + 1)[:, None, None]) ** 2) / 2)
    fields = {
        "counts": (counts * np.array([5, 40, 200])[:, None]).round(),
        "modality": "spect",
        "angles": angles,
        "bin_size": 4.0,
        "row_size": 5.0,
        "view_duration": [10.0] * 12,
    }
    return tr.Study(**fields | changes)


_CALIBRATED = {"camera_sensitivity": 90.0, "half_life": 21625.0, "frame_start": 7200.0}
_PLACED = {"patient_origin": (3.0, -140.0, 500.0), "frame_of_reference": FRAME}
_LATE = {"frame_start": [600.0, 601.0, 603.5], "half_life": F18}
_SPLINE = {"method": "spline", "iterations": 2}
# The scan, and the options of `reconstruct`.
CASES = {
    "static PET": (events, {"exam": EXAM}),
    "dynamic PET": (lambda: stack(units="kBq/mL", **_LATE), {"exam": EXAM | {"injection": 0}}),
    "bare PET": (stack, {"method": "fbp"}),
    "late PET": (lambda: stack(**_LATE), {}),
    "faint PET": (lambda: stack(factors=np.array([1e7, 2e7, 3e7]).reshape(3, 1, 1, 1)), {}),
    "one slice": (lambda: tr.Study(**scan()), {}),
    "static SPECT": (
        lambda: camera(**_CALIBRATED, **_PLACED),
        {"exam": EXAM | {"radionuclide": "Tc-99m", "tracer": "MDP", "injection": 0}},
    ),
    "bare SPECT": (camera, {"method": "fbp"}),
    "dynamic SPECT": (lambda: camera(view_start=30 + 10.0 * (np.arange(12) // 2)), _SPLINE),
}


@dataclass
class Run:
    study: tr.Study
    result: tr.solvers.Result
    folder: Path

    @classmethod
    def of(cls, name, folder):
        make, options = CASES[name]
        study = make()
        options = options if "method" in options else {"method": "mlem", "iterations": 2} | options
        return cls(study, tr.reconstruct(study, out=folder, dicom=True, **options), folder)

    @property
    def series(self):
        return self.folder / "image_dicom"

    @property
    def files(self):
        return sorted(self.series.iterdir())

    @property
    def first(self):
        return pydicom.dcmread(self.files[0])

    @property
    def sidecar(self):
        return json.loads((self.folder / "image.json").read_text())

    def nifti(self):
        """Return the NIfTI's values in the series' unit, and its affine, both along RAS."""
        values, affine = along_ras(self.folder / "image.nii.gz")
        return values * (1000 if self.study.units == "kBq/mL" else 1), affine

    def told(self, words):
        return any(words in notice for notice in self.result.notices)


def along_ras(path):
    image = nibabel.as_closest_canonical(nibabel.load(path))
    return image.get_fdata().reshape(*(*image.shape, 1)[:3], -1), image.affine


def assert_within_a_step(found, wanted):
    """Compare values that went through 16 bits."""
    assert np.abs(wanted).max() > 0
    np.testing.assert_allclose(found, wanted, rtol=0, atol=np.abs(wanted).max() / 2**15)
