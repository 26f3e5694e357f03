"""Helpers that tests in several folders share."""

from pathlib import Path

import pytest
import torch

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def shared_data(name):
    """Return the path of an outside data set, or skip the test where it is absent."""
    path = SHARED_DATA / name
    if not path.exists():
        pytest.skip(f"the outside data set {name} is not beside the repository")
    return path


def randn(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def relative_error(value, reference):
    return float(((value - reference).norm() / reference.norm()).detach())
