"""The tiny runs that a release records, and that every later one repeats."""

from contextlib import contextmanager
from unittest.mock import patch

import torchrecon as tr
from torchrecon.cli import main
from torchrecon.solvers.released import released_options

TRAINING = ["train", "scan=pet.h5", "steps=4", "validate_every=2", "method.iterations=3"]
TRAINING += ["method.patch=[2,4,4]", "network.channels=2", "network.layers=2", "device=cpu"]
STOPPED_AT = 2


def reconstruction(scan, method):
    """Return the command of a case. Its method may be a checkpoint, or have `+option=value`."""
    name, *options = method.split("+")
    chosen = [f"checkpoint={name}"] if name.endswith(".ckpt") else [f"method={name}"]
    chosen += [f"method.{option}" for option in ["iterations=4", *options]]
    return ["reconstruct", f"scan={scan}.h5", "dtype=float64", "device=cpu", *chosen]


def image_of(scan, method, **fields):
    """Return what a case's command would, through the Python interface."""
    study = tr.load(f"{scan}.h5", dtype="float64", **fields)
    name, *options = method.split("+")
    if name.endswith(".ckpt"):
        return tr.learning.load_network(name).as_solver()(study).image
    depth = {} if name == "fbp" else {"iterations": 4}
    chosen = released_options(name) | dict(option.split("=") for option in options)
    return tr.solvers.create(name, **depth, **chosen)(study).image


def run_until_stopped(*command):
    """Run a command, and press Ctrl-C part of the way."""
    with _stopping():
        assert main(command) == 130


@contextmanager
def _stopping():
    def after_iteration(board, progress):
        if progress.state.iteration == min(STOPPED_AT, progress.total):
            raise KeyboardInterrupt

    def after_validation(validation):
        if validation.step == STOPPED_AT:
            raise KeyboardInterrupt

    def train(*arguments, **options):
        return whole(*arguments, **options | {"on_validation": after_validation})

    whole = tr.learning.train
    with (
        patch.object(tr.report.TensorBoard, "__call__", after_iteration),
        patch.object(tr.learning, "train", train),
    ):
        yield
