import ast
import re
import shlex
from pathlib import Path

import pytest
from omegaconf import OmegaConf

import torchrecon as tr
from torchrecon.cli import main
from torchrecon.cli.first_steps import EXAMPLES, MAIN_OPTIONS
from torchrecon.cli.flags import as_options
from torchrecon.cli.usage import COMMANDS, command_help, overview
from torchrecon.solvers.methods import REGISTRY

# zsh refuses a word with brackets that matches no file.
BARE_LIST = re.compile(r"""(?<![\w.="'`])[\w.]+=\[""")


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("--out run --method=osem", "out=run method=osem"),
        ("-o run --max-memory-gb 2 --tof_sign -1", "out=run max_memory_gb=2 tof_sign=-1"),
        ("--overwrite scan.h5 --uncertainty 20", "overwrite=true scan.h5 uncertainty=20"),
        ("--resume --multi --cfg job", "resume=true --multi --cfg job"),
    ],
)
def test_flags_stand_for_options(typed, meant):
    assert as_options("reconstruct", typed.split()) == meant.split()


def test_a_run_with_flags_and_slips_in_them(folder, capsys):
    assert main(["reconstruct", "scan.npz", "--method", "fbp", "--out", "a b"]) == 0
    assert (folder / "a b/result.h5").is_file()
    assert main(["reconstruct", "--out", "method=osem"]) == 1
    assert "out=VALUE" in capsys.readouterr().err
    assert main(["reconstruct", "--iterations", "3"]) == 1
    assert "Did you mean method.iterations" in capsys.readouterr().err


def test_help_begins_with_the_main_options_and_describes_each_method():
    lines = [" ".join(line.split()) for line in command_help("reconstruct", []).splitlines()]
    assert {"scan", "method", "out"} <= {line.partition("=")[0] for line in lines[:12]}
    assert {f"{name} {each.description}" for name, each in REGISTRY.items()} <= set(lines[:60])
    assert re.search(r"method=osem method\.fwhm=[1-9]", overview())


@pytest.mark.parametrize("command", EXAMPLES)
def test_the_examples_and_main_options_are_understood(command, capsys):
    for example in EXAMPLES[command].values():
        words = [each.partition(",")[0] for each in shlex.split(example) if "=" in each]
        assert main([command, *words, "--cfg", "job"]) == 0
        config = OmegaConf.create(capsys.readouterr().out)
    for option in MAIN_OPTIONS[command]:
        name = option.partition("=")[0].removesuffix(".NAME")
        assert OmegaConf.select(config, name, default="missing") != "missing"


def test_lists_in_help_and_messages_are_quoted_for_zsh():
    texts = [command_help(command, []) for command in COMMANDS]
    for file in Path(tr.__file__).parent.rglob("*.py"):
        if "=[" in (source := file.read_text("utf-8")):
            nodes = list(ast.walk(ast.parse(source)))
            docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
            literals = (each for each in nodes if isinstance(each, ast.Constant))
            texts += [str(each.value) for each in literals if each not in docstrings]
    assert BARE_LIST.search("give study.blur=[1,2]")
    assert not [text for text in texts if BARE_LIST.search(text)]
