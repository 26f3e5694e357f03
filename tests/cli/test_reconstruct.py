import json
import os
import resource

import nibabel
import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

import torchrecon as tr
from tests.cli.commands import image_in, reconstruct
from tests.io.scans import save_npz, scan
from torchrecon.cli import main

AWKWARD = ["a b, c=d [1] (é) {x} #'\"", "2024", "[a]", "null ", "a\\", "${x", "1e3,true"]


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_a_run_writes_every_output(folder):
    assert reconstruct("method.iterations=2", "method.fwhm=3") == 0
    out = folder / "out"
    expected = tr.solvers.OSEM(2, fwhm=3)(tr.load("scan.npz")).image.numpy()
    assert np.array_equal(image_in(out), expected)
    assert np.array_equal(nibabel.load(out / "image.nii.gz").get_fdata()[:, :, 0].T, expected)
    sidecar = json.loads((out / "image.json").read_text())
    assert (sidecar["FrameDuration"], sidecar["Units"]) == ([1, 2, 3], "kBq/mL")
    error = np.linalg.norm(expected - scan()["truth"]) / np.linalg.norm(scan()["truth"])
    metrics = json.loads((out / "metrics.json").read_text())
    assert metrics["relative_l2_error"] == pytest.approx(error, rel=1e-4)
    assert OmegaConf.load(out / "config.yaml").method.fwhm == 3
    assert "Convergence" in (out / "report.html").read_text()
    assert len(list(out.glob("tensorboard/events.out.tfevents.*"))) == 1
    assert sorted(file.name for file in folder.iterdir()) == ["out", "scan.npz"]


def test_without_a_scan_the_phantom_of_simulate_is_reconstructed(folder):
    small = ["phantom=thorax", "scanner.size=16", "scanner.frames=2", "seed=3"]
    assert main(["simulate", *small, "out=out"]) == 0
    assert reconstruct("scan=out/scan.h5") == 0
    assert reconstruct("scan=null", *small, "out=direct") == 0
    assert np.array_equal(image_in(folder / "direct"), image_in(folder / "out"))
    expected = tr.simulate("thorax", size=16, frames=2, seed=3)
    assert torch.equal(tr.load("out/scan.h5").counts, expected.counts)


def test_a_label_map_brings_its_size_from_its_file(folder):
    tr.io.write_nifti("map.nii", tr.io.Volume(scan()["labels"][None], (3, 3, 3)))
    small = ["scanner.size=12", "scanner.frames=2"]
    assert main(["simulate", "phantom=label_map", "phantom.image=map.nii", *small, "out=a"]) == 0
    assert tr.load("a/scan.h5").pixel_size == pytest.approx(3)


def test_the_default_method_chooses_its_weight(folder):
    options = ["scan=scan.npz", "method.weight=auto", "method.iterations=4"]
    assert main(["reconstruct", *options]) == 0
    (out,) = folder.glob("outputs/*/*")
    metrics = json.loads((out / "metrics.json").read_text())
    assert (metrics["method"], metrics["weight"]) == ("dct", metrics["weight_search"]["weight"])
    assert "Weight search" in (out / "report.html").read_text()


