"""Pin a release. From the `tests` folder, with the Python that has that release installed:

    python -m release.record

It writes `release/VERSION`, which then never changes, and adds to `stored/` the files of a
training run if their format version has none yet.
"""

import json
import shutil
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

import torchrecon as tr
from torchrecon.cli import main

from .runs import TRAINING, image_of, reconstruction, run_until_stopped
from .surface import command_surface, python_surface, weight_shapes

HERE = Path(__file__).resolve().parent


def record(folder):
    """Fill an empty folder, which is also the working one."""
    _write_table("python.json", python_surface())
    _write_table("commands.json", command_surface())
    _write_table("networks.json", {name: weight_shapes(name) for name in tr.solvers.METHODS})
    scans = _scans()
    for name, study in scans.items():
        labels = study.labels.unique(return_inverse=True)[1]  # so coarse a grid misses a tissue
        tr.save(study.replace(truth=None, labels=labels), f"{name}.h5")
    with TemporaryDirectory() as scratch:
        _record_training(Path(scratch))
        _record_reconstructions(Path(scratch), scans)
    print(f"Recorded {tr.__file__} in {folder}")


def _scans():
    camera = {"size": 8, "slices": 4, "steps": 6, "view_duration": 12.0, "counts": 1e5}
    pinhole = {"radius": 400.0, "pinhole_distance": 250.0, "pinhole_diameter": 4.0}
    return {
        "pet": tr.simulate("brain", size=10, frames=4, counts=1e5),
        "stack": tr.simulate("thorax", size=8, frames=3, slices=2, counts=1e5),
        "spect": tr.simulate("torso", **camera),
        "pinhole": tr.simulate("torso", **camera, **pinhole),
    }


def _record_training(scratch):
    run_until_stopped(*TRAINING, f"out={scratch / 'stopped'}")
    shutil.copy(scratch / "stopped/last.ckpt", "stopped.ckpt")
    assert main([*TRAINING, f"out={scratch / 'whole'}"]) == 0
    shutil.copy(scratch / "whole/last.ckpt", "trained.ckpt")
    versions = {
        "last.ckpt": torch.load("trained.ckpt", weights_only=True)["version"],
        "metrics.json": json.loads((scratch / "whole/metrics.json").read_text())["format_version"],
    }
    for name, version in versions.items():
        stored = HERE.parent / f"stored/v{version}" / name.replace("metrics", "train_metrics")
        if not stored.exists():
            stored.parent.mkdir(exist_ok=True)
            shutil.copy(scratch / "whole" / name, stored)


def _record_reconstructions(scratch, scans):
    """Keep the image of each method on each scan that it takes, and a state of each method."""
    images, stopped = {}, set()
    Path("states").mkdir()
    for scan in scans:
        for method in (*tr.solvers.METHODS, "dct+weight=auto", "trained.ckpt"):
            case = f"{scan}-{method}"
            try:
                images[case] = image_of(scan, method).float().numpy()
            except tr.InputError:
                continue
            if method not in stopped or method == "osem":
                run_until_stopped(*reconstruction(scan, method), f"out={scratch / case}")
                shutil.copy(scratch / case / "state.h5", f"states/{case}.h5")
                stopped.add(method)
    assert stopped >= set(tr.solvers.METHODS)
    np.savez_compressed("images.npz", **images)
    with chdir(scratch):
        shutil.copy(HERE / tr.__version__ / "pet.h5", ".")
        assert main([*reconstruction("pet", "osem"), "out=finished"]) == 0
    shutil.copy(scratch / "finished/config.yaml", ".")


def _write_table(name, table):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
    Path(name).write_text(f"{{\n{lines}\n}}\n", "utf-8")


if __name__ == "__main__":
    target = HERE / tr.__version__
    target.mkdir()  # a release is recorded once
    with chdir(target):
        record(target)
