"""Hand a command to Hydra, and turn Hydra's complaints into short messages."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra._internal.hydra import Hydra
from hydra._internal.utils import _run_hydra, create_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from hydra.version import setbase
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchrecon.cli.common_options import allowed, spelt_out
from torchrecon.cli.job import Job
from torchrecon.cli.quoting import quoted
from torchrecon.cli.sweep import run_sweep
from torchrecon.cli.usage import choices
from torchrecon.errors import InputError, nearest_names

_CONFIGS = "pkg://torchrecon.conf"
# Hydra itself writes nothing, so that a refused run leaves the folder as it was. These are not in
# conf/, since they must hold for a saved config.yaml too.
_HYDRA_SETTINGS = {
    "hydra.run.dir": ".",
    "hydra.sweep.dir": "${out}",
    "hydra.output_subdir": "null",
    "hydra/job_logging": "none",
}
_EXTRAS = {"joblib": "joblib", "submitit_local": "slurm", "submitit_slurm": "slurm"}
_FILE_ARGUMENT = {"info": "scan", "reconstruct": "scan", "convert": "scan"}


def launch(command: str, arguments: Sequence[str]) -> int:
    """Run a command once, or once for each job of a sweep, and return the exit status."""
    # `hydra.main` would do, but it reads sys.argv, prints tracebacks and drops the jobs' results.
    parser = get_args_parser()
    parser.prog = f"torchrecon {command}"
    flags, unknown = parser.parse_known_intermixed_args(arguments)
    if unknown:
        raise InputError(f"Unknown flag {unknown[0]}. Options are written as NAME=VALUE.")
    sweep = flags.multirun or "hydra.mode=MULTIRUN" in flags.overrides
    named = [part for each in flags.overrides for part in spelt_out(_named(command, each))]
    overrides = [allowed(command, quoted(each, sweep=sweep)) for each in named]
    given = {each.partition("=")[0] for each in overrides}
    overrides += [f"{key}={value}" for key, value in _HYDRA_SETTINGS.items() if key not in given]
    name = flags.config_name or command
    setbase("1.3")
    try:
        hydra = _create(command, flags.config_dir)
        config = _compose(hydra, name, overrides, sweep)
        if flags.cfg or flags.info or flags.hydra_help or flags.shell_completion:
            GlobalHydra.instance().clear()
            flags.overrides = overrides
            _run_hydra(flags, parser, Job(command).run, _CONFIGS, name)
            return 0
        if sweep or config.hydra.mode == RunMode.MULTIRUN:
            return run_sweep(hydra, config, command, name, overrides)
        return hydra.run(name, Job(command).run, overrides, False).return_value
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_explained(error)) from None
    finally:
        GlobalHydra.instance().clear()


def _named(command: str, argument: str) -> str:
    """Return an argument as `key=value`. A bare file is the command's input."""
    if re.match(r"[+~]*[\w./@-]+=|~\w", argument) and not Path(argument[:255]).is_file():
        return argument
    if command not in _FILE_ARGUMENT:
        raise InputError(f"{argument} is not an option. Options are written as NAME=VALUE.")
    return f"{_FILE_ARGUMENT[command]}={argument}"


def _create(command: str, folder: str | None) -> Hydra:
    search_path = create_config_search_path(_CONFIGS)
    if folder is not None:
        if not Path(folder).is_dir():
            raise InputError(f"{folder}: no such folder. Check the path after --config-dir.")
        address = f"file://{Path(folder).resolve()}"
        search_path.prepend("command-line", address, SearchPathQuery(provider="schema"))
    GlobalHydra.instance().clear()
    return Hydra.create_main_hydra2(command, search_path)


def _compose(hydra: Hydra, name: str, overrides: list[str], sweep: bool) -> DictConfig:
    try:
        return hydra.compose_config(name, overrides, RunMode.MULTIRUN if sweep else RunMode.RUN)
    except HydraException as error:
        if found := re.match(r"Could not override '([\w.]+)'", str(error)):
            groups = [each for each in overrides if choices(each.lstrip("+").partition("=")[0])]
            config = hydra.compose_config(name, groups, RunMode.MULTIRUN)
            raise InputError(_unknown_option(found[1], config)) from None
        raise


def _unknown_option(key: str, config: DictConfig) -> str:
    parent, _, leaf = key.rpartition(".")
    node: Any = OmegaConf.select(config, parent, default=None) if parent else config
    if not isinstance(node, DictConfig):
        return _unknown_option(parent, config)
    owner = f" of {parent}={node.name}" if parent and "name" in node else ""
    homes = [
        f"{group!s}.{leaf}"
        for group, child in config.items_ex(resolve=False)
        if group != "hydra" and isinstance(child, DictConfig) and leaf in child.keys()  # noqa: SIM118
    ] + [leaf] * (leaf in list(config))
    if homes:
        return f"Unknown option {key}{owner}. Did you mean {' or '.join(homes)}?"
    names = [str(each) for each in node if each not in ("hydra", "name")]
    return f"Unknown option {key}{owner}. {nearest_names(leaf, names)}"


def _explained(error: Exception) -> str:
    if isinstance(error, MissingConfigException) and error.missing_cfg_file and error.options:
        group, _, name = error.missing_cfg_file.rpartition("/")
        if group == "hydra/launcher" and name in _EXTRAS:
            return f'This launcher is not installed. Run: pip install "torchrecon[{_EXTRAS[name]}]"'
        return f"Unknown {group} {name!r}. {nearest_names(name, error.options)}"
    text = str(error) or str(error.__cause__)
    if found := re.match(r"Ambiguous value for argument '(.*)'", text):
        return (
            f"{found[1]} has several values. Add --multirun to run each, or write a list as "
            '"NAME=[1,2]".'
        )
    if override := getattr(error, "override", None):
        typed = override.removeprefix("++")
        return f'Cannot understand {typed}. Write NAME=VALUE, and a list as "NAME=[1,2]".'
    return "\n".join(text.strip().splitlines()[:3])
