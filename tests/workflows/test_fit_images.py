"""A fit of a series is right however its file counts time, decay and activity."""

import json
from dataclasses import replace
from datetime import datetime

import nibabel
import numpy as np
import pytest
import torch

import torchrecon as tr
from tests.io import image_files as files
from tests.io.image_files import HALF_LIFE, pet_series
from tests.io.raw_files import list_words, siemens_addresses, write_list
from torchrecon.io import Volume, read_image, save_result
from torchrecon.io.images.bids import write_images
from torchrecon.io.tables.curves import RegionCurves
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


def ecat(folder, values, **options):
    stored = planes(values[:, ::-1] / values[:, :1] * 10000).round()
    return files.ecat_file(folder / "a.v", stored, values[:, 0] / 20000, START, DURATION, **options)


def stir(folder):
    keys = "number of time frames := 8\nimage duration (sec) := 300\ndecay corrected := Y\n"
    keys += "relative time of tracer injection (sec) := -1200\nisotope name := ^11^Carbon\n"
    return files.interfile_image(folder / "a.hv", planes(AT_START), keys)


def influx(image, blood=BLOOD, **options):
    return tr.fit("patlak", image=image, blood=blood, **options).maps["Ki"].data[:, 0, 0]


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


def test_a_series_that_is_not_corrected_gives_the_true_volume(tmp_path):
    duration = np.repeat([30, 120, 300], [6, 6, 9])
    start = duration.cumsum() - duration
    values = 6 * tissue(start, duration, 0.05, HALF_LIFE)
    path = pet_series(tmp_path / "a", values, start, duration, DecayCorrection="NONE")
    found = tr.fit("1tcm", image=path, blood=BLOOD)
    assert found.maps["VT"].data[:, 0, 0] == pytest.approx([6, 2.4], rel=0.005)


@pytest.mark.parametrize("model", ["1tcm", "logan"])
def test_a_scan_may_start_before_its_injection(tmp_path, model):
    duration = np.repeat([30, 120, 300], [7, 6, 9])
    start = duration.cumsum() - duration - 30
    values = np.vstack([[0, 0], 6 * tissue(start[1:], duration[1:], 0.05)]) * 2 ** (30 / HALF_LIFE)
    found = tr.fit(model, image=pet_series(tmp_path / "a", values, start, duration), blood=BLOOD)
    assert found.maps["VT"].data[:, 0, 0] == pytest.approx([6, 2.4], rel=0.005)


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


def test_each_bed_is_fitted_at_its_own_times(tmp_path):
    start, duration = 120 + 420 * np.arange(8)[:, None] + [0, 240], np.full(8, 60)
    values = tissue(start, duration, half_life=HALF_LIFE)
    path = pet_series(tmp_path / "a", values, start, duration, DecayCorrection="NONE")
    assert influx(path) == pytest.approx(KI, rel=0.005)
    labels = np.array([[[1, 1], [1, 2]], [[1, 3], [3, 3]]])
    found = tr.fit("patlak", image=path, blood=BLOOD, labels=labels)
    assert found["Ki"].tolist() == pytest.approx([KI @ [0.75, 0.25], *KI], rel=0.005)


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


def test_suv_is_fitted_with_blood_in_becquerels(tmp_path):
    more = {"RadiopharmaceuticalInformationSequence": files.drug(RadionuclideTotalDose=4e8)}
    values = tissue() * 80e3 / 4e8
    path = pet_series(
        tmp_path / "a", values, START, DURATION, Units="GML", PatientWeight=80, **more
    )
    assert influx(path) == pytest.approx(KI, rel=0.005)


def test_a_mask_meets_a_series_that_keeps_the_gantrys_axes(tmp_path):
    keys = "%patient orientation:=HFS\nnumber of time frames:=8\n"
    path = files.interfile_image(tmp_path / "a.v.hdr", planes(tissue()), keys)
    head = Volume(planes(np.array([0, 1])), (2, 2, 2), affine=np.diag([-2, -2, 2, 1.0]))
    assert influx(path, frames=FRAMES, mask=head) == pytest.approx([KI[0], 0], rel=0.005)


