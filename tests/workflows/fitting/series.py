"""Series of a trapped tracer, and the files that hold them."""

import json

import nibabel
import numpy as np

import torchrecon as tr
from tests.io.image_files import HALF_LIFE
from torchrecon.kinetics import Frames, InputFunction

TIME = np.arange(4500.0)
PLASMA = 1e5 * TIME / 60 * np.exp(-TIME / 30) + 4000 * -np.expm1(-TIME / 30) * np.exp(-TIME / 6000)
SAMPLED = np.r_[0:300:3, 300:4500:60]
BLOOD = InputFunction(TIME[SAMPLED], PLASMA[SAMPLED], units="Bq/mL")
START, DURATION = 1200 + 300 * np.arange(8), np.full(8, 300)
FRAMES = Frames(START, DURATION)
KI = np.array([0.05, 0.02])


def tissue(start=START, duration=DURATION, washout=0.0, half_life=np.inf):
    """The frame means of one tissue for each slice, by plain convolution. Rates are in 1/min."""
    curve = np.convolve(PLASMA, np.exp(-washout * TIME / 60) / 60)[: len(TIME)]
    curve = curve * 0.5 ** (TIME / half_life)
    start = np.broadcast_to(np.reshape(start, (len(duration), -1)), (len(duration), 2))
    means = [[curve[a : a + d].mean() for a in row] for row, d in zip(start, duration, strict=True)]
    return KI * np.array(means)


AT_START = tissue() * 0.5 ** (1200 / HALF_LIFE)
DECAYING = tissue(half_life=HALF_LIFE)


def planes(values):
    return values[..., None, None] * np.ones((2, 2))


def nifti(folder, values, **sidecar):
    nibabel.Nifti1Image(planes(values).T, np.eye(4)).to_filename(folder / "a.nii")
    usual = {"FrameTimesStart": (START - 1200).tolist(), "FrameDuration": 300, "Units": "Bq/mL"}
    (folder / "a.json").write_text(json.dumps(usual | {"TracerRadionuclide": "C11"} | sidecar))
    return folder / "a.nii"


def influx(image, blood=BLOOD, **options):
    return tr.fit("patlak", image=image, blood=blood, **options).maps["Ki"].data[:, 0, 0]
