"""The entry point. A command is `cli/NAME.py` with `run(config)`, and `conf/NAME.yaml`."""

import sys
from collections.abc import Sequence

from torchrecon import __version__
from torchrecon.cli import console
from torchrecon.cli.flags import as_options
from torchrecon.cli.usage import COMMANDS, command_help, overview
from torchrecon.errors import InputError, check_choice


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default that of the process, and return its exit status."""
    command, *rest = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("--help", "-h", "help"):
        console.say(command_help(rest[0], []) if rest and rest[0] in COMMANDS else overview())
        return 0
    if command == "--version":
        console.say(f"torchrecon {__version__}")
        return 0
    try:
        check_choice("command", command, COMMANDS)
        rest = as_options(command, rest)
        if {"--help", "-h"} & set(rest):
            console.say(command_help(command, rest))
            return 0
        from torchrecon.cli.launch import launch

        return launch(command, rest)
    except InputError as error:
        console.error(str(error))
        return 1
    except KeyboardInterrupt as stop:
        console.error(" ".join([str(stop) or "Interrupted.", *getattr(stop, "__notes__", ())]))
        return getattr(stop, "status", 130)