def reconstruction(folder, values, **fields):
    """Store an image as that of a scan with these fields."""
    times = {"frame_start": START, "frame_duration": DURATION}
    study = tr.Study(counts=torch.ones(8, 2, 3, 2), bin_size=2.0, **times, **fields)
    result = replace(tr.solvers.MLEM(1)(study), image=torch.from_numpy(planes(values)).float())
    save_result(result, study, folder / "result.h5")
    write_images(folder, study, result, {"name": "mlem"})
    assert tr.io.load_result(folder / "result.h5").applied == result.applied == study.applied


@pytest.mark.parametrize("name", ["result.h5", "image.nii.gz"])
def test_raw_counts_are_known_to_be_uncalibrated_and_decaying(tmp_path, name):
    reconstruction(tmp_path, 1e-6 * DECAYING)
    for advice in ({}, {"units": "Bq/mL", "blood_units": "Bq/mL"}):
        with pytest.raises(tr.InputError, match=r"not calibrated\. .*calibration=NUMBER"):
            influx(tmp_path / name, **advice)
    found = tr.fit("patlak", image=tmp_path / name, blood=BLOOD, calibration=1e6)
    assert "did not correct for decay" in found.notices[0]
    cured = influx(tmp_path / name, calibration=1e6, half_life=HALF_LIFE)
    assert cured == pytest.approx(KI, rel=0.005)


@pytest.mark.parametrize("name", ["result.h5", "image.nii.gz"])
def test_a_result_that_is_corrected_is_not_corrected_twice(tmp_path, name):
    reconstruction(tmp_path, tissue(), half_life=HALF_LIFE, units="Bq/mL")
    assert read_image(tmp_path / name).decay.half_life == HALF_LIFE
    assert influx(tmp_path / name, half_life=HALF_LIFE) == pytest.approx(KI, rel=0.005)


def test_a_series_in_counts_names_its_calibration(tmp_path):
    path = pet_series(tmp_path / "a", AT_START / 7, START, DURATION, Units="PROPCPS")
    with pytest.raises(tr.InputError, match="not calibrated: it is in PROPCPS"):
        influx(path)
    assert influx(path, calibration=7) == pytest.approx(KI, rel=0.005)


def decay_factors(reference, start=START):
    """What a scanner multiplies each frame by, from the mean of the decay over its seconds."""
    left = [np.mean(0.5 ** ((a + np.arange(0.5, 300) - reference) / HALF_LIFE)) for a in start]
    return (1 / np.array(left)).round(4).tolist()


@pytest.mark.parametrize(
    "sidecar",
    [
        {"DecayCorrection": "START"},
        {"ImageDecayCorrected": True, "TracerRadionuclide": "¹¹C", "Units": "becquerel/millilitre"},
        {"ImageDecayCorrectionTime": 0, "SeriesTime": "10:05:00", "TimeZero": "10:20:00"},
    ],
)
def test_a_sidecars_decay_factors_show_that_its_series_began_earlier(tmp_path, sidecar):
    values = tissue() * 0.5 ** (300 / HALF_LIFE)
    path = nifti(tmp_path, values, InjectionStart=-1200, DecayFactor=decay_factors(300), **sidecar)
    assert influx(path) == pytest.approx(KI, rel=0.005)


@pytest.mark.parametrize(("reference", "told"), [(1200, False), (0, True)])
def test_decay_factors_that_contradict_a_sidecar_are_pointed_out(tmp_path, reference, told):
    stated = {"ImageDecayCorrectionTime": 0, "DecayCorrectionFactor": decay_factors(reference)}
    image = read_image(nifti(tmp_path, AT_START, InjectionStart=-1200, **stated))
    assert any("decay factors" in each for each in image.notices) == told
    assert influx(image) == pytest.approx(KI, rel=0.005)


def test_decay_factors_show_that_start_means_the_injection(tmp_path):
    factors = decay_factors(0)
    path = pet_series(
        tmp_path / "a", tissue(), START, DURATION, each=lambda f, _: {"DecayFactor": factors[f]}
    )
    assert influx(path) == pytest.approx(KI, rel=0.005)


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


