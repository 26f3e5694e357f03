"""The manual's code runs, its links lead somewhere, and its API page is complete."""

import re
from importlib import import_module
from pathlib import Path

import pytest

import torchrecon

ROOT = Path(__file__).parents[1]
PAGES = {
    path: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in PAGES[page]], ids=lambda page: page.name
)
def test_the_python_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "page"}
    for block in re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL):
        exec(compile(block, str(page), "exec"), namespace)


def test_links_lead_somewhere():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", PAGES[page])
    ]
    assert links
    assert not [(page.name, link) for page, link in links if not (page.parent / link).exists()]


def test_the_api_page_lists_exactly_what_is_exported():
    sections = [each.split("\n", 1) for each in PAGES[ROOT / "docs" / "api.md"].split("\n## ")[1:]]
    packages = [
        name for name in torchrecon.__all__ if hasattr(getattr(torchrecon, name), "__path__")
    ]
    assert {name for name, _ in sections} == {"torchrecon", *(f"torchrecon.{n}" for n in packages)}
    for name, table in sections:
        assert set(re.findall(r"`(\w+)`", table)) == set(import_module(name).__all__)
