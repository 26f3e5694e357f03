"""Take `--out run` for `out=run`, since that is how most programs are told."""

import re
from collections.abc import Sequence

from torchrecon.cli.usage import config_files
from torchrecon.errors import InputError

_OF_HYDRA = (
    *("help", "hydra-help", "version", "cfg", "resolve", "package", "run", "multirun", "info"),
    *("shell-completion", "config-path", "config-name", "config-dir", "experimental-rerun"),
)
_FLAG = re.compile(r"--([A-Za-z][\w./-]*)(=.*)?", re.DOTALL)
_ANOTHER_OPTION = re.compile(r"--|-[A-Za-z]|[+~]*[\w.]+=")
_OF_A_SWITCH = re.compile(r"(?i)true|false|yes|no|auto|\d+")


def as_options(command: str, arguments: Sequence[str]) -> list[str]:
    """Return the arguments with each flag that is not Hydra's own as `NAME=VALUE`."""
    pending, options = list(arguments), []
    while pending:
        argument = pending.pop(0)
        found = _FLAG.fullmatch("--out" if argument == "-o" else argument)
        # Hydra's flags may be cut short.
        if found is None or any(each.startswith(found[1]) for each in _OF_HYDRA):
            options.append(argument)
        else:
            name = found[1].replace("-", "_")
            options.append(name + (found[2] or f"={_value(command, name, pending)}"))
    return options


def _value(command: str, name: str, pending: list[str]) -> str:
    """Take an option's value from the arguments after it. A switch needs none."""
    switches = re.findall(r"^(\w+): (?:true|false)\b", "".join(config_files(command)[0]), re.M)
    if name in switches:
        return pending.pop(0) if pending and _OF_A_SWITCH.fullmatch(pending[0]) else "true"
    if not pending or _ANOTHER_OPTION.match(pending[0]):
        raise InputError(
            f"Unknown flag --{name}. Options are written as NAME=VALUE, as in {name}=VALUE."
        )
    return pending.pop(0)
