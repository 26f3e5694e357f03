import json

import numpy as np
import pytest

import torchrecon as tr
from tests.cli.commands import image_in, reconstruct
from tests.io.scans import save_npz, scan
from torchrecon.io import load_result

LOOSE = "method=dct", "method.tolerance=0.02"


def figures(folder, name="metrics.json"):
    return json.loads((folder / name).read_text())


def assert_as_unbroken(folder, *options):
    assert reconstruct(*options, "out=unbroken") == 0
    assert np.array_equal(image_in(folder / "out"), image_in(folder / "unbroken"))
    histories = (load_result(f"{name}/result.h5").history for name in ("out", "unbroken"))
    assert len({tuple(record.objective for record in each) for each in histories}) == 1


def test_a_run_says_how_it_ended_and_records_the_iterations_that_ran(folder, capsys):
    assert reconstruct(*LOOSE) == 0
    ran, sidecar = figures(folder / "out")["iterations"], figures(folder / "out", "image.json")
    labels, values = (sidecar[f"ReconMethodParameter{each}"] for each in ("Labels", "Values"))
    assert values[labels.index("iterations")] == ran < sidecar["ReconIterationLimit"] == 150
    assert sidecar["ReconConverged"] is True
    assert "it converged" in capsys.readouterr().out

    assert reconstruct("method=dct", "method.iterations=3", "out=a [b]") == 0
    said = capsys.readouterr().out
    assert "it reached its limit before converging" in said
    assert "method.iterations=6 resume=true 'out=a [b]'" in said
    assert figures(folder / "a [b]", "image.json")["ReconConverged"] is False


@pytest.mark.parametrize("method", [["method=osem", "method.fwhm=5"], ["method=dct"]])
def test_an_extended_run_ends_where_an_unbroken_one_does(folder, capsys, method):
    assert reconstruct(*method, "method.iterations=3") == 0
    assert reconstruct(*method, "method.iterations=7", "resume=true") == 0
    assert "Resuming after iteration 3" in capsys.readouterr().out
    assert_as_unbroken(folder, *method, "method.iterations=7")
    assert not (folder / "out/state.h5").exists()


def test_a_converged_run_goes_on_only_to_a_lower_tolerance(folder, capsys):
    assert reconstruct(*LOOSE) == 0
    ran = figures(folder / "out")["iterations"]
    assert reconstruct(*LOOSE, "method.iterations=300", "resume=true") == 0
    assert "lower method.tolerance" in capsys.readouterr().err
    stricter = "method=dct", "method.tolerance=0", f"method.iterations={ran + 2}"
    assert reconstruct(*stricter, "resume=true") == 0
    assert f"Resuming after iteration {ran}." in capsys.readouterr().out
    assert_as_unbroken(folder, *stricter)


def test_a_run_that_kept_no_state_is_repeated(folder):
    tr.reconstruct("scan.npz", "osem", iterations=2, out="out", keep_state=False)
    assert not (folder / "out/last_state.h5").exists()
    steps = []
    tr.reconstruct(
        "scan.npz", "osem", iterations=3, out="out", resume=True, callbacks=[steps.append]
    )
    assert len(steps) == 3
    assert_as_unbroken(folder, "method.iterations=3")


def test_no_other_run_replaces_a_finished_one(folder, capsys):
    assert reconstruct() == 0
    before = (folder / "out/result.h5").read_bytes()
    save_npz("other.npz", counts=scan()["counts"] + 1)
    for options in (
        ["method.iterations=9"],
        ["method.iterations=2", "resume=true"],
        ["method.iterations=9", "resume=true", "method.subsets=2"],
        ["method.iterations=9", "resume=true", "scan=other.npz"],
    ):
        assert reconstruct(*options) == 1
        assert "already holds a result" in capsys.readouterr().err
    assert (folder / "out/result.h5").read_bytes() == before
