import json
from pathlib import Path

import nibabel
import numpy as np
import pandas
import pytest
import torch

from tests.cli.commands import reconstruct
from tests.support import shared_data
from torchrecon import Result, Study
from torchrecon.cli import main
from torchrecon.io import save_result
from torchrecon.kinetics import Frames, InputFunction, one_tissue

FRAMES = Frames.consecutive(np.repeat([15, 60, 300], [8, 8, 10]))
TIME = np.array([0, 20, 40, 70, 120, 300, 900, 1800, 3600.0])
BLOOD = InputFunction(TIME, [0, 15, 80, 35, 20, 10, 6, 4, 3])
K1 = torch.tensor([0.3, 0.5]).double()
AFFINE = np.array([[0, 2, 0, -5], [3, 0, 0, 7], [0, 0, -4, 1], [0, 0, 0, 1.0]])


def write_tacs(name, curves, seconds=1):
    columns = {"frame_start": FRAMES.start / seconds, "frame_end": FRAMES.end / seconds}
    columns |= {"cortex": curves[:, 0], "=<b>x</b>": curves[:, 1]}
    pandas.DataFrame(columns).to_csv(name, sep="\t", index=False)


def write_blood(name, rows=slice(None), factor=1):
    columns = {"time": TIME[rows], "plasma_radioactivity": (factor * BLOOD.plasma).numpy()[rows]}
    pandas.DataFrame(columns).to_csv(name, sep="\t", index=False)


def write_image(name, data, affine=AFFINE):
    nibabel.save(nibabel.Nifti1Image(np.asarray(data, np.float32), affine), name)


@pytest.fixture
def files(folder):
    """Curves in Bq/mL as a table and as an image, and blood in kBq/mL."""
    write_tacs("tacs.tsv", 1000 * one_tissue(BLOOD, FRAMES, K1, 0.1))
    write_blood("blood.tsv")
    influx = torch.arange(24.0).view(2, 3, 4) / 40
    write_image("pet.nii.gz", 1000 * one_tissue(BLOOD, FRAMES, influx, 0.1).movedim(0, -1))
    times = {"FrameTimesStart": FRAMES.start.tolist(), "FrameDuration": FRAMES.duration.tolist()}
    Path("pet.json").write_text(json.dumps({"Units": "Bq/mL", **times}))
    Path("tacs.json").write_text('{"Units": "Bq/mL"}')
    Path("blood.json").write_text('{"plasma_radioactivity": {"Units": "kBq/mL"}}')
    return influx.numpy()


def fit(*arguments, out="out"):
    return main(["fit", *arguments, f"out={out}"])


def parameters(out="out"):
    return pandas.read_csv(f"{out}/parameters.tsv", sep="\t", index_col="region")


@pytest.mark.parametrize(
    ("model", "columns"),
    [
        ("1tcm model.t_star=1200", "K1 k2 vB VT"),
        ("2tcm", "K1 k2 k3 k4 vB Ki VT"),
        ("2tcm_irreversible", "K1 k2 k3 vB Ki"),
        ("patlak model.t_star=1200", "Ki"),
        ("logan", "VT"),
        ("depict", "K1 vB VT"),
        ("ma1", "VT"),
    ],
)
def test_a_table_gives_the_parameters_of_its_model(files, model, columns):
    assert fit("tacs=tacs.tsv", "blood=blood.tsv", *f"model={model}".split()) == 0
    found = parameters()
    assert found.index.tolist() == ["cortex", "'=<b>x</b>"]
    assert list(found) == [name + end for end in ("", "_se") for name in columns.split()]
    for name, values in {"K1": [0.3, 0.5], "VT": [3, 5]}.items():
        assert name not in found or found[name].tolist() == pytest.approx(values, rel=0.01)
    report = Path("out/report.html").read_text()
    assert "<svg" in report and "&lt;b&gt;x" in report and "<b>x" not in report


def test_maps_lie_on_the_voxels_of_the_series(files):
    assert fit("image=pet.nii.gz", "blood=blood.tsv", "model=1tcm") == 0
    influx = nibabel.load("out/K1.nii.gz")
    np.testing.assert_allclose(influx.affine, AFFINE)
    np.testing.assert_allclose(influx.get_fdata(), files, rtol=1e-4)
    np.testing.assert_array_equal(nibabel.load("out/flags.nii.gz").get_fdata(), files == 0)
    assert fit("image=pet.nii.gz", "blood=blood.tsv", "model=logan") == 1  # nothing is overwritten


def test_masks_labels_and_a_blood_pool(files, capsys):
    series = nibabel.load("pet.nii.gz").get_fdata()
    series[0, 0, 0] = 1000 * one_tissue(BLOOD, FRAMES, 0, 0, vB=1)
    write_image("pet.nii.gz", series)
    write_image("pool.nii", files == 0)
    write_image("labels.nii", 7 * (files > 0.49))
    write_image("moved.nii", files > 0.49, AFFINE + 20 * np.eye(4, k=3))
    assert fit("image=pet.nii.gz", "blood_mask=pool.nii", "labels=labels.nii", "model=1tcm") == 0
    assert parameters().K1[7] == pytest.approx(files[files > 0.49].mean(), rel=0.03)
    assert (
        fit("image=pet.nii.gz", "blood=blood.tsv", "mask=labels.nii", "model=logan", out="m") == 0
    )
    np.testing.assert_array_equal(nibabel.load("m/VT.nii.gz").get_fdata() > 0, files > 0.49)
    assert fit("image=pet.nii.gz", "blood=blood.tsv", "mask=moved.nii", out="n") == 1
    assert "Resample it" in capsys.readouterr().err


