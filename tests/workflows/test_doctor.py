"""The doctor reports what runs on each device, and fails where it is wrong."""

import pytest

import torchrecon as tr
from tests.devices.simulated import simulated
from tests.devices.support import stand_in_for_triton
from torchrecon.cli import main
from torchrecon.kernels import line_projection
from torchrecon.kernels.gpu.catalog import KERNELS
from torchrecon.workflows.doctor import run, trials

EVENTS = trials.TRIALS[1]


@pytest.fixture(autouse=True)
def briefly(monkeypatch):
    monkeypatch.setattr(trials, "TIMED_SIZE", 1)
    monkeypatch.setattr(run, "_REPEATS", 0)


@pytest.fixture
def events_alone(monkeypatch):
    monkeypatch.setattr(trials, "TRIALS", [EVENTS])


def test_every_kernel_is_checked_and_timed_on_the_cpu_and_the_device():
    with simulated("mps") as device:
        diagnosis = tr.doctor(device)
    assert diagnosis.passed
    assert {each.gpu_kernel for each in trials.TRIALS} >= set(KERNELS)
    assert [(each.device, each.version) for each in diagnosis.checks] == len(trials.TRIALS) * [
        ("cpu", "numba"),
        ("meta", "torch"),
    ]
    assert all(0 < each.error < 1e-4 and each.seconds > 0 for each in diagnosis.checks)
    assert "Triton does not run on meta" in str(diagnosis)


def test_the_command_prints_versions_and_speeds(events_alone, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with stand_in_for_triton(), simulated("cuda"):
        assert main(["doctor", "device=meta"]) == 0
    text = capsys.readouterr().out
    assert f"torchrecon  {tr.__version__}" in text
    assert "list-mode projector  Triton   passed" in text
    assert "times the CPU's" in text
    assert not list(tmp_path.iterdir())


def test_a_wrong_triton_kernel_fails_the_command(events_alone, capsys):
    with stand_in_for_triton(lambda result: 1.01 * result), simulated("cuda"):
        assert main(["doctor", "device=meta"]) == 1
    printed = capsys.readouterr()
    assert "list-mode projector  torch    FAILED" in printed.out
    assert "differs from the torch version by 1.0e-02" in printed.out
    assert "failed their self-check: list-mode projector on meta" in printed.err


def test_a_kernel_that_is_wrong_only_at_a_real_size_is_found(events_alone):
    def spoil(result):
        return result if result.shape[1] < 1000 else 0 * result

    with stand_in_for_triton(spoil), simulated("cuda") as device:
        on_cpu, on_device = tr.doctor(device).checks
    assert (on_cpu.passed, on_device.version, on_device.passed) == (True, "Triton", False)


def test_a_wrong_kernel_of_the_cpu_is_found(events_alone, monkeypatch):
    project = line_projection.project
    monkeypatch.setattr(line_projection, "project", lambda *given: 1.01 * project(*given))
    (check,) = tr.doctor("cpu").checks
    assert not check.passed
    assert check.error == pytest.approx(0.01, rel=0.01)


def test_an_error_on_the_device_is_reported_and_not_raised(events_alone, monkeypatch):
    monkeypatch.setattr("tests.devices.simulated._missing_on_mps", lambda: {"aten::index_add_"})
    with simulated("mps") as device:
        diagnosis = tr.doctor(device)
    assert not diagnosis.passed
    assert "is not implemented on MPS" in str(diagnosis)


def test_a_device_that_is_not_there_is_refused(capsys):
    assert main(["doctor", "device=cuda:99"]) == 1
    assert "device=cuda:99 is not available" in capsys.readouterr().err
