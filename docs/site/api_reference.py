"""Write a page of signatures and docstrings for each public package, and link api.md to them."""

import inspect
import re
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

import torchrecon

PACKAGES = [
    torchrecon,
    *filter(inspect.ismodule, (getattr(torchrecon, name) for name in torchrecon.__all__)),
]


def home_of(name: str, package: ModuleType) -> ModuleType:
    """Return the first package that exports this very object, where it is described."""
    target = getattr(package, name)
    return next(each for each in PACKAGES if name in each.__all__ and getattr(each, name) is target)


def entry(name: str, package: ModuleType) -> str:
    target = getattr(package, name)
    if inspect.ismodule(target):
        return ""
    if (home := home_of(name, package)) is not package:
        return f"`{name}` is :py:obj:`{home.__name__}.{name}`.\n\n"
    if inspect.isclass(target):
        return f".. autoclass:: {name}\n   :members:\n   :show-inheritance:\n\n"
    if callable(target):
        return f".. autofunction:: {name}\n\n"
    return f".. py:data:: {name}\n\n   Its names are {', '.join(f'`{k}`' for k in target)}.\n\n"


def write_pages(app: Sphinx) -> None:
    folder = Path(app.srcdir, "api")
    folder.mkdir(exist_ok=True)
    for package in PACKAGES:
        title = package.__name__
        text = f"{title}\n{'=' * len(title)}\n\n.. automodule:: {title}\n\n"
        text += "".join(entry(name, package) for name in sorted(package.__all__, key=str.lower))
        page = folder / f"{title}.rst"
        if not page.exists() or page.read_text("utf-8") != text:
            page.write_text(text, "utf-8")


def list_pages(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "api":
        entries = "".join(f"api/{package.__name__}\n" for package in PACKAGES)
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{entries}```\n"


def link_names(app: Sphinx, tree: nodes.document) -> None:
    """Turn each name in the tables of api.md into a link to its description."""
    if app.env.docname != "api":
        return
    for table in tree.findall(nodes.table):
        package = import_module(table.parent[0].astext())
        for literal in list(table.findall(nodes.literal)):
            name = literal.astext()
            target = f"{home_of(name, package).__name__}.{name}"
            link = pending_xref(refdomain="py", reftype="obj", reftarget=target, refwarn=True)
            link += literal.deepcopy()
            literal.replace_self(link)


def as_restructured_text(*arguments: Any) -> None:
    """Let a docstring be plain text: an indented paragraph is code, and only backticks mark up."""
    lines = arguments[-1]
    paragraphs, in_section = [], False
    for paragraph in "\n".join(lines).split("\n\n"):
        if paragraph.startswith(" ") and not in_section:
            paragraphs.append(f"::\n\n{paragraph}")
            continue
        in_section = bool(re.match(r" |\w.*:\n ", paragraph))
        paragraph = re.sub(r"^((?:Args|Attributes)\b.+:)\n ", r"\1\n\nArgs:\n ", paragraph)
        paragraphs.append(re.sub(r"`([^`]+)`(\w)?|[*|]|_\b", escaped, paragraph))
    lines[:] = "\n\n".join(paragraphs).split("\n")


def escaped(match: re.Match[str]) -> str:
    if match[1] is None:
        return f"\\{match[0]}"
    return f"``{match[1]}``" + (f"\\ {match[2]}" if match[2] else "")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("source-read", list_pages)
    app.connect("doctree-read", link_names)
    app.connect("autodoc-process-docstring", as_restructured_text, priority=100)
