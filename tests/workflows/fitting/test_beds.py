"""A whole-body series is fitted bed by bed, each at its own times."""

from datetime import datetime

import numpy as np
import pytest

import torchrecon as tr
from tests.io import image_files as files
from tests.io.image_files import HALF_LIFE, pet_series
from tests.workflows.fitting.series import (
    BLOOD,
    FRAMES,
    KI,
    PLASMA,
    influx,
    planes,
    tissue,
)
from torchrecon.io import Volume, read_image


def test_a_blood_pool_needs_no_calibration_and_keeps_its_beds_times():
    duration = np.repeat([6, 60, 300], [30, 4, 10])
    start = (duration.cumsum() - duration)[:, None] + [0, 40]
    values = tissue(start, duration)
    values[:, 0] = [PLASMA[a : a + d].mean() for a, d in zip(start[:, 0], duration, strict=True)]
    times = {"slice_start": start, "slice_duration": np.stack([duration] * 2, 1)}
    applied = {"calibration": "not applied"}
    series = Volume(
        planes(1e-6 * values), (2, 2, 2), start[:, 0], duration, applied=applied, **times
    )
    assert influx(series, None, blood_mask=planes(np.array([1, 0])))[1] == pytest.approx(
        KI[1], rel=0.01
    )


def test_each_bed_is_fitted_at_its_own_times(tmp_path):
    start, duration = 120 + 420 * np.arange(8)[:, None] + [0, 240], np.full(8, 60)
    values = tissue(start, duration, half_life=HALF_LIFE)
    path = pet_series(tmp_path / "a", values, start, duration, DecayCorrection="NONE")
    assert influx(path) == pytest.approx(KI, rel=0.005)
    labels = np.array([[[1, 1], [1, 2]], [[1, 3], [3, 3]]])
    found = tr.fit("patlak", image=path, blood=BLOOD, labels=labels)
    assert found["Ki"].tolist() == pytest.approx([KI @ [0.75, 0.25], *KI], rel=0.005)


def test_a_mask_meets_a_series_that_keeps_the_gantrys_axes(tmp_path):
    keys = "%patient orientation:=HFS\nnumber of time frames:=8\n"
    path = files.interfile_image(tmp_path / "a.v.hdr", planes(tissue()), keys)
    head = Volume(planes(np.array([0, 1])), (2, 2, 2), affine=np.diag([-2, -2, 2, 1.0]))
    assert influx(path, frames=FRAMES, mask=head) == pytest.approx([KI[0], 0], rel=0.005)


# The bed moves there and back, so a pass begins where the one before ended.
PASSES = 600 + 420 * np.arange(8)[:, None] + np.array([[0, 200], [200, 0]] * 4)
AT_A_BED = np.full(8, 180)


@pytest.mark.parametrize("kind", ["own start", "first start", "ADMIN", "NONE", "SUV"])
@pytest.mark.parametrize("injection", [datetime(2026, 1, 1, 10), datetime(2026, 1, 1, 23, 30)])
def test_passes_that_are_stored_as_a_series_each_are_joined(tmp_path, kind, injection):
    values = tissue(PASSES, AT_A_BED, half_life=HALF_LIFE if kind == "NONE" else np.inf)
    drug = files.drug(injection, RadionuclideTotalDose=4e8)
    for index, start in enumerate(PASSES):
        more = {"SeriesInstanceUID": f"1.2.{9 - index}", "SeriesType": ["WHOLE BODY", "IMAGE"]}
        scale = 0.5 ** (start.min() / HALF_LIFE)
        if kind == "first start":
            more["SeriesTime"] = files.stamp(600, "%H%M%S", injection)
            scale = 0.5 ** (600 / HALF_LIFE)
        elif kind == "SUV":
            more |= {"Units": "GML", "PatientWeight": 80}
            scale = 80e3 / 4e8
        elif kind != "own start":
            more["DecayCorrection"], scale = kind, 1
        more |= {"injection": injection, "RadiopharmaceuticalInformationSequence": drug}
        pet_series(tmp_path / str(9 - index), [scale * values[index]], [start], AT_A_BED, **more)
    assert influx(tmp_path) == pytest.approx(KI, rel=0.005)


@pytest.mark.parametrize(
    ("start", "more"),
    [(1200, {}), (1260, {}), (1500, {"ReconstructionMethod": "PSF"}), (1500, {"PatientID": "b"})],
)
def test_other_reconstructions_and_patients_are_no_passes(tmp_path, start, more):
    pet_series(tmp_path / "a", [[1, 1]], [1200], [300])
    pet_series(tmp_path / "b", [[1, 1]], [start], [300], SeriesInstanceUID="1.2.4", **more)
    with pytest.raises(tr.InputError, match="There are 2 series"):
        read_image(tmp_path)


def test_beds_with_one_acquisition_time_are_told_apart_by_their_reference_times(tmp_path):
    def middle(*place):
        return {"FrameReferenceTime": 1000 * (int(PASSES[place]) - 600 + 90)}

    values = tissue(PASSES, AT_A_BED) * 0.5 ** (600 / HALF_LIFE)
    path = pet_series(tmp_path / "a", values, PASSES.min(1), AT_A_BED, each=middle)
    assert read_image(path).slice_start.tolist() == PASSES.tolist()
    assert influx(path) == pytest.approx(KI, rel=0.005)
