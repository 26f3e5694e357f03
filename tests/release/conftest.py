import shutil

import pytest


@pytest.fixture
def inside(release, tmp_path, monkeypatch):
    """Work in a copy of the release's folder, with an empty `out` in it."""
    shutil.copytree(release, tmp_path, dirs_exist_ok=True)
    (tmp_path / "out").mkdir()
    monkeypatch.chdir(tmp_path)
    return tmp_path
