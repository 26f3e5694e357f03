"""An asymmetric patient as a formula of LPS mm, and the files that a CT scanner makes of them."""

import nibabel
import numpy as np
from pydicom.uid import generate_uid

from tests.io.image_files import save_dicom

RAS = np.diag([-1.0, -1, 1, 1])
CENTRE = np.array([12.0, -150, 800])
FRAME = "1.2.3.4"
# Each part covers those before it: its middle, its half axes, its HU and its activity.
PARTS = [
    ((0, 0, 0), (110, 80, 400), 0, 1.0),
    ((50, -15, 25), (32, 38, 45), -700, 0.3),  # a lung on the left, towards the head
    ((-15, 45, -10), (18, 18, 45), 900, 0.6),  # bone at the back
    ((-55, -20, -20), (22, 22, 22), 0, 4.0),
]


def labels_at(points):
    labels = np.zeros(points.shape[:-1], int)
    for label, (middle, half, *_) in enumerate(PARTS, 1):
        labels[(((points - CENTRE - middle) / half) ** 2).sum(-1) < 1] = label
    return labels


def hounsfield_at(points):
    return np.array([-1000.0, *(part[2] for part in PARTS)])[labels_at(points)]


def activity_at(points):
    return np.array([0, *(part[3] for part in PARTS)])[labels_at(points)]


def mu_at(points):
    """1/mm at 511 keV, by the two lines that Carney et al. print for 120 kVp."""
    above_air = hounsfield_at(points) + 1000
    return np.where(above_air < 1047, 9.6e-5 * above_air, 5.10e-5 * above_air + 4.71e-2) / 10


def grid(shape, steps, middle=CENTRE):
    """Return the LPS affine of (i, j, k), whose `steps` are three sizes or three columns."""
    steps = np.diag(steps) if np.ndim(steps) == 1 else np.asarray(steps)
    return nibabel.affines.from_matvec(1.0 * steps, middle - steps @ (np.array(shape) - 1) / 2)


def sampled(function, shape, affine, points=1):
    """Return the mean of a function at `points` cubed places in each voxel (i, j, k)."""
    index = np.moveaxis(np.indices(shape), 0, -1)
    shifts = ((np.array(each) + 0.5) / points - 0.5 for each in np.ndindex((points,) * 3))
    values = (function(nibabel.affines.apply_affine(affine, index + each)) for each in shifts)
    return sum(values) / points**3


def nifti(path, function, shape, affine):
    nibabel.Nifti1Image(sampled(function, shape, affine).astype("f4"), RAS @ affine).to_filename(
        path
    )
    return path


def ct_series(folder, depths, *, size=72, pixel=3.6, tilt=0, edit=None, each=None, **attributes):
    """Write a slice at each of `depths` from the patient's centre, in no useful order.

    `edit(stored)` changes the stored values, and `each(index)` gives a slice's own attributes.
    """
    folder.mkdir(exist_ok=True)
    down = np.array([0, np.cos(np.radians(tilt)), np.sin(np.radians(tilt))])
    steps = np.column_stack([(pixel, 0, 0), pixel * down, (0, 0, 1)])
    for index in np.random.default_rng(0).permutation(len(depths)):
        affine = grid((size, size, 1), steps, CENTRE + np.array([3, -5, depths[index]]))
        usual = {
            "Modality": "CT",
            "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"],
            "SeriesInstanceUID": "1.2.5",
            "FrameOfReferenceUID": FRAME,
            "ImagePositionPatient": affine[:3, 3].round(4).tolist(),
            "ImageOrientationPatient": [1, 0, 0, *down.round(6)],
            "PixelSpacing": [pixel, pixel],
            "RescaleSlope": 1,
            "RescaleIntercept": -1024,
            "KVP": 120,
        }
        usual |= attributes | (each(index) if each else {})
        values = sampled(hounsfield_at, (size, size, 1), affine)[..., 0].T
        stored = (values - (usual["RescaleIntercept"] or -1024)) / (usual["RescaleSlope"] or 1)
        uid = generate_uid(entropy_srcs=[usual["SeriesInstanceUID"], str(index)])
        save_dicom(folder / uid, edit(stored) if edit else stored, SOPInstanceUID=uid, **usual)
    return folder
