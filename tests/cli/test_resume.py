import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from tests.cli.commands import image_in, reconstruct
from tests.io.scans import save_npz, scan
from torchrecon.io import load_result
from torchrecon.report import TensorBoard


@pytest.fixture
def stop_at_third(monkeypatch):
    """Return a function that has the next run get a signal after its third iteration."""

    def arm(number):
        def signal_once(board, progress):
            if progress.state.iteration == 3:
                monkeypatch.setattr(TensorBoard, "__call__", log)
                signal.raise_signal(number)

        log = TensorBoard.__call__
        monkeypatch.setattr(TensorBoard, "__call__", signal_once)

    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield arm
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.parametrize(
    ("number", "method"), [(signal.SIGINT, "method=osem"), (signal.SIGTERM, "method=dct")]
)
def test_a_stopped_run_ends_where_an_unbroken_one_does(
    folder, capsys, stop_at_third, number, method
):
    options = method, "method.iterations=6"
    assert reconstruct(*options, "out=unbroken") == 0
    stop_at_third(number)
    assert reconstruct(*options) == 128 + number
    assert "resume=true" in capsys.readouterr().err
    assert not (folder / "out/result.h5").exists()
    assert reconstruct(*options, "resume=true") == 0
    assert "Resuming after iteration 3" in capsys.readouterr().out
    assert np.array_equal(image_in(folder / "out"), image_in(folder / "unbroken"))
    histories = (load_result(f"{name}/result.h5").history for name in ("out", "unbroken"))
    assert len({tuple(record.objective for record in each) for each in histories}) == 1
    assert not (folder / "out/state.h5").exists()


def test_a_saved_state_serves_only_its_own_run(folder, capsys, stop_at_third):
    stop_at_third(signal.SIGINT)
    assert reconstruct() == 130
    state = (folder / "out/state.h5").read_bytes()
    save_npz("other.npz", counts=scan()["counts"] + 1)
    for arguments, message in [
        ([], "unfinished run"),
        (["resume=true", "method.subsets=2"], "other settings"),
        (["resume=true", "scan=other.npz"], "another scan"),
        (["resume=true", "method.iterations=2"], "past iteration 2"),
    ]:
        assert reconstruct(*arguments) == 1
        assert message in capsys.readouterr().err.splitlines()[-1]
    assert (folder / "out/state.h5").read_bytes() == state


@pytest.mark.slow
def test_a_killed_process_goes_on_from_its_last_state(folder, capsys):
    options = ["scan=scan.npz", "method=mlem", "method.iterations=200"]
    command = [sys.executable, "-m", "torchrecon", "reconstruct", "out=out", "save_every=0"]
    with subprocess.Popen([*command, *options]) as process:
        while process.poll() is None and not (folder / "out/state.h5").exists():
            time.sleep(0.005)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert reconstruct(*options, "resume=true") == 0
    assert "Resuming" in capsys.readouterr().out
    assert reconstruct(*options, "out=unbroken") == 0
    assert np.array_equal(image_in(folder / "out"), image_in(folder / "unbroken"))
    assert not list(folder.glob("out/.partial*"))
