"""Two torchrun nodes on the loopback address. They start once, and take all of `node.py`."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchrecon as tr
from tests.cli.commands import image_in
from tests.ranks.support import difference, events, free_port, sinogram
from torchrecon.cli import main
from torchrecon.learning import load_network

pytestmark = pytest.mark.slow

TRAIN = (
    "train steps=4 validate_every=2 batch=2 method.iterations=2 network.channels=4 "
    "simulation.size=16 simulation.frames=4 simulation.validation=2 simulation.test=1"
)


def launch(folder):
    """Run the nodes in the folders 0 and 1, which stand for disks that they do not share."""
    nodes = []
    meeting = ["--nnodes=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    program = [Path(__file__).with_name("node.py"), folder]
    try:
        for rank in "01":
            (folder / rank).mkdir()
            torchrun = [sys.executable, "-m", "torch.distributed.run", f"--node-rank={rank}"]
            where = {"cwd": folder / rank, "env": os.environ | {"OMP_NUM_THREADS": "1"}}
            nodes.append(subprocess.Popen([*torchrun, *meeting, *program], **where))
        for node in nodes:
            node.wait(3600)
    finally:
        for node in nodes:
            node.terminate()
            node.wait()


def test_two_nodes_give_what_one_process_does(tmp_path, monkeypatch, capsys):
    commands = {"trained": TRAIN.split()}
    for scan, make in {"events": events, "sinogram": sinogram}.items():
        tr.save(make(), file := tmp_path / f"{scan}.h5")
        for method in ("osem", "dct"):
            options = f"scan={file}", f"method={method}", "method.iterations=4"
            commands[f"{scan}-{method}"] = ["reconstruct", *options, "corrections.scatter=none"]
    (tmp_path / "commands.json").write_text(json.dumps(commands))
    launch(tmp_path)
    monkeypatch.chdir(tmp_path)

    def record(name, rank):
        return json.loads(Path(f"{name}.{rank}.json").read_text())

    for name in commands:
        assert [record(name, rank)["status"] for rank in "01"] == [0, 0], record(name, 0)
        assert record(name, 0)["said"] and not record(name, 1)["said"]
    images = {}
    for name in commands.keys() - {"trained"}:
        scan, method = name.split("-")
        one = tr.reconstruct(f"{scan}.h5", method, iterations=4, corrections={"scatter": "none"})
        images[name], metrics = one.image, json.loads(Path("0", name, "metrics.json").read_text())
        assert difference(image_in(Path("0", name)), one.image) < 1e-4, name
        assert metrics["notices"] == list(one.notices)
    assert main([*commands["trained"], "out=trained"]) == 0
    weights = (load_network(Path(f, "trained/last.ckpt")).state_dict() for f in "0.")
    torch.testing.assert_close(*weights, rtol=0, atol=1e-4)

    # The second node has written only the run that it made alone.
    assert [each.name for each in Path("1").iterdir()] == ["alone1"]
    assert difference(image_in(Path("1/alone1")), images["events-osem"]) < 1e-5
    for rank in "01":
        assert difference(torch.load(f"called.{rank}.pt"), images["events-osem"]) < 1e-4
        assert "gone.h5: no such file" in record("refused", rank)["errors"]
        assert "other settings" in record("unlike", rank)["errors"]

    survivor = record("killed", 1)
    assert survivor["status"] == 1 and "The first process stopped" in survivor["errors"]
    assert "Traceback" not in survivor["errors"]
    assert main([*commands["events-dct"], "out=0/killed", "resume=true", "processes=3"]) == 0
    assert "Resuming after iteration 3" in capsys.readouterr().out
    assert difference(image_in(Path("0/killed")), images["events-dct"]) < 1e-4