def test_a_result_brings_its_own_blood(folder):
    times = {"frame_duration": FRAMES.duration, "blood_time": TIME, "plasma": BLOOD.plasma}
    study = Study(counts=torch.ones(26, 4, 4), bin_size=2.0, image_shape=(2, 2), **times)
    image = one_tissue(BLOOD, FRAMES, torch.full((2, 2), 0.4), 0.1)
    save_result(Result(image=image), study, "result.h5")
    assert fit("image=result.h5", "model=1tcm") == 0
    np.testing.assert_allclose(nibabel.load("out/VT.nii.gz").get_fdata(), 4, rtol=1e-4)


@pytest.mark.parametrize("image", ["out", "out/image.nii.gz"])
def test_a_fit_into_the_folder_of_its_series_keeps_the_series(folder, image):
    write_blood("blood.tsv")
    assert reconstruct("study.frame_start=[0,600,1200]", "study.frame_duration=[600,600,600]") == 0
    options = "blood=blood.tsv", "blood_units=kBq/mL", "model=patlak", "model.t_star=0"
    assert fit(f"image={image}", *options, "overwrite=true") == 0
    assert {"Ki.nii.gz", "result.h5", "image.nii.gz", "image.json"} <= {
        file.name for file in Path("out").iterdir()
    }


def test_decay_and_delay_are_undone(files):
    decay = 2 ** (-FRAMES.middle[:, None] / 6586.2)
    write_tacs("tacs.tsv", 1000 * decay * one_tissue(BLOOD.delayed(10), FRAMES, K1, 0.1))
    write_blood("blood.tsv", factor=2 ** (-BLOOD.time / 6586.2))
    sidecar = {"Units": "Bq/mL", "ImageDecayCorrected": False, "TracerRadionuclide": "F18"}
    Path("tacs.json").write_text(json.dumps(sidecar))
    options = "model=1tcm", "delay=auto", "blood_decay_corrected=false", "weights=decay"
    assert fit("tacs=tacs.tsv", "blood=blood.tsv", *options) == 0
    assert parameters().K1.tolist() == pytest.approx([0.3, 0.5], rel=0.002)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("tacs=tacs.tsv", "No blood data"),
        ("image=pet.nii.gz", "No blood data"),
        ("blood=blood.tsv", "either image=FILE"),
        ("tacs=tacs.tsv blood=short.tsv", "short.tsv: The blood samples end at 1800 s, before"),
        ("tacs=tacs.tsv blood=unsorted.tsv", "line 3: the blood times are not sorted"),
        ("tacs=tacs.tsv blood=unitless.tsv", "units seem to differ"),
        ("tacs=minutes.tsv blood=blood.tsv", "frame_start [min]"),
        ("image=bare.nii blood=blood.tsv", "no frame times"),
        ("tacs=tacs.tsv blood=blood.tsv decay_corrected=false", "half_life=SECONDS"),
        ("tacs=tacs.tsv blood=blood.tsv delay=soon", "seconds or auto"),
        ("image=pet.nii.gz blood=blood.tsv sidecar=other.json", "in Bq/mL, but other.json says"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(files, capsys, arguments, message):
    write_blood("short.tsv", slice(-1))
    write_blood("unsorted.tsv", slice(None, None, -1))
    write_blood("unitless.tsv")
    Path("other.json").write_text('{"Units": "kBq/mL"}')
    write_tacs("minutes.tsv", one_tissue(BLOOD, FRAMES, K1, 0.1), seconds=60)
    write_image("bare.nii", np.ones((2, 2, 2, 26)))
    assert fit(*arguments.split()) == 1
    assert message in capsys.readouterr().err
    assert not Path("out").exists()


def test_the_cures_that_the_messages_name_work(files):
    write_blood("short.tsv", slice(-1))
    Path("pet.json").rename("times.json")
    cures = "frames=times.json", "extrapolate=true", "units=Bq/mL", "blood_units=kBq/mL"
    assert fit("image=pet.nii.gz", "blood=short.tsv", "model=1tcm", *cures) == 0
    np.testing.assert_allclose(nibabel.load("out/K1.nii.gz").get_fdata(), files, rtol=0.1)


def test_logan_and_two_tissues_agree_on_a_measured_scan(folder):
    scan = shared_data("bids/mc1")
    files = f"tacs={next(scan.glob('*tacs.tsv'))}", f"blood={next(scan.glob('*blood.tsv'))}"
    assert fit(*files, "model=logan", out="logan") == fit(*files, "model=2tcm") == 0
    grey = "Cerebellum-Cortex|Thalamus|Putamen|superiorfrontal|superiortemporal|precuneus"
    logan, two = (parameters(out).VT.filter(regex=grey) for out in ("logan", "out"))
    assert len(two) == 12 and two.between(2, 4).all()
    np.testing.assert_allclose(logan, two, rtol=0.15)


def test_a_missed_blood_peak_and_missed_early_frames_are_pointed_out(files, capsys):
    assert fit("tacs=tacs.tsv", "blood=blood.tsv", "model=logan") == 0
    assert "biases" not in "".join(capsys.readouterr())
    write_blood("blood.tsv", slice(5, None))
    pandas.read_csv("tacs.tsv", sep="\t")[16:].to_csv("tacs.tsv", sep="\t", index=False)
    assert fit("tacs=tacs.tsv", "blood=blood.tsv", "model=logan", out="late") == 0
    said = "".join(capsys.readouterr())
    assert "The first blood sample, at 300 s" in said and "The first frame starts at 600 s" in said
