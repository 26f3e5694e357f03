"""Leave runs on cameras' files unfinished. From the `tests` folder, with release 0.1.0 installed:

python -m release.record_cameras
"""

import shutil
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from pydicom import Dataset
from pydicom.uid import ExplicitVRLittleEndian, NuclearMedicineImageStorage

from .runs import run_until_stopped

STATES = Path(__file__).resolve().parent / "cameras"
FRAMES = (np.arange(16 * 3 * 6).reshape(16, 3, 6) * 37 % 23 + 5).astype("<u2")
COMMON = ["dtype=float64", "device=cpu", "method.iterations=4"]
SAME_IMAGE = {
    "heads": ["scan=heads.dcm", "method=osem"],
    "rotations": ["scan=rotations.dcm", "method=spline"],
    "interfile": ["scan=heads.hdr", "method=osem"],
}
CORRECTED = {
    "head_in": ["scan=head_in.hdr", "method=osem", "study.mu_map=mu.npy"],
    "simind": ["scan=simind.h00", "method=osem"],
    "background": ["scan=heads.dcm", "method=osem", "study.background=background.npy"],
}
TRAINING = ["train", "scan=heads.dcm", "method=poisson_tv", "method.iterations=2", "device=cpu"]
TRAINING += ["steps=4", "validate_every=2", "network.channels=2", "network.layers=2"]
_HEADER = """!INTERFILE :=
name of data file := scan.i33
imagedata byte order := LITTLEENDIAN
number format := unsigned integer
number of bytes per pixel := 2
type of data := Tomographic
matrix size [1] := 6
matrix size [2] := 3
scaling factor (mm/pixel) [1] := 4
scaling factor (mm/pixel) [2] := 4
time per projection (sec) := 20
direction of rotation := CW
start angle := 0
"""


def write_scans():
    """Write the files of all cases into the working folder."""
    FRAMES.tofile("scan.i33")
    one_head = "number of projections := 16\nextent of rotation := 360\n"
    for name, keys in {
        "heads.hdr": "number of detector heads := 2\nnumber of projections := 8\n"
        "extent of rotation := 180\nstart angle := 180\nimage relative start time (sec) := 90\n",
        "head_in.hdr": f"{one_head}patient orientation := head_in\n",
        "simind.h00": f"{one_head}program version := V7.0.1\n;# Radius := 15.0\n",
    }.items():
        Path(name).write_text(_HEADER + keys)
    np.save("background.npy", FRAMES / 8)
    np.save("mu.npy", np.array([0.0, 0.01, 0.02])[:, None, None] * np.ones((6, 6)))
    halves = [1] * 8 + [2] * 8
    _write_dicom("heads.dcm", 22.5, 1, [0, 180], DetectorVector=halves)
    _write_dicom("rotations.dcm", 45, 2, [0], RotationVector=halves)


def _item(**attributes):
    dataset = Dataset()
    dataset.update(attributes)
    return dataset


def _write_dicom(name, step, rotations, heads, **vectors):
    rotation = {"StartAngle": 0, "RotationDirection": "CC", "ActualFrameDuration": 2500}
    dataset = _item(
        SOPClassUID=NuclearMedicineImageStorage,
        Modality="NM",
        ImageType=["ORIGINAL", "PRIMARY", "TOMO", "EMISSION"],
        PixelSpacing=[4, 4],
        AcquisitionTime="102000",
        RadiopharmaceuticalInformationSequence=[_item(RadiopharmaceuticalStartTime="100000")],
        RotationInformationSequence=[_item(AngularStep=step, **rotation)] * rotations,
        DetectorInformationSequence=[_item(StartAngle=each) for each in heads],
        **vectors,
    )
    dataset.set_pixel_data(FRAMES, "MONOCHROME2", 16)
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.save_as(name, enforce_file_format=True)


if __name__ == "__main__":
    with TemporaryDirectory() as scratch, chdir(scratch):
        write_scans()
        for case, options in (SAME_IMAGE | CORRECTED).items():
            run_until_stopped("reconstruct", *options, *COMMON, f"out={case}")
            shutil.copy(f"{case}/state.h5", STATES / f"{case}.h5")
        run_until_stopped(*TRAINING, "out=training")
        shutil.copy("training/last.ckpt", STATES / "stopped.ckpt")
