"""The wheel holds every package of the source tree."""

import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_every_package_is_listed_for_the_wheel():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    folders = (file.parent.relative_to(ROOT) for file in ROOT.glob("torchrecon/**/__init__.py"))
    found = {".".join(folder.parts) for folder in folders}
    assert set(project["tool"]["setuptools"]["packages"]) == found | {"torchrecon.conf"}
