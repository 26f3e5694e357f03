"""The options `processes` and `join`, which `reconstruct` and `train` share."""

from hashlib import sha256

from omegaconf import DictConfig

from torchrecon.cli.settings import decisive
from torchrecon.errors import check_count
from torchrecon.ranks.launchers import launched


def processes_of(config: DictConfig) -> int:
    """Return the number of processes: that of a launcher, unless the option gives one."""
    asked, place = check_count("processes", config.processes), launched()
    return place.size if place is not None and asked == 1 else asked


def purpose_of(config: DictConfig) -> str:
    """Return what tells a launcher's processes whether they were given the same run."""
    return sha256(repr(decisive(config)).encode()).hexdigest()
