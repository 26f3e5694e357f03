import math

import pytest
import torch
from skimage.metrics import normalized_root_mse, peak_signal_noise_ratio, structural_similarity

from tests.support import randn
from torchrecon import InputError, metrics

UNITLESS = [
    metrics.relative_l2_error,
    metrics.relative_rmse,
    metrics.mean_absolute_relative_error,
    metrics.psnr,
    metrics.ssim,
]


def pair(*shape):
    truth = randn(*shape).abs() * 10.0 ** torch.arange(shape[0]).view(-1, *[1] * (len(shape) - 1))
    return truth * (1 + 0.4 * randn(*shape, seed=1)), truth


def peer_ssim(image, truth, peak):
    options = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": float(peak)}
    return structural_similarity(image.numpy(), truth.numpy(), **options)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 1e-5)])
def test_ssim_agrees_with_scikit_image(dtype, tolerance):
    image, truth = pair(3, 24, 31)
    expected = [peer_ssim(x, y, y.max()) for x, y in zip(image, truth, strict=True)]
    scores = metrics.ssim(image.to(dtype), truth, per_frame=True)
    assert scores.dtype == dtype
    assert scores.tolist() == pytest.approx(expected, abs=tolerance)
    assert float(metrics.ssim(image, truth)) == pytest.approx(sum(expected) / 3)


def test_ssim_of_a_volume_averages_its_slices_on_the_frames_range():
    image, truth = pair(2, 16, 16)
    expected = [peer_ssim(x, y, truth.max()) for x, y in zip(image, truth, strict=True)]
    assert float(metrics.ssim(image[None], truth[None])) == pytest.approx(sum(expected) / 2)


@pytest.mark.parametrize("shape", [(1, 1), (2, 5), (8, 40)])
def test_ssim_of_images_smaller_than_the_window(shape):
    image, truth = pair(1, *shape)
    assert float(metrics.ssim(truth, truth)) == pytest.approx(1)
    assert -1 < metrics.ssim(image, truth) < 0.999


def test_errors_agree_with_scikit_image():
    image, truth = pair(3, 12, 13)
    x, y = image.numpy(), truth.numpy()
    decibels = [peak_signal_noise_ratio(y[k], x[k], data_range=y[k].max()) for k in range(3)]
    assert metrics.psnr(x, y, per_frame=True).tolist() == pytest.approx(decibels)
    assert float(metrics.relative_l2_error(x, y)) == pytest.approx(normalized_root_mse(y, x))
    assert float(metrics.relative_rmse(x, y)) == pytest.approx(
        normalized_root_mse(y, x, normalization="mean")
    )


@pytest.mark.parametrize(
    ("metric", "whole", "first_row"),
    [
        (metrics.mean_error, 0.25, -0.5),
        (metrics.mean_absolute_error, 1.25, 1.5),
        (metrics.mean_squared_error, 2.25, 2.5),
        (metrics.mean_absolute_relative_error, 1 / 3, 0.5),
    ],
)
def test_bias_and_variance_by_hand(metric, whole, first_row):
    image, truth = torch.tensor([[3, 2], [2, 5]]), torch.tensor([[2, 4], [0, 5]])
    assert float(metric(image, truth)) == pytest.approx(whole)
    assert float(metric(image, truth, [[1, 1], [0, 0]])) == pytest.approx(first_row)


@pytest.mark.parametrize("metric", UNITLESS)
def test_a_change_of_unit_changes_nothing(metric):
    image, truth = pair(2, 12, 12)
    assert torch.allclose(metric(1e-6 * image, 1e-6 * truth), metric(image, truth))


@pytest.mark.parametrize("metric", UNITLESS)
def test_an_empty_frame_has_no_score_and_spoils_no_gradient(metric):
    image, truth = pair(3, 12, 12)
    image[0] = truth[0] = 0
    scores = metric(image, truth, per_frame=True)
    assert scores.isnan().tolist() == [True, False, False]
    assert torch.allclose(scores[1:], metric(image[1:], truth[1:], per_frame=True))
    score = metric(image.requires_grad_(), truth)
    score.backward()
    assert score.isfinite() and image.grad.isfinite().all() and image.grad.any()


def test_a_perfect_image_has_infinite_psnr():
    truth = pair(1, 4, 4)[1]
    assert metrics.psnr(truth, truth) == math.inf


@pytest.mark.parametrize(
    ("image", "mask", "message"),
    [
        (torch.ones(1, 4, 4), None, "must be the same"),
        (torch.full((2, 4, 4), math.nan), None, "NaN"),
        (torch.ones(2, 4, 4), torch.zeros(4, 4), "selects 0"),
        (torch.ones(2, 4, 4), torch.ones(3, 4), "end of the image's shape"),
        (torch.ones(2, 4, 4), torch.arange(16).view(4, 4), "labels == 2"),
    ],
)
def test_bad_input_is_refused(image, mask, message):
    with pytest.raises(InputError, match=message):
        metrics.relative_l2_error(image, torch.ones(2, 4, 4), mask)
