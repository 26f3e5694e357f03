"""Every method gives the image that each release gave, with later options set as it had them."""

import pytest

from tests.release.pinned import assert_same_image, cases_with_images
from tests.release.runs import image_of

# Corrected results: a release's image is today's without these fields.
IGNORED_BY_MISTAKE = {("0.1.0", "spect-fbp"): {"mu_map": None}}


@pytest.mark.parametrize(("release", "case"), cases_with_images())
def test_the_image_of_a_release_is_reproduced(release, case, monkeypatch):
    monkeypatch.chdir(release)
    fields = IGNORED_BY_MISTAKE.get((release.name, case), {})
    assert_same_image(image_of(*case.split("-"), **fields), release, case)
