"""Run commands in this process."""

import h5py

from torchrecon.cli import main


def reconstruct(*arguments):
    """Return the exit status of a quick run."""
    defaults = {"scan": "scan.npz", "method": "osem", "out": "out"}
    given = {argument.partition("=")[0] for argument in arguments}
    rest = [f"{key}={value}" for key, value in defaults.items() if key not in given]
    return main(["reconstruct", *rest, *arguments])


def image_in(folder):
    with h5py.File(folder / "result.h5") as file:
        return file["image"][()]
