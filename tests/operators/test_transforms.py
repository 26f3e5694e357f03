import math

import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import torch
from numpy.lib.stride_tricks import sliding_window_view

from tests.support import randn
from torchrecon import InputError
from torchrecon.operators import DCT, GaussianBlur, Gradient, Patches, Rotation
from torchrecon.operators.transforms.blur import gaussian_filter


def test_dct_is_scipys():
    x = randn(2, 3, 4, 5)
    np.testing.assert_allclose(DCT((3, 4, 5))(x), scipy.fft.dctn(x, axes=(1, 2, 3), norm="ortho"))


def test_patches_are_the_windows_of_the_mirrored_image():
    x = randn(6, 12, 16)
    padded = np.pad(x, [(2, 2), (4, 4), (4, 4)], mode="symmetric")
    windows = sliding_window_view(padded, (4, 8, 8))[::2, ::4, ::4].reshape(-1, 4, 8, 8)
    np.testing.assert_array_equal(Patches(x.shape, (4, 8, 8))(x), windows)


def test_a_stride_that_skips_voxels_is_refused():
    with pytest.raises(InputError, match="leave voxels out"):
        Patches((9, 9), (2, 2), (3, 3))


def test_a_quarter_turn_is_exact():
    x = randn(4, 7)
    torch.testing.assert_close(Rotation((4, 7), math.pi / 2)(x), x.rot90())


def test_rotation_is_scipys_and_keeps_the_corners():
    x = torch.zeros(24, 24, dtype=torch.float64)
    x[:4, :4], x[10:14, 18:] = 1, 2
    turned = Rotation((24, 24))(x)
    np.testing.assert_allclose(
        turned, scipy.ndimage.rotate(x, 45, order=1, mode="grid-constant"), atol=1e-12
    )
    assert turned.sum().item() == pytest.approx(x.sum().item(), rel=0.03)


def test_gradient_is_the_forward_difference():
    x = randn(4, 5)
    expected = [np.diff(x, axis=0, append=x[-1:]) / 2, np.diff(x, axis=1, append=x[:, -1:])]
    np.testing.assert_allclose(Gradient((4, 5), (2.0, 1.0))(x), expected)


@pytest.mark.parametrize("shape", [(2, 64, 90, 93), (2, 3, 90_000)], ids=str)
def test_a_large_volume_is_blurred_as_scipy_does(shape):
    x, spacing = randn(*shape), (1.5, 2.0, 3.0)
    sigma = 6 / np.array(spacing) / math.sqrt(8 * math.log(2))
    expected = scipy.ndimage.gaussian_filter(x, sigma, truncate=8, axes=(-3, -2, -1))
    np.testing.assert_allclose(gaussian_filter(x, 6.0, spacing), expected, atol=1e-6)


def test_blur_is_scipys():
    x = randn(5, 20)
    sigma = np.array([6 / 3, 6 / 1.5]) / math.sqrt(8 * math.log(2))
    expected = scipy.ndimage.gaussian_filter(x, sigma, mode="reflect", truncate=8)
    np.testing.assert_allclose(GaussianBlur((5, 20), 6.0, (3.0, 1.5))(x), expected, atol=1e-6)
