"""Values out of a command's settings."""

from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchrecon.errors import check_flag

# Settings that have no bearing on an image or on a network's weights.
_OF_THE_HARDWARE = ("max_memory_gb", "device", "processes", "join")
_INCIDENTAL = ("out", "overwrite", "resume", "save_every", "keep_state", *_OF_THE_HARDWARE)


def plain(node: DictConfig) -> dict[str, Any]:
    """Return settings as a dictionary of plain values."""
    settings: Any = OmegaConf.to_container(node, resolve=True)
    return settings


def decisive(config: DictConfig) -> dict[str, Any]:
    """Return the settings that decide the result, and so must be the same when a run resumes."""
    return {name: value for name, value in plain(config).items() if name not in _INCIDENTAL}


def flag(config: DictConfig, name: str) -> bool:
    """Return an option that is true or false. A word such as `no` must not pass for true."""
    return check_flag(name, config.get(name, False))
