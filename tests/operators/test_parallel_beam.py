import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import randn, relative_error
from torchrecon import InputError
from torchrecon.geometry.grid import centred_positions
from torchrecon.kernels.joseph import joseph_matrix_reference
from torchrecon.operators import ParallelBeam
from torchrecon.operators.projectors import ray_matrix
from torchrecon.operators.projectors.symmetry import fold_rays


def gaussian_and_its_integrals(projector, x0, y0, sigma, blur=0.0):
    y, x = (centred_positions(size, projector.pixel_size) for size in projector.input_shape)
    image = (-((x - x0) ** 2 + (y[:, None] - y0) ** 2) / (2 * sigma**2)).exp()
    centre = x0 * projector.angles.cos() - y0 * projector.angles.sin()
    seen = math.hypot(sigma, blur)
    profile = (-((projector.bin_positions - centre[:, None]) ** 2) / (2 * seen**2)).exp()
    return image, math.sqrt(2 * math.pi) * sigma**2 / seen * profile


@pytest.mark.parametrize("shape", [(128, 128), (100, 141)])
@pytest.mark.parametrize("angles", [torch.arange(24) * math.pi / 24, 4 * randn(9)])
@pytest.mark.parametrize(
    "bins",
    [{"bins": 91, "bin_size": 1.3}, {"bin_positions": 60 * np.sin(np.linspace(-1, 1.2, 70))}],
)
def test_projections_are_the_line_integrals_of_an_off_centre_gaussian(shape, angles, bins):
    projector = ParallelBeam(shape, angles, pixel_size=0.8, **bins)
    image, integrals = gaussian_and_its_integrals(projector, 14.0, -9.0, 6.0)
    assert relative_error(projector(image), integrals) < 2e-3


def test_resolution_widens_the_profile_as_gaussians_add():
    projector = ParallelBeam((128, 128), [0.3, 2.0], 128, 0.8, fwhm=9.0)
    image, integrals = gaussian_and_its_integrals(projector, 5.0, -9.0, 5.0, blur=9.0 / 2.3548)
    assert relative_error(projector(image), integrals) < 2e-3
    assert relative_error(projector.without_blur()(image), integrals) > 0.1


def test_a_uniform_rectangle_gives_its_sides_in_mm():
    sinogram = ParallelBeam((4, 10), [0, math.pi / 2], 1, 2.5)(torch.ones(4, 10))
    torch.testing.assert_close(sinogram, torch.tensor([[10.0], [25.0]]))


@given(
    shape=st.tuples(st.integers(1, 9), st.integers(1, 9)) | st.just((8, 8)) | st.just((7, 7)),
    steps=st.lists(st.integers(-30, 30), min_size=1, max_size=24),
    bins=st.integers(1, 12),
    shift=st.sampled_from([0.0, 0.3]),
)
def test_the_folded_compiled_matrix_is_the_plain_one(shape, steps, bins, shift):
    angles = torch.tensor(steps, dtype=torch.float64) * math.pi / 12
    offsets = centred_positions(bins, 0.9) + shift
    projector = ParallelBeam(shape, angles, bin_positions=2 * offsets, pixel_size=2.0)
    matrix = joseph_matrix_reference(
        angles.repeat_interleave(bins), offsets.repeat(len(angles)), shape
    )
    x = randn(70, *shape)
    torch.testing.assert_close(
        projector(x).flatten(1), 2 * x.flatten(1) @ matrix.T, rtol=0, atol=1e-10
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_even_square_geometry_stores_about_an_eighth_of_its_rays(dtype):
    angles = (np.arange(288) * np.pi / 288).astype(dtype).astype(float)
    offsets = centred_positions(381, 0.67).numpy().astype(dtype).astype(float)
    assert len(fold_rays(angles, offsets, (256, 256)).angles) < 288 * 381 / 7.5


def test_a_geometry_too_large_to_store_gives_the_same_result(monkeypatch):
    geometry = (12, 12), torch.arange(10) * 0.3, 15
    x, y = randn(3, 12, 12), randn(3, 10, 15)
    stored = ParallelBeam(*geometry)
    expected = stored(x), stored.adjoint(y)
    monkeypatch.setattr(ray_matrix, "_STORED_ENTRIES", 1400)
    traced = ParallelBeam(*geometry)
    torch.testing.assert_close((traced(x), traced.adjoint(y)), expected)
    assert traced._matrix(x)._stored is None


def test_a_subset_gives_those_views_in_that_order():
    projector, x = ParallelBeam((9, 9), torch.arange(12.0).double() * math.pi / 12, 11), randn(9, 9)
    torch.testing.assert_close(projector.subset([7, 1, 4])(x), projector(x)[[7, 1, 4]])


def test_a_detector_that_misses_the_image_sees_nothing():
    projector = ParallelBeam((4, 4), [0.0], bin_positions=[50.0, 51.0])
    assert not projector(torch.ones(4, 4)).any()
    assert not projector.adjoint(torch.ones(1, 2)).any()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"angles": [math.nan]}, "angles"),
        ({"bins": None}, "bins"),
        ({"pixel_size": 0}, "pixel_size"),
        ({"image_shape": (4,)}, "image_shape"),
        ({"bin_positions": [0.0, 1.0]}, "either"),
    ],
)
def test_bad_geometry_is_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        ParallelBeam(**{"image_shape": (4, 4), "angles": [0.0], "bins": 5, **arguments})
