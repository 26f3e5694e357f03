from itertools import product

import numpy as np
import pytest
import scipy.ndimage
import torch

import torchrecon as tr
from tests.scans import tiny_study
from tests.support import relative_error
from torchrecon.solvers import KEM, MLEM, OSEM


def dense_system(study):
    pixels = study.truth[0].numel()
    basis = torch.eye(pixels, dtype=torch.float64).view(pixels, *study.truth.shape)
    return study.model.project(basis)[:, 0].movedim(0, -1).flatten(0, 1).numpy()


def test_mlem_is_the_textbook_iteration_and_never_raises_the_objective():
    study = tiny_study(frames=1)
    matrix, counts = dense_system(study), study.counts.flatten().numpy()
    x = MLEM().init(study).image.flatten().numpy()
    for _ in range(9):
        x = x * (matrix.T @ (counts / (matrix @ x + study.background.item()))) / matrix.sum(0)
    result = MLEM(9)(study)
    np.testing.assert_allclose(result.image.flatten(), x, atol=1e-9)
    assert (np.diff([record.objective for record in result.history]) < 0).all()


def test_osem_is_about_as_many_times_ahead_as_it_has_subsets():
    study = tiny_study(size=16, counts=[1e6])
    target = MLEM(12)(study).image
    assert (
        relative_error(OSEM(2, 6)(study).image, target)
        < 0.03
        < relative_error(MLEM(6)(study).image, target)
    )


def test_many_subsets_do_not_wipe_out_a_frame_with_few_counts():
    study = tiny_study(size=16, counts=[12.0, 1e5], background=0)
    fitted = study.model.mean(OSEM(4, 24)(study).image)
    assert fitted[0].sum().item() == pytest.approx(study.counts[0].sum().item(), rel=0.25)


def test_the_post_filter_is_in_mm():
    study = tiny_study(size=12, frames=1)
    sigma = 7.0 / 2.35482 / study.pixel_size
    expected = scipy.ndimage.gaussian_filter(OSEM()(study).image[0], sigma, truncate=8)
    np.testing.assert_allclose(OSEM(fwhm=7.0)(study).image[0], expected, rtol=1e-4)


def test_kem_is_mlem_on_the_product_of_system_and_kernel():
    study, solver = tiny_study(frames=1), KEM(7, neighbours=5, radius=2)
    kernel = solver.kernel(study).matrix.toarray()
    np.testing.assert_allclose(kernel.sum(1), 1)
    matrix, counts = dense_system(study) @ kernel, study.counts.flatten().numpy()
    a = solver.init(study).coefficients.flatten().numpy()
    for _ in range(7):
        a = a * (matrix.T @ (counts / (matrix @ a + study.background.item()))) / matrix.sum(0)
    np.testing.assert_allclose(solver(study).image.flatten(), kernel @ a, atol=1e-9)


def test_kem_beats_the_best_filtered_mlem():
    study = tr.simulate("thorax", size=48, frames=8, counts=5e5)
    settings = product((10, 30), (6, 10, 14, 20))
    filtered = min(relative_error(MLEM(*each)(study).image, study.truth) for each in settings)
    assert relative_error(KEM()(study).image, study.truth) < filtered
