"""The `torchrecon` command. Nothing heavy is imported until a command runs."""

from torchrecon.cli.entry import main

__all__ = ["main"]
