"""`torchrecon convert`: from a scan in any format to a scan file."""

from omegaconf import DictConfig

from torchrecon.cli import console
from torchrecon.cli.output import folder_of
from torchrecon.cli.scans import load_options
from torchrecon.cli.settings import flag
from torchrecon.errors import InputError
from torchrecon.io.files import suffix_of
from torchrecon.io.scans.conversion import convert
from torchrecon.io.scans.scan import SCAN_SUFFIXES


def run(config: DictConfig) -> None:
    """Store a scan as the file `out`, or as scan.h5 in that folder."""
    if config.scan is None:
        raise InputError("Name the file: torchrecon convert FILE out=scan.h5.")
    out = folder_of(config)
    target = out if suffix_of(out) in SCAN_SUFFIXES else out / "scan.h5"
    options = load_options(config)
    study = convert(str(config.scan), target, overwrite=flag(config, "overwrite"), **options)
    for notice in study.notices:
        console.notice(notice)
    console.say(f"Converted {study}. It is in {target}")
