"""The manual's code runs, its commands suit zsh, its links hold, and its lists are complete."""

import re
from importlib import import_module
from pathlib import Path

import pytest

import torchrecon

ROOT = Path(__file__).resolve().parents[1]
PAGES = {
    path: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PROGRAM = r"(torchrecon|python3?|pip|pytest|make|torchrun|srun|sbatch|curl|jupyter|tensorboard) "


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in PAGES[page]], ids=lambda page: page.name
)
def test_the_python_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "page"}
    for block in re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL):
        exec(compile(block, str(page), "exec"), namespace)


def commands(text):
    """Return the shell commands of a page's blocks, and the options that its prose shows."""
    blocks = [body for kind, body in re.findall(BLOCK, text) if kind in ("", "sh", "bash")]
    lines = "\n".join(blocks).replace("\\\n", " ").splitlines()
    spans = re.findall(r"`([^`]+)`", re.sub(BLOCK, "", text))
    options = [span for span in spans if re.match(r"\+?[\w./]+=\S*$", span)]
    return [each for each in lines + spans if re.match(PROGRAM, each)] + options


def unquoted(command):
    return re.sub(r"""'[^']*'|"[^"]*"|\$\([^)]*\)|\$\{[^}]*\}""", "", command)


def trips_zsh(command):
    """zsh takes brackets, stars and the like for file patterns, and stops if none matches."""
    return bool(re.search(r"[][*?(){}]", unquoted(command)))


@pytest.mark.parametrize(
    ("text", "trips"),
    [
        ("```sh\ntorchrecon fit \\\n    regions=[FC,THA]\n```", True),
        ("```\npython -m experiments.yu only=brain*\n```", True),
        ("Run `pip install .[dev]`.", True),
        ("Give `study.blur=[0.02,1.5]`.", True),
        ("```sh\ntorchrecon fit 'regions=[FC,THA]' \"seed=range(3)\"\n```", False),
        ("```python\npython = x[0] * 2\n```", False),
    ],
)
def test_the_check_for_zsh_finds_what_is_not_quoted(text, trips):
    assert any(map(trips_zsh, commands(text))) == trips


def test_commands_work_in_zsh():
    found = [(page.name, each) for page in PAGES for each in commands(PAGES[page])]
    assert len(found) > 100
    assert not [(name, command) for name, command in found if trips_zsh(command)]
    # At zsh's prompt a comment is not one, so the commands that a newcomer pastes have none.
    first = [command for name, command in found if re.match("README|install|tutorial", name)]
    assert not [command for command in first if "#" in unquoted(command)]


def anchors(page):
    headings = re.findall(r"^#+ (.+)", re.sub(BLOCK, "", PAGES[page]), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def leads_somewhere(page, link):
    file, _, anchor = link.partition("#")
    target = (page.parent / file).resolve() if file else page
    return target.exists() and (not anchor or anchor in anchors(target))


def test_links_lead_somewhere():
    prose = {page: re.sub(BLOCK, "", text) for page, text in PAGES.items()}
    links = [(page, to) for page in PAGES for to in re.findall(r"\]\((?!http)(.+?)\)", prose[page])]
    assert links
    assert not [(page.name, link) for page, link in links if not leads_somewhere(page, link)]


def test_every_page_has_a_row_in_the_index_which_is_the_sites_navigation():
    rows = re.findall(r"^\| \[.+?\]\((.+?)\)", PAGES[ROOT / "docs" / "index.md"], re.MULTILINE)
    assert sorted([*rows, "index.md"]) == sorted(page.name for page in ROOT.glob("docs/*.md"))


def test_every_notebook_is_listed():
    listed = re.findall(r"notebooks/(\w+\.ipynb)", PAGES[ROOT / "docs" / "notebooks.md"])
    assert sorted(listed) == sorted(each.name for each in ROOT.glob("notebooks/*.ipynb"))


def test_the_api_page_lists_exactly_what_is_exported():
    sections = [each.split("\n", 1) for each in PAGES[ROOT / "docs" / "api.md"].split("\n## ")[1:]]
    packages = [
        name for name in torchrecon.__all__ if hasattr(getattr(torchrecon, name), "__path__")
    ]
    assert {name for name, _ in sections} == {"torchrecon", *(f"torchrecon.{n}" for n in packages)}
    for name, table in sections:
        assert set(re.findall(r"`(\w+)`", table)) == set(import_module(name).__all__)
