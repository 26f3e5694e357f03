"""The help texts. A command's options are its configuration files, comments and all."""

import re
from collections.abc import Mapping, Sequence
from importlib.resources import files
from textwrap import fill, indent

from torchrecon.cli.first_steps import EXAMPLES, FIRST_METHODS, MAIN_OPTIONS, QUICK_LOOK

COMMANDS = {
    "reconstruct": (
        "Reconstruct a scan, or a simulated phantom",
        "[scan=FILE] [method=NAME] [method.weight=NUMBER|auto] [checkpoint=FILE] [out=DIR]",
    ),
    "simulate": ("Simulate a scan of a phantom", "[phantom=NAME] [seed=N] [out=DIR]"),
    "fit": (
        "Fit kinetic models to an image series, to region curves or to a whole data set",
        "image=FILE|tacs=FILE|bids=DIR blood=FILE|reference=REGION model=NAME [out=DIR]",
    ),
    "train": ("Train an unrolled solver", "[method=NAME] [scan=FILE] [out=DIR]"),
    "convert": ("Store a scan in a file that opens at once", "FILE [out=FILE.h5|DIR]"),
    "info": ("Print what is read from a file, and what is assumed", "FILE [OPTION=VALUE ...]"),
    "doctor": ("Check and time the kernels on the CPU and on each GPU", "[device=NAME]"),
}
_FLAGS = """\
  --cfg job     print the settings, and do not run
  --multirun    run once for each combination, such as method=dct,tnn seed=1,2
  --hydra-help  Hydra's other flags"""
_LISTS = """\
--NAME VALUE works as NAME=VALUE does.
Put an option with a list in quotes, as in "NAME=[1,2]": zsh takes bare brackets for a pattern."""
_DESCRIBED = ("method", "model")
_DEFAULTS_LIST = re.compile(r"^defaults:.*\n(?:[ -].*\n)*", re.MULTILINE)


def overview() -> str:
    """Return the text of `torchrecon --help`."""
    listed = "\n".join(f"  {name:<13}{summary}" for name, (summary, _) in COMMANDS.items())
    return (
        "Reconstruct dynamic PET and SPECT scans.\n\n"
        f"usage: torchrecon COMMAND [OPTION=VALUE ...]\n\n{listed}\n\n"
        f"Try:\n  torchrecon reconstruct\n  {QUICK_LOOK}\n  torchrecon reconstruct --help"
    )


def command_help(command: str, arguments: Sequence[str]) -> str:
    """Return a command's help, with the options of the groups that `arguments` choose."""
    summary, usage = COMMANDS[command]
    chosen = {key: value for key, _, value in (each.partition("=") for each in arguments)}
    parts = [f"{summary}.\n\nusage: torchrecon {command} {usage}", *_first_steps(command)]
    texts, groups = config_files(command)
    later = []
    for group, default in groups.items():
        if names := choices(group):
            followed = default.removeprefix("${").removesuffix("}")  # as in scanner: ${phantom}
            name = chosen.get(group) or chosen.get(followed) or groups.get(followed) or default
            later.append(fill(f"{group}= {' '.join(names)}", 100, subsequent_indent="  "))
            parts += [_described(group, names)] if group in _DESCRIBED else []
            if name in names and (body := _body(config_text(f"{group}/{name}"))):
                place = parts if group in _DESCRIBED else later
                place.append(f"With {group}={name}, as {group}.OPTION=VALUE:\n{body}")
    bodies = "\n\n".join(filter(None, map(_body, texts)))
    options = f"All options, with their defaults. {_LISTS}\n\n{bodies}"
    return "\n\n".join([*parts, options, *later, f"Flags:\n{_FLAGS}"])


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


def _first_steps(command: str) -> list[str]:
    if command not in MAIN_OPTIONS:
        return []
    examples = "\n".join(f"  {what}:\n    {line}" for what, line in EXAMPLES[command].items())
    return [f"The main options:\n{_columns(MAIN_OPTIONS[command])}", f"Examples:\n{examples}"]


def _described(group: str, names: list[str]) -> str:
    """Return a group's choices, each with the comment on the first line of its file."""
    ordered = dict.fromkeys([*(name for name in FIRST_METHODS if name in names), *names])
    firsts = {name: config_text(f"{group}/{name}").partition("\n")[0] for name in ordered}
    described = {name: line.partition("# ")[2] for name, line in firsts.items()}
    return f"The {group}s, as {group}=NAME:\n{_columns(described)}"


def _columns(rows: Mapping[str, str]) -> str:
    width = max(map(len, rows)) + 2
    return "\n".join(f"  {name:<{width}}{text}" for name, text in rows.items())


def _body(text: str) -> str:
    text = re.sub(r"^(# @package.*|name: .*)\n", "", text, flags=re.MULTILINE)
    return indent(_DEFAULTS_LIST.sub("", text).strip(), "  ")