def test_a_series_without_times_does_not_pass_as_corrected_to_the_injection(tmp_path):
    drug = files.drug(RadiopharmaceuticalStartTime=None)
    more = {"ActualFrameDuration": None, "RadiopharmaceuticalInformationSequence": drug}
    path = pet_series(tmp_path / "a", AT_START, START, DURATION, **more)
    found = tr.fit("patlak", image=path, blood=BLOOD, frames=FRAMES)
    assert any("do not say to which time" in each for each in found.notices)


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


def test_a_sidecar_gives_the_decay_state_of_an_image_that_has_its_own_times(tmp_path):
    keys = "number of time frames := 8\nimage duration (sec) := 300\n"
    path = files.interfile_image(tmp_path / "a.hv", planes(AT_START), keys)
    nifti(
        tmp_path,
        AT_START,
        FrameTimesStart=START.tolist(),
        InjectionStart=0,
        DecayCorrection="START",
    )
    for image in (path, read_image(path)):
        assert influx(image) == pytest.approx(KI, rel=0.005)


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


def test_factors_of_attenuation_alone_do_not_pass_for_a_calibration(tmp_path):
    reconstruction(tmp_path, 1e-6 * DECAYING, factors=torch.tensor([0.3, 0.5]))
    for advice in ({}, {"units": "Bq/mL", "blood_units": "Bq/mL"}):
        with pytest.raises(tr.InputError, match=r"not to be calibrated\. .*calibration=NUMBER"):
            influx(tmp_path, **advice)
    assert influx(tmp_path, calibration=1e6, half_life=HALF_LIFE) == pytest.approx(KI, rel=0.005)


@pytest.mark.parametrize("late", [{"frame_start": START}, {}])
def test_the_readmes_way_from_raw_counts_gives_the_true_influx(tmp_path, late):
    bins = 6.0 * (np.arange(25) - 12)
    chords = np.tile(2 * np.sqrt((60**2 - bins**2).clip(0)), (24, 1))
    counts = (DECAYING[:, 0] * DURATION / 3e4)[:, None, None] * chords
    np.savez(tmp_path / "scan.npz", counts=counts, frame_duration=DURATION, **late)
    study = tr.load(tmp_path / "scan.npz", bin_size=6.0, half_life=HALF_LIFE)
    save_result(tr.solvers.OSEM()(study), study, tmp_path / "result.h5")
    labels = np.pad(np.ones((1, 9, 9)), ((0, 0), (8, 8), (8, 8)))
    options = {"labels": labels, "calibration": 3e4, "scan_start": None if late else 1200}
    found = tr.fit("patlak", image=tmp_path, blood=BLOOD, **options)
    assert float(found["Ki"]) == pytest.approx(KI[0], rel=0.02)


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


@pytest.mark.parametrize("unit", ["Bq/mL", "g/ml"])
@pytest.mark.parametrize("zero", [0, 1200])
def test_suv_in_a_sidecar_is_not_corrected_for_decay_again(tmp_path, unit, zero):
    dose = {"InjectedRadioactivity": 400, "InjectedRadioactivityUnits": "MBq", "BodyWeight": 80}
    times = {"InjectionStart": -1200, "ImageDecayCorrectionTime": 0}
    path = nifti(tmp_path, tissue() / 5000, Units="SUV", **dose, **times)
    scale = 0.5 ** (zero / HALF_LIFE) if unit == "Bq/mL" else 1 / 5000
    blood = replace(BLOOD.scaled(scale), time=BLOOD.time - zero, units=unit)
    for image in (path, read_image(path)):
        assert influx(image, blood) == pytest.approx(KI, rel=0.005)


@pytest.mark.parametrize(
    "attributes",
    [
        {"SeriesDate": "20260102", "SeriesTime": "090000"},
        {
            "RadiopharmaceuticalInformationSequence": files.drug(
                RadionuclideHalfLife=None,
                RadionuclideCodeSequence=[files.item(CodeMeaning="C^11^[^11^Carbon]")],
            )
        },
    ],
)
def test_a_series_saved_the_next_morning_or_with_only_a_nuclides_name(tmp_path, attributes):
    path = pet_series(tmp_path / "a", AT_START, START, DURATION, **attributes)
    assert influx(path) == pytest.approx(KI, rel=0.005)
