import logging

import pytest

from tests.io.scans import save_npz


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder, but for scan.npz."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.getLogger(), "handlers", [])  # a sweep sets its own
    save_npz(tmp_path / "scan.npz")
    return tmp_path
