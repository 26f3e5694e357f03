"""FPPG with subsets, in air, and a few frames at a time."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.fft import dctn

from tests.photons import list_mode, within
from tests.scans import tiny_study
from tests.solvers.dense import DenseScan
from tests.support import relative_error
from torchrecon import Study
from torchrecon.kernels import framewise
from torchrecon.physics.models.body import find_body
from torchrecon.solvers import create
from torchrecon.solvers.penalised import subset_gradients


@pytest.mark.parametrize("subsets", [1, 3, 6])
@pytest.mark.slow
def test_patches_over_slices_reach_the_minimiser_with_any_subsets(subsets):
    study = tiny_study(frames=1, size=4, slices=3, counts=[3000.0])
    scan = DenseScan(study)
    units = np.pad(np.eye(48).reshape(48, 3, 4, 4), [(0, 0)] + [(1, 1)] * 3, mode="symmetric")
    patches = np.lib.stride_tricks.sliding_window_view(units, (2, 2, 2), axis=(1, 2, 3))
    details = dctn(patches, axes=(4, 5, 6), norm="ortho").reshape(48, -1, 8)[..., 1:]
    usual_cover = np.median(patches.sum((1, 2, 3, 4, 5, 6)).reshape(3, 4, 4)[0])
    weight = 1.7 / usual_cover * scan.scale[0]
    expected = scan.minimiser(weight * cp.norm1(scan.x @ details.reshape(48, -1)))
    options = {"patch": (2, 2), "slices": 2, "rotated": False, "subsets": subsets}
    image = create("dct", **options, iterations=3000 // subsets, tolerance=1e-7)(study).image
    assert relative_error(image, expected) < 1e-3
    assert relative_error(create("mlem", iterations=200)(study).image, expected) > 0.03


@pytest.mark.parametrize("name", ["dct", "rdp"])
@pytest.mark.parametrize("counts", [300.0, 3e5])
def test_subsets_need_fewer_passes_at_any_count_level(name, counts):
    study = tiny_study(size=16, counts=[counts, 2 * counts], background=0.02)

    def image(passes, subsets):
        return create(name, iterations=passes, subsets=subsets, tolerance=0)(study).image

    minimiser = image(300, 1)
    assert relative_error(image(12, 4), minimiser) < relative_error(image(12, 1), minimiser)
    assert relative_error(image(50, 4), minimiser) < 0.01


def test_a_large_series_gets_the_same_image_in_pieces_and_half_precision(monkeypatch):
    study, solver = tiny_study(size=10, slices=2).to(torch.float32), create("dct", iterations=8)
    expected = solver(study).image
    monkeypatch.setattr(framewise, "_VOXELS_AT_ONCE", 400)
    torch.testing.assert_close(solver(study).image, expected)
    monkeypatch.setattr(subset_gradients, "_MOST_IN_FULL", 100)
    result = solver(study)
    assert result.state.remembered[0].dtype == torch.float16
    assert relative_error(result.image, expected) < 1e-3


def test_a_large_volume_is_stepped_within_its_box_and_keeps_its_state(monkeypatch):
    scan = list_mode(40.0, randoms=5000) | {"frame_duration": [4, 6]}
    study, solver = Study(**scan), create("dct", iterations=1)
    body = torch.zeros(study.grid_shape, dtype=torch.bool)
    body[1:8, 3:16, 5:18] = True
    monkeypatch.setattr(type(solver), "support", lambda *_: body)
    state = solver(study).state
    expected, dual = solver.step(state, study), state.duals.values[0].clone()
    monkeypatch.setattr(framewise, "_VOXELS_AT_ONCE", 400)
    with torch.no_grad():
        stepped = solver.step(state, study)
    torch.testing.assert_close((stepped.image, stepped.lead), (expected.image, expected.lead))
    assert dual.any() and torch.equal(state.duals.values[0], dual)


@pytest.mark.parametrize("name", ["nonlocal", "st_tv", "poisson_tv"])
def test_a_split_method_gives_the_same_state_a_frame_at_a_time(name, monkeypatch):
    study = Study(**list_mode(40.0, randoms=5000) | {"frame_duration": [4, 6]})
    solver, body = create(name, iterations=3), torch.zeros(study.grid_shape, dtype=torch.bool)
    body[1:8, 3:16, 5:18] = True
    if name != "poisson_tv":
        monkeypatch.setattr(type(solver), "support", lambda *_: body)
    expected = solver(study).state
    monkeypatch.setattr(framewise, "_VOXELS_AT_ONCE", 400)
    torch.testing.assert_close(solver(study).state.flatten(), expected.flatten())


def test_the_body_is_what_attenuates_or_is_active_with_a_margin():
    mu_map, activity = torch.zeros(2, 9, 40, 40)
    mu_map[:, 5:15, 5:25], mu_map[:, 5:15, 15:25] = 0.0096, 0.002  # tissue beside a cold lung
    activity[:, 5:15, 5:15] = activity[:, 30:34, 30:34] = 1  # and an arm that the map lacks
    body = find_body(mu_map, activity, (4.0, 4.0, 4.0))
    assert body[:, 4:16, 5:25].all() and body[:, 29:35, 30:34].all()
    assert not body[:, 20:25].any() and not body[:, 25:, :20].any()
    assert find_body(0 * mu_map, activity, (4.0, 4.0, 4.0)) is None


@pytest.mark.parametrize("name", ["dct", "nonlocal"])
def test_air_is_held_at_zero_only_where_a_map_shows_it(name):
    study = Study(**list_mode(150.0, randoms=30_000))
    skipped, whole = (create(name, iterations=6, skip_air=on)(study).image for on in (True, False))
    air = ~study.model.body
    assert air.any() and not skipped[:, air].any() and whole[:, air].any()
    inside = torch.from_numpy(within(40, 30) > 0)
    assert abs(skipped[:, inside].mean() / whole[:, inside].mean() - 1) < 0.01
    assert study.replace(mu_map=None).model.body is None


def cubes_of_unit_images():
    """Return `(48 voxels, cubes, 2, 2, 2)` less their means, and how many hold a usual voxel."""
    units = np.pad(np.eye(48).reshape(48, 3, 4, 4), [(0, 0)] + [(1, 1)] * 3, mode="symmetric")
    cubes = np.lib.stride_tricks.sliding_window_view(units, (2, 2, 2), axis=(1, 2, 3))
    cubes = cubes.reshape(48, -1, 2, 2, 2)
    return cubes - cubes.mean((2, 3, 4), keepdims=True), np.median(cubes.sum((1, 2, 3, 4))[:16])


def test_tnn_over_slices_reaches_the_minimiser():
    study = tiny_study(frames=1, size=4, slices=3, counts=[3000.0])
    scan, (cubes, cover) = DenseScan(study), cubes_of_unit_images()
    planes = dctn(cubes, axes=2, norm="ortho").reshape(48, -1, 4)
    a, b, c, d = (scan.x @ planes[..., k] for k in range(4))
    # The sum of the singular values of a 2 x 2 matrix is the larger of these two lengths.
    lengths = (cp.norm(cp.vstack([a + sign * d, b - sign * c]), axis=0) for sign in (1, -1))
    weight = 0.9 * 2 * 2**0.5 / cover * scan.scale[0]
    expected = scan.minimiser(weight * cp.sum(cp.maximum(*lengths)))
    options = {"patch": (2, 2), "slices": 2, "rotated": False, "subsets": 3}
    image = create("tnn", **options, iterations=80, tolerance=0)(study).image
    assert relative_error(image, expected) < 1e-3
    assert relative_error(create("mlem", iterations=200)(study).image, expected) > 0.03


@pytest.mark.slow
def test_a_pooled_dynamic_volume_reaches_the_minimiser():
    study = tiny_study(frames=2, size=4, slices=3, counts=[1000.0, 6000.0])
    study.model.is_volume = True
    scan, (cubes, cover) = DenseScan(study), cubes_of_unit_images()
    total = scan.smoothed(scan.composite.sum(0))
    emphasis = ((total / np.average(total, weights=total) + 0.1) / 1.1) ** -0.5
    details = emphasis[:, None] * dctn(cubes, axes=(2, 3, 4), norm="ortho").reshape(48, -1)
    first, second = scan.scale / np.linalg.norm(scan.scale)
    constant_and_change = np.array([[first / 2, second / 2], [second, -first]]) * scan.scale
    expected = scan.minimiser(1.7 / cover * cp.sum(cp.abs(constant_and_change @ scan.x @ details)))
    solver = create("dct", patch=(2, 2, 2), slices=2, rotated=False, iterations=100, tolerance=0)
    assert relative_error(solver(study).image, expected) < 1e-3
    assert relative_error(create("mlem", iterations=200)(study).image, expected) > 0.03
