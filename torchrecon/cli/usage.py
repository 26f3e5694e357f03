"""The help texts. A command's options are its configuration files, comments and all."""

import re
from collections.abc import Sequence
from importlib.resources import files
from textwrap import fill, indent

COMMANDS = {
    "reconstruct": (
        "Reconstruct a scan, or a simulated phantom",
        "[scan=FILE] [method=NAME] [method.weight=NUMBER|auto] [checkpoint=FILE] [out=DIR]",
    ),
    "simulate": ("Simulate a scan of a phantom", "[phantom=NAME] [seed=N] [out=DIR]"),
    "fit": (
        "Fit a kinetic model to an image series or to region curves",
        "image=FILE|tacs=FILE blood=FILE model=NAME [out=DIR]",
    ),
    "train": ("Train an unrolled solver", "[method=NAME] [scan=FILE] [out=DIR]"),
    "convert": ("Store a scan in a file that opens at once", "FILE [out=FILE.h5|DIR]"),
    "info": ("Print what is read from a file, and what is assumed", "FILE [OPTION=VALUE ...]"),
}
_FLAGS = """\
  --cfg job     print the settings, and do not run
  --multirun    run once for each combination, such as method=dct,tnn seed=1,2
  --hydra-help  Hydra's other flags"""
_DEFAULTS_LIST = re.compile(r"^defaults:.*\n(?:[ -].*\n)*", re.MULTILINE)


def overview() -> str:
    """Return the text of `torchrecon --help`."""
    listed = "\n".join(f"  {name:<13}{summary}" for name, (summary, _) in COMMANDS.items())
    return (
        "Reconstruct dynamic PET and SPECT scans.\n\n"
        f"usage: torchrecon COMMAND [OPTION=VALUE ...]\n\n{listed}\n\n"
        "Try:\n  torchrecon reconstruct\n  torchrecon reconstruct scan=scan.npz method=osem out=run"
        "\n  torchrecon reconstruct method=tnn --help"
    )


def command_help(command: str, arguments: Sequence[str]) -> str:
    """Return a command's help, with the options of the groups that `arguments` choose."""
    summary, usage = COMMANDS[command]
    chosen = {key: value for key, _, value in (each.partition("=") for each in arguments)}
    parts = [f"{summary}.\n\nusage: torchrecon {command} {usage}"]
    texts, groups = config_files(command)
    bodies = filter(None, map(_body, texts))
    parts.append("Options, with their defaults:\n\n" + "\n\n".join(bodies))
    for group, default in groups.items():
        if names := choices(group):
            followed = default.removeprefix("${").removesuffix("}")  # as in scanner: ${phantom}
            name = chosen.get(group) or chosen.get(followed) or groups.get(followed) or default
            parts.append(fill(f"{group}= {' '.join(names)}", 100, subsequent_indent="  "))
            if name in names and (body := _body(config_text(f"{group}/{name}"))):
                parts.append(f"With {group}={name}, as {group}.OPTION=VALUE:\n{body}")
    return "\n\n".join([*parts, f"Flags:\n{_FLAGS}"])


def config_files(command: str) -> tuple[list[str], dict[str, str]]:
    """Return the text of a command's file and of those that it includes, and its default groups."""
    groups: dict[str, str] = {}
    texts, pending = [], [command]
    for name in pending:
        texts.append(config_text(name))
        listed = "".join(_DEFAULTS_LIST.findall(texts[-1]))
        pending += re.findall(r"- ([a-z]\w*) *(?:#.*)?$", listed, re.MULTILINE)
        groups |= dict(re.findall(r"- (?:optional )?(\w+): (\S+)", listed))
    return texts, groups


def choices(group: str) -> list[str]:
    """Return the names in a configuration group, such as the methods."""
    folder = files("torchrecon.conf") / group
    names = [each.name for each in folder.iterdir()] if folder.is_dir() else []
    return sorted(name.removesuffix(".yaml") for name in names if name.endswith(".yaml"))


def config_text(name: str) -> str:
    """Return a packaged configuration file, or nothing if there is none of that name."""
    file = files("torchrecon.conf") / f"{name}.yaml"
    return file.read_text(encoding="utf-8") if file.is_file() else ""


def _body(text: str) -> str:
    text = re.sub(r"^(# @package.*|name: .*)\n", "", text, flags=re.MULTILINE)
    return indent(_DEFAULTS_LIST.sub("", text).strip(), "  ")
