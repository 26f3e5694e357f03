"""The defaults of a command's options, for settings that were saved before an option existed."""

from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict

from torchrecon.cli.usage import config_files, config_text


def packaged_defaults(command: str, config: DictConfig) -> dict[str, Any]:
    """Return the default of every option, with the groups that `config` has chosen."""
    texts, groups = config_files(command)
    layers: list[Any] = []
    for group, default in groups.items():
        chosen = OmegaConf.select(config, f"{group}.name", default=default)
        layers.append({group: OmegaConf.create(config_text(f"{group}/{chosen}"))})
    layers += map(OmegaConf.create, reversed(texts))
    defaults: Any = OmegaConf.to_container(OmegaConf.merge(*layers))
    return {name: value for name, value in defaults.items() if name != "defaults"}


def complete(command: str, config: DictConfig) -> None:
    """Add the options that `config` lacks, as a config.yaml of an earlier release does.

    A group that is there stays as it is: the class that it names has its own defaults.
    """
    groups = config_files(command)[1]
    defaults = packaged_defaults(command, config)
    with open_dict(config):
        _fill(config, {k: v for k, v in defaults.items() if k not in groups or k not in config})


def _fill(node: DictConfig, defaults: dict[str, Any]) -> None:
    for name, default in defaults.items():
        if name not in node:
            node[name] = default
        elif isinstance(default, dict) and isinstance(node[name], DictConfig):
            _fill(node[name], default)
