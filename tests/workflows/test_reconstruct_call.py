import json
from importlib.resources import files

import numpy as np
import pytest
import torch

import torchrecon as tr
from tests.cli.commands import image_in, reconstruct
from tests.io.scans import save_npz, scan
from tests.learning.support import disturbed
from tests.release.pinned import RELEASES
from tests.scans import equipped
from torchrecon.cli import main
from torchrecon.solvers.methods import REGISTRY, methods_for


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_npz("scan.npz")
    return tmp_path


def stop_at_second(progress):
    if progress.state.iteration == 2:
        raise KeyboardInterrupt


def own_solver(weight=1.0):
    penalty = tr.regularizers.Quadratic() + tr.regularizers.TemporalVariation()
    return tr.solvers.FPPG(penalty, weight=weight, iterations=4)


def test_a_file_a_study_a_name_and_a_solver_give_one_image_and_write_nothing(folder, capsys):
    study, solver = tr.load("scan.npz"), tr.solvers.OSEM(2, fwhm=3)
    expected = solver(study).image
    assert torch.equal(tr.reconstruct("scan.npz", "osem", iterations=2, fwhm=3).image, expected)
    assert torch.equal(tr.reconstruct(study, solver).image, expected)
    assert [file.name for file in folder.iterdir()] == ["scan.npz"]
    assert capsys.readouterr() == ("", "")


def test_reading_options_apply_and_what_was_assumed_is_in_the_result():
    save_npz("scan.npz", angles=None, counts=scan()["counts"] - 1.5)
    result = tr.reconstruct("scan.npz", "fbp", reading={"dtype": "float64"})
    assert result.image.dtype == torch.float64
    assert all(word in " ".join(result.notices) for word in ("No angles", "pre-corrected"))
    study = tr.Study(**scan())
    halved = tr.reconstruct(study, "fbp", reading={"factors": 2 * study.factors}, out="out")
    torch.testing.assert_close(2 * halved.image, tr.reconstruct(study, "fbp").image)


def test_the_call_writes_the_files_of_the_command(folder):
    assert reconstruct("method.fwhm=3.0", "out=command") == 0
    tr.reconstruct("scan.npz", "osem", fwhm=3.0, out="call")
    call, command = folder / "call", folder / "command"
    assert {file.name for file in call.iterdir()} == {file.name for file in command.iterdir()}
    assert np.array_equal(image_in(call), image_in(command))
    assert len({(each / "image.json").read_text() for each in (call, command)}) == 1
    assert main(["reconstruct", "--config-dir", "call", "--config-name", "config", "+out=b"]) == 0
    assert np.array_equal(image_in(folder / "b"), image_in(call))


def test_the_command_resumes_what_the_call_began(folder, capsys):
    solver = tr.solvers.FPPG(tr.regularizers.PatchDCT(), iterations=4)
    with pytest.raises(KeyboardInterrupt, match="resume=true"):
        tr.reconstruct("scan.npz", solver, out="out", callbacks=[stop_at_second])
    assert reconstruct("method=dct", "method.iterations=4", "resume=true") == 0
    assert "Resuming after iteration 2" in capsys.readouterr().out
    assert np.array_equal(image_in(folder / "out"), solver(tr.load("scan.npz")).image)


def test_a_solver_with_no_name_resumes_its_own_run_alone():
    study, seen = tr.load("scan.npz"), []
    again = {"out": "out", "resume": True, "callbacks": [seen.append]}
    with pytest.raises(KeyboardInterrupt):
        tr.reconstruct(study, own_solver(), out="out", callbacks=[stop_at_second])
    with pytest.raises(tr.InputError, match="other settings"):
        tr.reconstruct(study, own_solver(2.0), **again)
    for _ in range(2):  # the second time it has finished
        image = tr.reconstruct(study, own_solver(), **again).image
        assert torch.equal(image, own_solver()(study).image)
        assert [each.state.iteration for each in seen] == [3, 4]
    with pytest.raises(tr.InputError, match="already holds a result"):
        tr.reconstruct(study.replace(counts=study.counts + 1), own_solver(), **again)


def test_a_network_is_given_as_a_file_or_as_itself(folder):
    network = disturbed(tr.unroll(tr.solvers.create("mlem"), 2, block="beside", channels=2))
    tr.learning.save_network(network, "a.ckpt")
    expected = network(tr.load("scan.npz"))
    torch.testing.assert_close(tr.reconstruct("scan.npz", checkpoint="a.ckpt").image, expected)
    torch.testing.assert_close(tr.reconstruct("scan.npz", network, out="out").image, expected)
    assert json.loads((folder / "out/metrics.json").read_text())["method"] == "network"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scan": np.ones((3, 4))}, "a file or a Study"),
        ({"method": "osme"}, "Did you mean osem"),
        ({"method": "a.ckpt"}, "checkpoint="),
        ({"method": tr.solvers.OSEM}, "a solver or a network"),
        ({"method": "osem", "checkpoint": "a.ckpt"}, "not both"),
        ({"method": tr.solvers.OSEM(), "subsets": 2}, "its own settings"),
        ({"method": "sifads"}, "scan.npz: .* SPECT"),
        ({"bin_size": 2}, "reading="),
        ({"reading": {"binsize": 2}}, "Did you mean bin_size"),
        ({"device": "gpu"}, "device=cpu"),
        ({"max_memory_gb": 5e-5}, "Reconstructing an image"),
        ({"overwrite": "no"}, "true or false"),
        ({"resume": True, "out": None}, "give the folder"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(folder, arguments, message):
    with pytest.raises(tr.InputError, match=message):
        tr.reconstruct(**{"scan": "scan.npz", "out": "out"} | arguments)
    assert [file.name for file in folder.iterdir()] == ["scan.npz"]


def test_a_method_states_the_scans_that_it_takes_and_the_description_of_its_help():
    dynamic = tr.load(RELEASES[0] / "spect.h5")
    static = dynamic.replace(view_start=None, frame_start=None, frame_duration=None)
    for name, method in REGISTRY.items():
        text = (files("torchrecon.conf") / f"method/{name}.yaml").read_text("utf-8")
        assert text.startswith(f"# {method.description}\n")
        for study in (tr.load(RELEASES[0] / "pet.h5"), static, dynamic):
            if name in methods_for(study):
                tr.solvers.create(name).check(equipped(name, study))
            else:
                with pytest.raises(tr.InputError):
                    tr.solvers.create(name).check(study)
