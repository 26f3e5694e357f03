import json

import pytest
import torch

import torchrecon as tr
from torchrecon.cli import main
from torchrecon.learning import load_network

TINY = ["steps=2", "method.iterations=2", "network.channels=4"]
FEW = ["simulation.size=16", "simulation.frames=4", "simulation.validation=1", "simulation.test=1"]


def scan(seed=0):
    return tr.simulate(size=16, frames=4, counts=1e5, subject=seed, seed=seed)


def weights(folder):
    return load_network(folder / "last.ckpt").state_dict()


def test_a_trained_network_reconstructs_a_scan_of_another_shape(tmp_path):
    assert main(["train", "method=tnn", *TINY, *FEW, f"out={tmp_path / 'net'}"]) == 0
    checkpoint = tmp_path / "net" / "model.ckpt"
    content = torch.load(checkpoint, weights_only=True)
    assert content["method"]["name"] == "tnn" and content["config"]["simulation"]["size"] == 16
    metrics = json.loads((tmp_path / "net" / "metrics.json").read_text())
    assert len(metrics["numbers"]["step_size"]) == 2 and metrics["test"]["relative_l2_error"] < 1

    study = tr.simulate(size=22, frames=6, counts=1e5)
    tr.save(study, tmp_path / "scan.h5")
    arguments = [
        f"scan={tmp_path / 'scan.h5'}",
        f"checkpoint={checkpoint}",
        f"out={tmp_path / 'r'}",
    ]
    assert main(["reconstruct", *arguments]) == 0
    image = tr.io.load_result(tmp_path / "r" / "result.h5").image
    torch.testing.assert_close(image, load_network(checkpoint)(study))


def test_training_on_one_scan_does_not_depend_on_its_truth(tmp_path):
    for name, study in {"with": scan(), "without": scan().replace(truth=None)}.items():
        tr.save(study, tmp_path / f"{name}.h5")
        assert main(["train", f"scan={tmp_path / name}.h5", *TINY, f"out={tmp_path / name}"]) == 0
    torch.testing.assert_close(
        weights(tmp_path / "with"), weights(tmp_path / "without"), rtol=0, atol=0
    )


@pytest.mark.slow
def test_a_folder_trains_and_a_checkpoint_is_a_start(tmp_path, capsys):
    for seed in range(3):
        tr.save(scan(seed), tmp_path / "scans" / f"{seed}.h5")
    command = ["train", f"scans={tmp_path / 'scans'}", *TINY]
    assert main([*command, f"out={tmp_path / 'a'}"]) == 0
    assert "the truth of 3 scans" in capsys.readouterr().out
    start = f"checkpoint={tmp_path / 'a' / 'model.ckpt'}"
    assert main([*command, start, f"out={tmp_path / 'b'}"]) == 0
    first, second = (json.loads((tmp_path / each / "metrics.json").read_text()) for each in "ab")
    assert second["history"][0]["loss"] == first["best"]["loss"] < first["history"][0]["loss"]
    assert main([*command, "study.truth=none", f"out={tmp_path / 'c'}"]) == 0
    assert "the counts of 3 scans" in capsys.readouterr().out


@pytest.mark.slow
def test_an_earlier_run_is_kept_unless_it_is_resumed_or_replaced(tmp_path, capsys):
    command = ["train", "method=mlem", *TINY, *FEW, f"out={tmp_path}"]
    assert main(command) == 0
    saved = (tmp_path / "model.ckpt").read_bytes()
    assert main(command) == 1 and "overwrite=true" in capsys.readouterr().err
    assert main([*command, "resume=true", "seed=1"]) == 1
    assert "had seed=0, not 1" in capsys.readouterr().err
    assert main([*command, "resume=true"]) == 0
    assert (tmp_path / "model.ckpt").read_bytes() == saved
    assert main([*command, "overwrite=true", "seed=1"]) == 0
    assert (tmp_path / "model.ckpt").read_bytes() != saved


def test_a_factor_method_trains_on_dynamic_spect(tmp_path):
    camera = ["phantom=torso", "scanner.steps=8", "network.block=null"]
    assert main(["train", "method=spline", *camera, *TINY, *FEW, f"out={tmp_path}"]) == 0
    assert weights(tmp_path)["numbers.logs.weight"].all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["steps=0"], "steps must be"),
        (["method.weight=auto"], "not auto"),
        (["method=sifads"], "SPECT"),
        (["device=abacus"], "abacus"),
        (["scan=a.h5", "scans=b"], "not both"),
        (["scan=fractional.h5"], "fractional.h5: Training without a truth"),
        (["scans=."], "a scan each"),
        (["study.pixel_size=2"], "needs scan="),
        (["max_memory_gb=0.0001"], "max_memory_gb"),
    ],
)
def test_bad_input_gets_a_short_message(arguments, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tr.save(scan().replace(counts=scan().counts / 3), "fractional.h5")
    assert main(["train", *TINY, *FEW, *arguments, "out=run"]) == 1
    error = capsys.readouterr().err
    assert message in error and "Traceback" not in error and not (tmp_path / "run").exists()
