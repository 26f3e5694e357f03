"""The examples that `torchrecon train` is asked for: of one scan, of a folder, or of phantoms."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from torchrecon import learning
from torchrecon.cli import console
from torchrecon.cli.scans import read_scan
from torchrecon.cli.settings import plain
from torchrecon.cli.simulate import phantom_of
from torchrecon.errors import InputError
from torchrecon.io.files import reading
from torchrecon.io.stored.earlier_readings import earlier_times
from torchrecon.io.stored.fingerprints import fingerprint
from torchrecon.learning.needs import check_target, check_trainable
from torchrecon.physics import Study
from torchrecon.simulation import create_scanner

_SCAN_SUFFIXES = (".h5", ".hdf5", ".npz", ".npy", ".mat", ".hs", ".dcm")


def examples_of(
    config: DictConfig,
    network: learning.Unrolled,
    saved: str | None = None,
    at_once: int = 1,
    device: torch.device | None = None,
) -> tuple[learning.Examples, str | None]:
    """Return the examples and, if they come from files, a digest of those.

    It is the `saved` one of a run that is resumed, if an earlier release gave it to these files.
    `at_once` scans must fit together in the memory of the `device`.
    """
    check = partial(check_trainable, network, scans=at_once, device=device)
    if config.scan is not None and config.scans is not None:
        raise InputError("Give scan=FILE or scans=FOLDER, not both.")
    if config.scan is not None:
        studies = [_read(config, config.scan, network, check, use_truth=False)]
        console.say(f"Learning from the counts of {config.scan} alone: {studies[0]}")
        examples = learning.from_scan(studies[0], config.seed)
    elif config.scans is not None:
        with reading(str(config.scans)) as folder:
            files = _scan_files(folder)
            studies = [_read(config, file, network, check, use_truth=True) for file in files]
            examples = learning.from_scans(studies, config.seed)
        target = "counts" if studies[0].truth is None else "truth"
        console.say(f"Learning from the {target} of {len(studies)} scans in {folder}.")
    else:
        return _simulated(config, check), None
    for notice in dict.fromkeys(notice for study in studies for notice in study.notices):
        console.notice(notice)
    digest = earlier = ""
    for study in studies:
        digest = fingerprint(study, {"after": digest})
        if saved is not None:
            earlier = fingerprint(study, {"after": earlier}, *earlier_times(study)[:1])
    return examples, saved if saved == earlier else digest


def _simulated(config: DictConfig, check: Callable[[Study], None]) -> learning.Examples:
    for name, value in plain(config.study).items():
        if value is not None:
            raise InputError(f"study.{name} needs scan= or scans=. Phantoms take scanner.NAME=.")
    phantom, options = phantom_of(config), plain(config.simulation)
    others = options.pop("other_tracers") or []
    tracers = [others] if isinstance(others, str) else others
    phantoms = [phantom]
    if hasattr(phantom, "tracer"):
        changes: list[Any] = [{"tracer": tracer} for tracer in tracers if tracer != phantom.tracer]
        phantoms += [replace(phantom, **change) for change in changes]
    scanner = create_scanner(**plain(config.scanner))
    examples = learning.from_phantoms(phantoms, scanner, seed=config.seed, **options)
    studies = [example.study for example in examples.validation]
    largest = max(studies, key=lambda study: study.data.size)
    check(largest)
    console.say(f"Learning from simulated scans of {config.phantom.name}, such as {largest}")
    return examples


def _scan_files(folder: Path) -> list[Path]:
    """Return the scans in a folder, and those that a sweep of `simulate` left below it."""
    if not folder.is_dir():
        raise InputError("This is a file, and scans= takes a folder. For one scan use scan=.")
    files = [file for file in folder.iterdir() if file.suffix.lower() in _SCAN_SUFFIXES]
    files += folder.glob("*/scan.h5")
    return sorted(file for file in files if not file.name.startswith("."))


def _read(
    config: DictConfig,
    path: object,
    network: learning.Unrolled,
    check: Callable[[Study], None],
    use_truth: bool,
) -> Study:
    fields = {} if use_truth else {"truth": None}
    signed = network.solver.accepts_precorrected
    study = read_scan(config, str(path), allow_negative=signed, **fields)
    with reading(str(path)):
        check_target(study)
        check(study)
    return study
