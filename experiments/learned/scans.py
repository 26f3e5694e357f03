"""The test scans: three outside ones, and simulations of real anatomy from `../shared/data`."""

from collections.abc import Callable
from functools import partial

import nibabel
import numpy as np
from scipy.ndimage import distance_transform_edt

import torchrecon as tr
from experiments.simset import shared_file
from torchrecon.geometry import RingScanner
from torchrecon.simulation import LabelMap, PETScanner, PETScanner3D

LEVELS = 1e5, 1e6, 1e7
SCANNER = {"size": 96, "frames": 12, "randoms_fraction": 0.15, "resolution": 4.5}
LESION_SIZES = 6, 10, 14, 20  # mm
FIRST_LESION = 20  # its label

# FDG: K1, k2, k3, k4 and vB; and the labels of the source that are this tissue.
_BLOOD, _TUMOUR = (0, 0, 0, 0, 1), (0.14, 0.15, 0.12, 0.002, 0.06)
BRAIN = {
    "scalp": ((0.03, 0.15, 0.02, 0.005, 0.02), ()),
    "white matter": ((0.054, 0.109, 0.045, 0.006, 0.025), (2, 7, 16, 28, 41, 46, 60, 85)),
    "cortex": ((0.102, 0.13, 0.062, 0.007, 0.05), (3, 8, 17, 18, 42, 47, 53, 54)),
    "deep grey": ((0.12, 0.14, 0.08, 0.006, 0.045), (10, 11, 12, 13, 26, 49, 50, 51, 52, 58)),
    "fluid": ((0.004, 0.1, 0.01, 0.005, 0.005), (4, 5, 14, 15, 24, 43, 44)),
}
ABDOMEN = {
    "fat": ((0.012, 0.15, 0.012, 0.005, 0.01), ()),
    "soft tissue": ((0.04, 0.2, 0.025, 0.005, 0.03), ()),
    "liver": ((0.6, 0.7, 0.006, 0.015, 0.1), (5,)),
    "spleen": ((0.9, 1.4, 0.008, 0.01, 0.15), (1,)),
    "kidneys": ((0.7, 0.5, 0.02, 0.01, 0.15), (2, 3)),
    "gut": ((0.2, 0.5, 0.03, 0.01, 0.05), (6, 7, 18, 19, 20)),
    "vessels": (_BLOOD, (52, 63, 64, 65, 66, 67, 68)),
    "bone": ((0.15, 0.5, 0.04, 0.005, 0.03), (*range(25, 34), *range(92, 116))),
}


def _volume(name: str) -> np.ndarray:
    """Return a file's image as axial slices, with the front at the top."""
    image = nibabel.as_closest_canonical(nibabel.load(shared_file(name)))
    return np.asarray(image.dataobj).T[:, ::-1]


def _phantom(rest: np.ndarray, source: np.ndarray, tissues: dict, width: float) -> LabelMap:
    for label, (_, members) in enumerate(tissues.values(), start=1):
        rest = np.where(np.isin(source, members), label, rest)
    uptake = {label: kinetics for label, (kinetics, _) in enumerate(tissues.values(), start=1)}
    present = {label: uptake[label] for label in np.unique(rest).tolist() if label}
    return LabelMap(image=rest, uptake=present, field_of_view=width)


def brain(subject: int = 2, whole: bool = False) -> LabelMap:
    """Return the slice of a head that has the most deep grey matter, or 128 mm around it."""
    labels = _volume(f"brains/training_seg_{subject:02}.nii.gz")[:, 16:-16, 16:-16]
    middle = np.isin(labels, BRAIN["deep grey"][1]).sum((1, 2)).argmax()
    labels = labels[middle - 64 : middle + 64] if whole else labels[middle]
    return _phantom((labels > 0).astype(int), labels, BRAIN, 224.0)


def abdomen() -> LabelMap:
    """Return the slice of the CT in which the liver, the spleen and a kidney are all largest."""
    units, labels = (_volume(f"ct/example_{x}.nii.gz") for x in ("ct", "seg_fast_force_split"))
    middle = np.min([(labels == organ).sum((1, 2)) for organ in (1, 3, 5)], 0).argmax()
    rest = (units[middle] > -300).astype(int) + (units[middle] > -20)
    return _phantom(np.pad(rest, 3), np.pad(labels[middle], 3), ABDOMEN, 384.0)


def with_lesions(phantom: LabelMap, tissue: int) -> LabelMap:
    """Return a slice with round lesions, each where there is then most room in a tissue."""
    fine = round(max(phantom.field_of_view / max(phantom.image.shape), 1))
    labels, uptake = phantom.image.numpy().repeat(fine, 0).repeat(fine, 1), dict(phantom.uptake)
    free, (rows, cols) = labels == tissue, np.indices(labels.shape)
    for label, size in reversed(list(enumerate(LESION_SIZES, start=FIRST_LESION))):
        row, col = np.unravel_index(distance_transform_edt(free).argmax(), free.shape)
        distance = np.hypot(rows - row, cols - col)
        labels[distance <= size / 2], uptake[label] = label, _TUMOUR
        free &= distance > size / 2 + 12
    return LabelMap(image=labels, uptake=uptake, field_of_view=phantom.field_of_view)


def _outside(name: str) -> tr.Study:
    study = tr.load(shared_file(f"{name}/scan.npz"))
    return study if study.events is None else tr.corrections.estimate_scatter(study)


def _slice(phantom: Callable[[], LabelMap], counts: float) -> tr.Study:
    return PETScanner(counts=counts, **SCANNER).acquire(phantom())


def _head(counts: float) -> tr.Study:
    rings = RingScanner.cylinder(28, 256, 200.0, 4.65, tof_resolution=400.0)
    scanner = PETScanner3D(geometry=rings, size=56, slices=32, schedule=[1800], counts=counts)
    return scanner.acquire(brain(3, whole=True))


SCANS = {name: partial(_outside, name) for name in ("dynamic-brain", "simset-body", "simset-brain")}
SCANS |= {
    f"{each.__name__}-{n:.0e}": partial(_slice, each, n)
    for each in (brain, abdomen)
    for n in LEVELS
}
SCANS |= {f"head-{n:.0e}": partial(_head, n) for n in (3e4, 3e5, 3e6)}
