"""`torchrecon simulate`: from a phantom to a scan file."""

import math

from omegaconf import DictConfig

from torchrecon.cli import console
from torchrecon.cli.output import output_of
from torchrecon.cli.settings import plain
from torchrecon.io.files import reading
from torchrecon.io.limits import check_memory
from torchrecon.io.scans.field_files import read_field
from torchrecon.io.scans.scan import save
from torchrecon.io.volume import Volume
from torchrecon.physics import Study
from torchrecon.simulation import (
    LabelMap,
    PETScanner,
    PETScanner3D,
    Phantom,
    Scanner,
    create_phantom,
    create_scanner,
)
from torchrecon.simulation.schedule import parse_schedule

_BYTES_A_NUMBER = 24  # float32, in several copies


def run(config: DictConfig) -> None:
    """Simulate one scan, and write it as scan.h5."""
    output = output_of(config, ["scan.h5"], "scan.yaml")
    study = simulated(config)
    with output.publish() as folder:
        save(study, folder / "scan.h5")
    console.say(f"Simulated {study}. It is in {output.path / 'scan.h5'}")


def simulated(config: DictConfig) -> Study:
    """Return the scan that the settings `phantom`, `scanner` and `seed` describe."""
    phantom, scanner = phantom_of(config), create_scanner(**plain(config.scanner))
    needed = (
        scanner.memory()
        if isinstance(scanner, PETScanner3D)
        else _BYTES_A_NUMBER * _numbers(scanner)
    )
    check_memory(needed, "This simulation")
    return scanner.acquire(phantom, config.seed)


def phantom_of(config: DictConfig) -> Phantom:
    """Return the phantom of the settings. A label map takes its size from its file, if it can."""
    options = plain(config.phantom)
    if not isinstance(options.get("image"), str):
        return create_phantom(**options)
    source, image = options["image"], read_field("labels", options["image"], None)["labels"]
    if isinstance(image, Volume):
        with reading(source):
            width = image.pixel_size() * max(image.data.shape[-2:])
        if options["field_of_view"] == LabelMap.field_of_view:
            options["field_of_view"] = width
        image = image.data
    return create_phantom(**options | {"image": image})


def _numbers(scanner: Scanner) -> int:
    """Return about how many numbers the fine image and the counts have."""
    size = getattr(scanner, "size", 1)
    if not isinstance(scanner, PETScanner):
        return (size * getattr(scanner, "oversampling", 1)) ** 3
    frames = scanner.frames or len(parse_schedule(scanner.schedule))
    rays = (scanner.views or size) * (scanner.bins or size)
    return math.prod([frames, scanner.slices or 1, (size * scanner.oversampling) ** 2 + rays])
