"""The public surface of the torchrecon that is installed, as a flat table of plain values."""

import ast
import inspect
import re
import textwrap
import typing
from contextlib import redirect_stdout, suppress
from enum import Enum
from importlib import import_module
from importlib.resources import files
from io import StringIO

from omegaconf import OmegaConf

import torchrecon
from torchrecon.cli import main

_MADE_BY_PYTHON = {"__init__", "__post_init__", "__repr__", "__eq__", "__hash__", "__new__"}
_MADE_BY_PYTHON |= {"__setattr__", "__delattr__", "__getattr__", "__init_subclass__"}


def exported():
    """Return every public object by its dotted name, and as `name()` the classes returned."""
    found, packages = {}, ["torchrecon", "torchrecon.cli"]
    for package in packages:
        module = import_module(package)
        for name in module.__all__:
            found[f"{package}.{name}"] = value = getattr(module, name)
            packages += [f"{package}.{name}"] * inspect.ismodule(value)
    for name, value in list(found.items()):
        with suppress(NameError):  # an annotation that only a type checker can resolve
            returned = inspect.isfunction(value) and typing.get_type_hints(value).get("return")
            if _is_ours(returned):
                found[f"{name}()"] = returned
    return found


def python_surface():
    """Return an entry for each public name, and for each member of a public class."""
    objects, table, seen = exported(), {}, {}
    for name, value in objects.items():
        if not inspect.isclass(value):
            table[name] = entry(value)
        elif seen.setdefault(value, name) == name:
            table |= {f"{name}.{key}": each for key, each in members(value).items()}
        if inspect.isclass(value) and not name.endswith("()"):
            table[name] = entry(value) | {
                "bases": [key for key, base in objects.items() if _is_base(base, value, key)],
                "abstract": sorted(getattr(value, "__abstractmethods__", ())),
            }
    return table


def entry(value):
    """Describe one function, class or constant."""
    if isinstance(value, Enum):
        return {"value": value.value}
    if isinstance(value, tuple) and all(isinstance(each, str) for each in value):
        return {"choices": list(value)}
    if inspect.isclass(value) and issubclass(value, Enum | Exception):
        return {}
    if inspect.isclass(value) or _is_function(value):
        return {"parameters": parameters(value)}
    return {}


def parameters(function):
    """Return `[name, kind]` for each parameter, and the default's text after them if it has one."""
    return [
        [
            each.name,
            each.kind.name.lower(),
            *[_text(each.default)] * (each.default is not each.empty),
        ]
        for each in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """Describe the methods, properties and attributes that this project gives a class."""
    table = {name: entry(each) for name, each in getattr(cls, "__members__", {}).items()}
    for owner in filter(_is_ours, cls.__mro__):
        for name in {*vars(owner), *vars(owner).get("__annotations__", ()), *_assigned(owner)}:
            value = getattr(cls, name, None)
            special = name.endswith("__") and name not in _MADE_BY_PYTHON
            if not name.startswith("_") or (special and _is_our_function(value)):
                table.setdefault(name, entry(value) if _is_function(value) else {})
    return dict(sorted(table.items()))


def command_surface():
    """Return the default of every option of each command, and of each choice in its groups."""
    table = {}
    for command in re.findall(r"^  (\w+)  +[A-Z]", _printed("--help"), re.MULTILINE):
        table[command] = _options(command)
        listed = re.findall(r"^(\w+)= (.*(?:\n  .*)*)", _printed(command, "--help"), re.MULTILINE)
        for group, choices in listed:
            table[command][f"{group}="] = choices.split()
            for choice in (f"{group}={each}" for each in choices.split()):
                if choice not in table:
                    table[choice] = _choice_options(command, choice)
    return table


def weight_shapes(method):
    """Return the shape of each weight that a checkpoint of the unrolled method holds."""
    kinds = ["weights", "steps", "thresholds", "gains", "transform"]
    network = torchrecon.unroll(torchrecon.solvers.create(method), 3, learn=kinds)
    return {name: list(value.shape) for name, value in network.state_dict().items()}


def _choice_options(command, choice):
    group, name = choice.split("=")
    options = OmegaConf.create(
        (files("torchrecon.conf") / group / f"{name}.yaml").read_text("utf-8")
    )
    if "defaults" in options:  # only then is Hydra needed, which is slow
        return _options(command, choice, "--package", group)
    return _flattened(OmegaConf.to_container(options))


def _options(*arguments):
    return _flattened(
        OmegaConf.to_container(OmegaConf.create(_printed(*arguments, "--cfg", "job")))
    )


def _flattened(node, path=""):
    if not isinstance(node, dict):
        return {path.removesuffix("."): node}
    return {k: v for key in node for k, v in _flattened(node[key], f"{path}{key}.").items()}


def _printed(*arguments):
    with redirect_stdout(StringIO()) as text:
        assert main(arguments) == 0, arguments
    return text.getvalue()


def _assigned(cls):
    """Return the attributes that a class's own code sets on `self`."""
    nodes = ast.walk(ast.parse(textwrap.dedent(inspect.getsource(cls))))
    stores = (n for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store))
    return {node.attr for node in stores if getattr(node.value, "id", None) == "self"}


def _text(default):
    return getattr(default, "__name__", None) or repr(default)


def _is_ours(value):
    return inspect.isclass(value) and value.__module__.startswith(torchrecon.__name__)


def _is_function(value):
    return inspect.isroutine(value) and callable(value)  # a cached property is a "routine" too


def _is_our_function(value):
    return inspect.isfunction(value) and value.__module__.startswith(torchrecon.__name__)


def _is_base(base, cls, name):
    return inspect.isclass(base) and base in cls.__mro__[1:] and not name.endswith("()")
