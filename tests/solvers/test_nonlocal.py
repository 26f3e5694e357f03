"""Nonlocal low rank through slices, with an anatomy, and matched again."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
import torch

from tests.catalog import SCANS
from tests.scans import tiny_study
from tests.solvers.dense import DenseScan
from tests.support import randn, relative_error
from torchrecon import InputError
from torchrecon.regularizers import NonlocalLowRank, patch_groups
from torchrecon.solvers import FPPG, create

SEARCH = {"patch": 2, "neighbours": 3, "radius": 1, "stride": 2, "slices": 2}


def groups_by_brute_force(features):
    """Yield the `(8 voxels, 3 neighbours)` of each exemplar in a grid of 3 x 4 x 4."""
    voxel = np.arange(48).reshape(3, 4, 4)
    patches = {
        (k, i, j): voxel[k : k + 2, i : i + 2, j : j + 2].ravel() for k, i, j in np.ndindex(2, 3, 3)
    }
    for corner in product([0, 1], [0, 2], [0, 2]):
        near = np.array([p for at, p in patches.items() if abs(np.subtract(at, corner)).max() <= 1])
        distances = ((features[near] - features[patches[corner]]) ** 2).sum((1, 2))
        yield near[distances.argsort()[:3]].T


def minimiser(scan, features):
    scale, penalty = scan.scale[0], 0
    threshold, gain = 0.1 * scale * scan.level[0], 0.5 * (8**0.5 + 3**0.5) / 3
    for voxels in groups_by_brute_force(features):
        matrix, near = scale * scan.x[0][voxels], cp.Variable((8, 3))
        centred = matrix - cp.sum(matrix) / 24
        penalty += cp.normNuc(near) + cp.sum_squares(near - centred) / (2 * threshold)
    return scan.minimiser(gain * penalty)


@pytest.mark.parametrize("match_on", ["the composite", "the anatomy too", "the current image"])
def test_it_reaches_the_minimiser_across_slices(match_on):
    study = tiny_study(frames=1, size=4, slices=3)
    scan, options = DenseScan(study), SEARCH | {"tv": 0}
    features = scan.composite[0][:, None]
    if match_on == "the anatomy too":
        study = study.replace(anatomy=randn(3, 4, 4))
        both = np.stack([features[:, 0], study.anatomy.flatten().numpy()])
        features = both.T / np.diag(np.cov(both, aweights=scan.composite[0])) ** 0.5
    if match_on == "the current image":
        features = create("nonlocal", iterations=5, **options)(study).image.view(48, 1).numpy()
        options["rematch"] = 5
    image = create("nonlocal", iterations=2000, tolerance=1e-6, **options)(study).image
    assert relative_error(image, minimiser(scan, features)) < 1e-3
    assert (
        relative_error(image, create("nonlocal", tv=0, **SEARCH | {"slices": 1})(study).image)
        > 0.01
    )


@pytest.mark.parametrize("frames", [1, 4])
def test_blocks_and_slabs_add_up_to_the_whole(frames, monkeypatch):
    penalty, image = NonlocalLowRank(slices=2, radius=2), randn(frames, 7, 6, 8).requires_grad_()
    value = penalty(image)
    (gradient,) = torch.autograd.grad(value, image)
    monkeypatch.setattr(patch_groups, "_BLOCK", 1000)
    monkeypatch.setattr(patch_groups, "_SLAB", 2)
    torch.testing.assert_close(penalty(image.detach()), value.detach())
    torch.testing.assert_close(penalty.majorizer(image.detach())[0], gradient)


@pytest.mark.parametrize(("thickness", "slices"), [(1.0, 6), (2.0, 3), (3.0, 2), (20.0, 1)])
def test_a_patch_of_a_volume_is_as_deep_as_wide_and_one_of_a_stack_is_flat(thickness, slices):
    study = tiny_study(frames=1, slices=7).replace(slice_thickness=thickness)
    assert NonlocalLowRank().adapted(study.model).slices is None
    study.model.is_volume = True
    assert NonlocalLowRank().adapted(study.model).slices == slices


@pytest.mark.parametrize("kind", ["events", "3D sinogram", "parallel hole"])
def test_3d_pet_and_spect_get_deep_patches(kind):
    assert NonlocalLowRank().adapted(SCANS[kind][0]().model).slices > 1


def test_air_is_left_out_and_the_body_is_not():
    study = tiny_study(frames=1, size=24, slices=3)
    body = torch.zeros(3, 24, 24, dtype=torch.bool)
    body[:, 2:7, 3:9] = True
    study.model.is_volume, study.model.mu_map = True, body
    study.model.constant("body", lambda: body)
    solvers = (create("nonlocal", radius=2, skip_air=on) for on in (True, False))
    skipped, whole = (each.penalty(study).majorizer(study.truth)[1] for each in solvers)
    assert skipped[:, body].all() and not skipped[..., 12:, :].any() and whole.all()


def test_a_run_that_matches_again_resumes_on_either_side_of_that():
    study, solver = tiny_study(size=10), create("nonlocal", rematch=3, iterations=6)
    whole = solver(study)
    assert relative_error(whole.image, create("nonlocal", iterations=6)(study).image) > 1e-3
    for stop in (2, 3, 4):
        saved, fresh = solver.replace(iterations=stop)(study).state.flatten(), study.replace()
        resumed = solver(fresh, state=solver.init(fresh).restore(saved))
        assert torch.equal(resumed.image, whole.image)


def test_a_solver_that_cannot_match_again_says_so():
    with pytest.raises(InputError, match="Use SplitBregman"):
        FPPG(NonlocalLowRank(rematch=3))


def test_a_run_does_not_converge_before_it_has_matched_again():
    study, options = tiny_study(), {"tolerance": 0.1, "radius": 2}
    assert create("nonlocal", **options)(study).state.iteration == 20
    assert create("nonlocal", rematch=25, **options)(study).state.iteration == 40


def test_a_patch_deeper_than_the_scan_shrinks_to_it():
    deep, flat = (create("nonlocal", iterations=2, slices=n)(tiny_study()).image for n in (3, 1))
    torch.testing.assert_close(deep, flat)
