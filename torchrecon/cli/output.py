"""The folder that a command writes to."""

from collections.abc import Sequence
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchrecon.cli.settings import flag
from torchrecon.errors import InputError
from torchrecon.io.files import user_path
from torchrecon.workflows.output import PRODUCTS, OutputFolder


def output_of(
    config: DictConfig,
    products: Sequence[str] = PRODUCTS,
    settings_file: str = "config.yaml",
    *,
    replace: bool = False,
) -> OutputFolder:
    """Return `out=`, or a job's own folder in a sweep. `replace` acts as `overwrite=true`."""
    overwrite, settings = flag(config, "overwrite") or replace, as_yaml(config)
    return OutputFolder(folder_of(config), settings, products, settings_file, overwrite=overwrite)


def as_yaml(config: DictConfig) -> str:
    """Return the settings as a folder keeps them."""
    return OmegaConf.to_yaml(config, resolve=True)


def folder_of(config: DictConfig) -> Path:
    """Return the folder that a command's results go to."""
    hydra = HydraConfig.get() if HydraConfig.initialized() else None
    if hydra is not None and (hydra.mode == RunMode.MULTIRUN or hydra.run.dir != "."):
        return Path(hydra.runtime.output_dir)
    if not config.out:
        raise InputError("out is empty: give the folder for the results.")
    return user_path(str(config.out))
