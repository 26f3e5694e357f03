"""Options that go with any method or model, so that one command line can compare them all."""

import re
from collections.abc import Container
from typing import Any

from torchrecon.cli import console

_COMMON = {
    "reconstruct": ("method.iterations", "method.weight"),
    "fit": ("model.t_star", "model.t_end", "model.k2prime", "model.vB"),
}


def spelt_out(override: str) -> list[str]:
    """Return the overrides that one stands for. Hydra would merge a list of models into one."""
    several = re.fullmatch(r"model=(\[[^\[\]]*\])", override)
    return ["model=compare", f"model.names={several[1]}"] if several else [override]


def allowed(command: str, override: str) -> str:
    """Return an override, marked for Hydra to add it if it is common and the group lacks it."""
    return f"++{override}" if override.partition("=")[0] in _COMMON.get(command, ()) else override


def applicable(group: str, options: dict[str, Any], known: Container[str]) -> dict[str, Any]:
    """Return a group's options without the common ones that are not `known`, and say so."""
    common = {key for keys in _COMMON.values() for key in keys}
    idle = [name for name in options if f"{group}.{name}" in common and name not in known]
    for name in idle:
        console.notice(f"{group}.{name} has no effect on {options['name']}, and is ignored.")
    return {name: value for name, value in options.items() if name not in idle}
