"""A fit of a series is right however its file counts time."""

from dataclasses import replace

import numpy as np
import pytest

import torchrecon as tr
from tests.io import image_files as files
from tests.io.image_files import HALF_LIFE, pet_series
from tests.io.raw_files import list_words, siemens_addresses, write_list
from tests.workflows.fitting.series import (
    AT_START,
    BLOOD,
    DECAYING,
    DURATION,
    FRAMES,
    KI,
    START,
    influx,
    nifti,
    planes,
    tissue,
)
from torchrecon.io import read_image
from torchrecon.io.tables.curves import RegionCurves
from torchrecon.kinetics import Frames, InputFunction


def ecat(folder, values, **options):
    stored = planes(values[:, ::-1] / values[:, :1] * 10000).round()
    return files.ecat_file(folder / "a.v", stored, values[:, 0] / 20000, START, DURATION, **options)


def stir(folder):
    keys = "number of time frames := 8\nimage duration (sec) := 300\ndecay corrected := Y\n"
    keys += "relative time of tracer injection (sec) := -1200\nisotope name := ^11^Carbon\n"
    return files.interfile_image(folder / "a.hv", planes(AT_START), keys)


@pytest.mark.parametrize(
    "write",
    [
        lambda f: pet_series(f / "a", AT_START, START, DURATION),
        lambda f: pet_series(f / "a", tissue(), START, DURATION, DecayCorrection="ADMIN"),
        lambda f: pet_series(f / "a", DECAYING, START, DURATION, DecayCorrection="NONE"),
        lambda f: files.enhanced_pet(f / "a.dcm", AT_START, START, DURATION, 1200),
        lambda f: nifti(f, AT_START, InjectionStart=-1200, ImageDecayCorrectionTime=0),
        lambda f: nifti(f, tissue(), InjectionStart=-1200, DecayCorrection="ADMIN"),
        lambda f: nifti(f, DECAYING, InjectionStart=-1200, ImageDecayCorrected=False),
        lambda f: nifti(f, AT_START, FrameTimesStart=START.tolist(), DecayCorrection="START"),
        lambda f: nifti(f, AT_START, ScanStart=1200, InjectionStart=0, DecayCorrection="START"),
        lambda f: nifti(
            f,
            AT_START,
            DecayCorrection="START",
            SeriesTime="10:20:00",
            RadiopharmaceuticalStartTime="10:00:00",
        ),
        lambda f: nifti(
            f, AT_START, DecayCorrection="START", TimeZero="00:10:00", InjectionStart="23:50:00"
        ),
        lambda f: ecat(f, AT_START),
        lambda f: ecat(f, DECAYING, processing=3),
        lambda f: files.siemens_series(f / "a", tissue(), START, DURATION),
        stir,
    ],
)
def test_a_late_start_gives_the_true_influx_in_every_format(tmp_path, write):
    path = write(tmp_path)
    for given in ({"image": path}, {"image": path, "frames": FRAMES}, {"image": read_image(path)}):
        assert influx(**given) == pytest.approx(KI, rel=0.005)


@pytest.mark.parametrize("model", ["1tcm", "logan"])
def test_a_scan_may_start_before_its_injection(tmp_path, model):
    duration = np.repeat([30, 120, 300], [7, 6, 9])
    start = duration.cumsum() - duration - 30
    values = np.vstack([[0, 0], 6 * tissue(start[1:], duration[1:], 0.05)]) * 2 ** (30 / HALF_LIFE)
    found = tr.fit(model, image=pet_series(tmp_path / "a", values, start, duration), blood=BLOOD)
    assert found.maps["VT"].data[:, 0, 0] == pytest.approx([6, 2.4], rel=0.005)


@pytest.mark.parametrize("cure", [{"scan_start": 1200}, {"frames": FRAMES}])
@pytest.mark.parametrize("typed", [None, "101500"])
def test_a_missing_or_wrong_injection_time_can_be_given(tmp_path, cure, typed):
    drug = {
        "RadiopharmaceuticalInformationSequence": files.drug(RadiopharmaceuticalStartTime=typed)
    }
    path = pet_series(tmp_path / "a", AT_START, START, DURATION, **drug)
    assert influx(path, **cure) == pytest.approx(KI, rel=0.005)


@pytest.mark.parametrize("zero", [1200, -30])
@pytest.mark.parametrize("named", [True, False])
def test_bids_blood_counts_from_time_zero_like_its_image(tmp_path, zero, named):
    """Without a radionuclide, the two still share one decay state."""
    share = 0.5 ** (zero / HALF_LIFE)
    sidecar = {"FrameTimesStart": (START - zero).tolist(), "InjectionStart": -zero}
    sidecar |= {"ImageDecayCorrectionTime": 0} | ({} if named else {"TracerRadionuclide": None})
    blood = replace(BLOOD.scaled(share), time=BLOOD.time - zero)
    assert influx(nifti(tmp_path, tissue() * share, **sidecar), blood) == pytest.approx(
        KI, rel=0.005
    )


