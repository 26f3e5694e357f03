"""Runs that release 0.1.0 began on a camera's file go on, unless it misread the file."""

import shutil
from pathlib import Path

import pytest
import torch

import torchrecon as tr
from tests.release.record_cameras import (
    COMMON,
    CORRECTED,
    SAME_IMAGE,
    STATES,
    TRAINING,
    write_scans,
)
from torchrecon.cli import main


@pytest.fixture(autouse=True)
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("out").mkdir()
    write_scans()


def resume(case, *more):
    shutil.copy(STATES / f"{case}.h5", "out/state.h5")
    options = (SAME_IMAGE | CORRECTED)[case]
    return main(["reconstruct", *options, *COMMON, "out=out", "resume=true", *more])


@pytest.mark.parametrize("case", SAME_IMAGE)
def test_a_run_whose_times_alone_are_read_otherwise_goes_on(case, capsys):
    assert resume(case) == 0
    assert "Resuming after iteration 2" in capsys.readouterr().out
    assert tr.io.read_image("out").frame_start[0] in (90, 1200)
    unbroken = tr.reconstruct(
        SAME_IMAGE[case][0].removeprefix("scan="),
        SAME_IMAGE[case][1].removeprefix("method="),
        reading={"dtype": "float64"},
        iterations=4,
    )
    torch.testing.assert_close(tr.io.load_result("out/result.h5").image, unbroken.image)
    assert main(["reconstruct", *SAME_IMAGE[case], *COMMON, "out=out", "resume=true"]) == 0


def test_times_that_change_the_image_are_not_passed_over(capsys):
    assert resume("heads", "study.half_life=21625") == 1
    assert "other settings" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("case", "fault"),
    [("head_in", "upside down"), ("simind", "upside down"), ("background", "not turn")],
)
def test_a_run_on_a_misread_file_is_refused_with_the_reason(case, fault, capsys):
    assert resume(case) == 1
    assert fault in " ".join(capsys.readouterr().err.split())
    assert Path("out/state.h5").read_bytes() == (STATES / f"{case}.h5").read_bytes()


def test_training_on_a_cameras_file_goes_on():
    shutil.copy(STATES / "stopped.ckpt", "out/last.ckpt")
    assert main([*TRAINING, "out=out", "resume=true"]) == 0
