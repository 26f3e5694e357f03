"""Default settings on two scans that this project did not make."""

import pytest

import torchrecon as tr
from tests.support import shared_data

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("method", "most_error", "least_ssim"),
    [
        ("dct", 0.165, 0.72),
        ("tnn", 0.201, 0.64),
        ("poisson_tv", 0.201, 0.64),
        ("st_tv", 0.201, 0.64),
        ("nonlocal", 0.165, 0.64),
    ],
)
def test_a_brain_from_another_simulator_beats_the_best_filtered_mlem(
    method, most_error, least_ssim
):
    """That MLEM has an error of 0.201 and an SSIM of 0.64."""
    study = tr.load(shared_data("dynamic-brain/scan.npz"))
    image = tr.solvers.create(method)(study.replace(truth=None, labels=None)).image
    assert tr.metrics.relative_l2_error(image, study.truth) < most_error
    assert tr.metrics.ssim(image, study.truth) > least_ssim


@pytest.mark.parametrize("method", ["dct", "tnn"])
def test_a_measured_head_has_its_size_and_place(method):
    study = tr.load(shared_data("mmr-head/scan.npz"))
    image = tr.solvers.create(method)(study).image
    total = image.sum(0)
    head = (total > 0.35 * total.quantile(0.995)).nonzero().float()
    extent = study.pixel_size * (head.quantile(0.99, dim=0) - head.quantile(0.01, dim=0) + 1)
    assert head.mean(0).tolist() == pytest.approx([68, 64], abs=1)
    assert extent.tolist() == pytest.approx([180, 130], abs=10)
    frames = image.sum((1, 2))
    assert (frames / frames.mean() - 1).abs().max() < 0.03