def test_reading_options_and_study_fields(folder):
    fields = scan()
    fields["counts"].T.astype(">u2").tofile("counts, raw.bin")
    np.savetxt("angles (deg).txt", np.rad2deg(fields["angles"]))
    raw = ["raw_shape=14,10,3", "raw_dtype=>u2", "axes=bins,views,frames", "angle_unit=degrees"]
    study = ["angles=angles (deg).txt", "bin_size=2", "image_shape=9x12", "pixel_size=2"]
    study += ["frame_duration=[1,2,3]", "units=kBq/mL", "labels=scan.npz"]
    assert reconstruct("scan=counts, raw.bin", *raw, *(f"study.{each}" for each in study)) == 0
    expected = tr.solvers.OSEM()(tr.Study(**scan(factors=None, background=None))).image
    np.testing.assert_allclose(image_in(folder / "out"), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(("method", "frames"), [("osem", 1), ("spline", 8)])
def test_a_dynamic_spect_scan_with_a_static_or_a_dynamic_method(folder, method, frames):
    camera = {"modality": "spect", "bin_size": 4.0, "view_start": 2.0 * (np.arange(16) % 8)}
    study = tr.Study(counts=np.ones((16, 3, 8)), view_duration=2.0, **camera)
    truth = torch.ones(8, *study.grid_shape)
    tr.save(
        study.replace(counts=study.model.mean(truth[:1]), truth=truth, labels=truth[0]), "scan.npz"
    )
    assert reconstruct(f"method={method}", "method.iterations=2") == 0
    volume = tr.io.read_image("out/result.h5")
    assert (len(volume.data), volume.frame_duration.sum()) == (frames, 16)
    metrics = json.loads((folder / "out/metrics.json").read_text())
    assert metrics["relative_l2_error"] < 0.01
    assert metrics["frames"]["fitted_counts"] == pytest.approx(
        metrics["frames"]["measured_counts"], rel=0.01
    )


def test_null_leaves_out_a_field_of_the_file(folder):
    assert reconstruct("study.truth=null") == 0
    assert "ssim" not in json.loads((folder / "out/metrics.json").read_text())


def test_a_run_is_repeated_from_its_settings(folder):
    assert reconstruct("method.fwhm=3") == 0
    assert main(["reconstruct", "--config-dir", "out", "--config-name", "config", "out=b"]) == 0
    assert np.array_equal(image_in(folder / "b"), image_in(folder / "out"))
    assert sorted(file.name for file in folder.iterdir()) == ["b", "out", "scan.npz"]


def test_negative_data_are_for_least_squares_alone(folder, capsys):
    save_npz("scan.npz", counts=scan()["counts"] - 1.5)
    assert reconstruct() == 1
    assert "negative" in capsys.readouterr().err
    assert reconstruct("method=fbp") == 0
    assert "pre-corrected" in capsys.readouterr().err


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_paths_need_no_quoting(folder, name):
    (folder / name).mkdir()
    (folder / "scan.npz").rename(folder / name / f"{name}.npz")
    assert reconstruct(f"scan={name}/{name}.npz", f"out={name}") == 0
    assert (folder / name / "result.h5").exists()


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({"counts": np.full((3, 10, 14), np.nan)}, [], "scan.npz: counts has NaN"),
        ({"factors": np.ones((14, 10))}, [], "scan.npz: factors has shape (14, 10)"),
        ({"bin_size": None}, [], "study.bin_size="),
        ({}, ["scan=gone.npz"], "gone.npz: no such file"),
        ({}, ["study.bin_size=2mm"], "without their unit"),
        ({}, ["method=osme"], "Did you mean osem"),
        ({}, ["method.iteratons=3"], "Did you mean iterations"),
        ({}, ["iterations=3"], "Did you mean method.iterations"),
        ({}, ["study.binsize=3"], "Did you mean bin_size"),
        ({}, ["mehtod=dct"], "Did you mean method"),
        ({}, ["+method.colour=3"], "no option 'colour'"),
        ({}, ["method.iterations=1,2"], "--multirun"),
        ({}, ["method.iterations=[1"], "Cannot understand method.iterations=[1"),
        ({}, ["method.iterations=0"], "at least 1"),
        ({}, ["overwrite=no"], "true or false"),
        ({}, ["--out"], "NAME=VALUE"),
        ({}, ["device=gpu"], "device=cpu"),
        ({}, ["projector=torch_radon"], "radon"),
        ({}, ["out=scan.npz/out", "scan=gone.npz"], "Cannot write to scan.npz/out"),
        ({}, ["max_memory_gb=0.00002"], "max_memory_gb=1"),
        ({"truth": None, "labels": None}, ["study.image_shape=[900000,900000]"], "max_memory_gb="),
        ({}, ["scan=null", "scanner.size=900000"], "max_memory_gb="),
    ],
)
def test_bad_input_gets_a_short_message_and_leaves_nothing(
    folder, capsys, changes, arguments, message
):
    save_npz("scan.npz", **changes)
    assert reconstruct(*arguments) == 1
    error = capsys.readouterr().err
    assert message in error
    assert len(error.splitlines()) <= 3
    assert [file.name for file in folder.iterdir()] == ["scan.npz"]


def test_an_earlier_result_is_replaced_only_on_request(folder, capsys):
    assert reconstruct() == 0
    before = contents(folder)
    assert reconstruct("method.iterations=1") == 1
    assert reconstruct("method.iterations=1", "resume=true") == 1
    assert "overwrite=true" in capsys.readouterr().err
    assert reconstruct("resume=true") == 0
    assert contents(folder) == before
    assert reconstruct("method.iterations=1", "overwrite=true") == 0
    assert len(tr.io.load_result("out/result.h5").history) == 1
    assert len(list(folder.glob("out/tensorboard/*"))) == 1


@pytest.mark.skipif(os.geteuid() == 0, reason="root may write anywhere")
def test_a_read_only_folder_is_found_before_the_scan_is_read(folder, capsys):
    (folder / "out").mkdir(mode=0o555)
    assert reconstruct("scan=gone.npz") == 1
    assert "Cannot write to out: Permission denied" in capsys.readouterr().err


def test_a_full_disk_keeps_the_earlier_result_and_the_work(folder, capsys):
    assert reconstruct("method.iterations=1") == 0
    earlier = (folder / "out/result.h5").read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))  # too small for the report
    try:
        assert reconstruct("overwrite=true") == 1
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "the disk is full" in capsys.readouterr().err
    assert (folder / "out/result.h5").read_bytes() == earlier
    assert reconstruct("resume=true") == 0
    assert "Resuming after iteration 4" in capsys.readouterr().out


def test_a_tilde_that_names_no_home_is_part_of_the_name(folder):
    save_npz(folder / "~my scan.npz")
    assert reconstruct("scan=~my scan.npz", "out=~my run") == 0
    assert (folder / "~my run/result.h5").is_file()


@pytest.mark.parametrize("command", ["reconstruct", "train"])
def test_a_folder_name_that_is_too_long_is_refused(folder, capsys, command):
    assert main([command, f"out={'x' * 300}"]) == 1
    assert "Cannot write to" in capsys.readouterr().err


def test_counts_are_not_put_into_a_simulated_scan(folder, capsys):
    assert main(["reconstruct", "study.counts=scan.npz", "out=out"]) == 1
    assert "scan=FILE" in capsys.readouterr().err