def test_gates_are_refused(tmp_path):
    path = pet_series(tmp_path / "a", AT_START, [0] * 8, DURATION, SeriesType=["GATED", "IMAGE"])
    with pytest.raises(tr.InputError, match="gated"):
        influx(path, frames=FRAMES)


def test_frames_and_sidecar_replace_a_sidecars_broken_times(tmp_path):
    path = nifti(
        tmp_path, tissue(), FrameTimesStart=START.tolist(), FrameDuration=(START + 300).tolist()
    )
    (tmp_path / "good.json").write_text('{"FrameDuration": 300}')
    for cure in ({"frames": FRAMES}, {"sidecar": tmp_path / "good.json"}):
        assert influx(path, **cure) == pytest.approx(KI, rel=0.005)
    with pytest.raises(tr.InputError, match="end times"):
        influx(path)


@pytest.mark.parametrize(("stretch", "told"), [(1, False), (1.2, True)])
def test_gaps_between_frames_are_pointed_out(stretch, told):
    frames = Frames(stretch * START, DURATION)
    table = RegionCurves(("a", "b"), tissue(), frames, "Bq/mL", None, ())
    notices = tr.fit("patlak", tacs=table, blood=BLOOD, extrapolate=True).notices
    assert any("gap after 7 of the 8" in each for each in notices) == told


def test_an_interfile_injection_just_before_the_scan_does_not_move_the_blood(tmp_path):
    duration = np.repeat([30, 120, 300], [6, 6, 9])
    start = duration.cumsum() - duration
    keys = "number of time frames := 21\ndecay corrected := Y\nisotope name := C-11\n"
    keys += "relative time of tracer injection (sec) := -30\n"
    keys += "".join(f"image duration (sec) [{n}] := {d}\n" for n, d in enumerate(duration, 1))
    values = 6 * tissue(start + 30, duration, 0.05) * 0.5 ** (30 / HALF_LIFE)
    path = files.interfile_image(tmp_path / "a.hv", planes(values), keys)
    found = tr.fit("1tcm", image=path, blood=BLOOD)
    assert found.maps["K1"].data[:, 0, 0] == pytest.approx(6 * KI, rel=0.005)


def test_a_table_with_its_sidecars_times_counts_from_the_scans_start_too(tmp_path):
    sidecar = {"ScanStart": 1200, "InjectionStart": 0, "DecayCorrection": "START"}
    path = nifti(tmp_path, AT_START, **sidecar).with_suffix(".tsv")
    rows = np.column_stack([START - 1200, DURATION, AT_START])
    np.savetxt(path, rows, header="frame_start frame_duration a b", comments="")
    assert tr.fit("patlak", tacs=path, blood=BLOOD)["Ki"].tolist() == pytest.approx(KI, rel=0.005)


def test_a_corrected_injection_time_moves_the_blood_of_time_zero_too(tmp_path):
    path = nifti(tmp_path, AT_START, InjectionStart=-900, ImageDecayCorrectionTime=0)
    blood = replace(BLOOD.scaled(0.5 ** (1200 / HALF_LIFE)), time=BLOOD.time - 1200)
    assert influx(path, blood, scan_start=1200) == pytest.approx(KI, rel=0.005)


@pytest.mark.parametrize("file", ["result.h5", "image.nii.gz"])
def test_a_raw_scans_header_gives_the_fit_its_injection(tmp_path, file):
    """The point source is scanned from 600 s after the injection, and its header says so."""
    scan = write_list(tmp_path, list_words(siemens_addresses()[0]))
    reading = {"frame_duration": [0.06] * 3, "image_shape": (10, 10), "pixel_size": 15}
    image = tr.reconstruct(scan, "osem", iterations=1, reading=reading, out=tmp_path / "run").image
    level = float(image.mean()) * 2 ** (600 / HALF_LIFE)
    blood = InputFunction([0.0, 900], [level] * 2)
    options = {"labels": np.ones(image.shape[1:]), "blood": blood, "t_star": 0}
    volume = read_image(tmp_path / "run" / file).at_injection()
    assert volume.frame_start[0] == 600
    assert volume.data.mean() == pytest.approx(level, rel=1e-4)
    found = tr.fit("patlak", image=tmp_path / "run" / file, **options)
    assert any("the first frame starts at 600 s" in notice for notice in found.notices)
