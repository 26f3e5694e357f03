"""What each release recorded."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest

RELEASES = sorted(file.parent for file in Path(__file__).parent.glob("*/python.json"))


def table(release, name):
    return json.loads((release / f"{name}.json").read_text("utf-8"))


def cases_with_images():
    return [_case(release, name) for release in RELEASES for name in _images(release)]


def cases_with_states():
    files = (file for release in RELEASES for file in sorted(release.glob("states/*.h5")))
    return [_case(file.parents[1], file.stem) for file in files]


def assert_same_image(image, release, case):
    """The runs are in float64 and the record in float32, so this allows for little but rounding."""
    expected = _images(release)[case]
    assert image.shape == expected.shape
    np.testing.assert_allclose(image, expected, rtol=0, atol=1e-5 * abs(expected).max())


@cache
def _images(release):
    with np.load(release / "images.npz") as images:
        return dict(images)


def _case(release, name):
    return pytest.param(release, name, id=f"{release.name}-{name}")
