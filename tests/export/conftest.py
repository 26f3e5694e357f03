from functools import cache

import pytest

from tests.export.runs import Run


@pytest.fixture(scope="session")
def run_of(tmp_path_factory):
    """Give the run of a case, which is made once. Tests leave its folder as it is."""
    return cache(lambda name: Run.of(name, tmp_path_factory.mktemp("run")))
