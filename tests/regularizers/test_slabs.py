"""Patches that span slices."""

import pytest
import torch

from tests.catalog import SCANS
from tests.scans import tiny_study
from tests.support import randn, relative_error
from torchrecon.operators import DCT, Patches, Rotation
from torchrecon.regularizers import NonlocalLowRank, PatchDCT, PatchTNN, patch_base
from torchrecon.regularizers.pooling import emphasis

VOLUME = randn(3, 7, 9, 10)
each_kind = pytest.mark.parametrize("kind", [PatchDCT, PatchTNN])


def patches_of(volume, depth, rotated):
    """Return `(patches, frames, slices, rows, cols)` less their means. Odd slabs are turned."""
    slabs = Patches(volume.shape[1:2], (depth,))(volume.movedim(1, -1)).permute(3, 0, 4, 1, 2)
    turn = Rotation(volume.shape[-2:])
    copies = [turn(slab) if rotated and k % 2 else slab for k, slab in enumerate(slabs)]
    copies += [turn(slabs[0])] * (rotated and len(slabs) == 1)
    patches = torch.cat([Patches(each.shape, (2, depth, 4, 4))(each) for each in copies])
    return patches - patches.mean((2, 3, 4), keepdim=True)


@pytest.mark.parametrize(("depth", "rotated"), [(4, True), (3, False), (9, True)])
def test_the_penalties_are_their_definitions(depth, rotated):
    patches, options = patches_of(VOLUME, depth, rotated), {"slices": depth, "rotated": rotated}
    expected = DCT(patches.shape[1:])(patches).abs().sum()
    torch.testing.assert_close(PatchDCT((2, 4, 4), **options)(VOLUME), expected)
    planes = DCT(patches.shape[2:3])(patches.movedim(2, -1)).movedim(-1, 2)
    expected = torch.linalg.svdvals(torch.fft.fft(planes, dim=1, norm="ortho")).sum()
    torch.testing.assert_close(PatchTNN((2, 4, 4), **options)(VOLUME), expected)


@each_kind
@pytest.mark.parametrize("grad", [True, False])
def test_the_dual_step_is_that_of_the_operator_and_the_norm(kind, grad):
    regularizer = kind((2, 4, 4), slices=4)
    operator, norm = regularizer.operator(VOLUME), regularizer.norm(VOLUME)
    dual = norm.project(operator(VOLUME.flip(1)))
    size = regularizer.dual_step_size(0.01 * torch.ones_like(VOLUME), local=False)
    expected = norm.project(dual + size.mean() * operator(VOLUME))
    with torch.set_grad_enabled(grad):
        new, back = regularizer.dual_step(dual, VOLUME, size)
    torch.testing.assert_close((new, back), (expected, operator.adjoint(expected)))


@each_kind
def test_patches_in_air_are_left_out_and_nothing_changes(kind):
    volume, body = randn(2, 12, 20, 20), torch.zeros(12, 20, 20, dtype=torch.bool)
    body[1:4, 3:9, 11:15] = True
    whole = kind((2, 4, 4), slices=4)
    within = whole.within(body)
    torch.testing.assert_close(within(volume * body), whole(volume * body))
    assert within.zero_dual(volume).numel() < whole.zero_dual(volume).numel() / 8


@pytest.mark.parametrize(
    "regularizer",
    [PatchDCT((2, 4, 4), slices=4), PatchTNN((2, 4, 4), slices=4), PatchDCT((2, 4, 4))],
)
def test_only_an_overwriting_step_changes_its_dual(regularizer):
    volume = randn(3, 18, 6, 6)
    size = regularizer.dual_step_size(torch.ones_like(volume), local=True)
    dual = regularizer.zero_dual(volume)
    expected = regularizer.dual_step(dual, volume, size)
    with torch.no_grad():
        torch.testing.assert_close(regularizer.dual_step(dual, volume, size), expected)
        assert not dual.any()
        _, back = regularizer.overwriting(volume).dual_step(dual, volume, size)
    torch.testing.assert_close((dual, back), expected)


@each_kind
def test_a_large_dual_is_kept_in_half_precision(kind, monkeypatch):
    monkeypatch.setattr(patch_base, "_MOST_IN_FULL", 100)
    regularizer, volume = kind((2, 4, 4), slices=4), VOLUME.float()
    size = regularizer.dual_step_size(0.1 * torch.ones_like(volume), local=True)
    half, full = regularizer.compact_zero_dual(volume), regularizer.zero_dual(volume)
    with torch.no_grad():
        for _ in range(3):
            (half, back), (full, expected) = (
                regularizer.dual_step(each, volume, size) for each in (half, full)
            )
    assert (half.dtype, back.dtype) == (torch.float16, torch.float32)
    assert relative_error(back, expected) < 1e-3


@pytest.mark.parametrize(("thickness", "slices"), [(8.0, 8), (4.0, 16), (20.0, 4), (100.0, 1)])
def test_a_patch_of_a_volume_is_as_deep_as_it_is_wide(thickness, slices):
    study = SCANS["events"][0]().replace(slice_thickness=thickness, mu_map=None, truth=None)
    assert PatchDCT().adapted(study.model).slices == slices
    assert PatchDCT(slices=2).adapted(study.model).slices == 2


def test_the_slices_of_a_2d_scan_stay_apart():
    stack = tiny_study(slices=3)
    regularizer = PatchDCT((2, 4, 4)).adapted(stack.model)
    apart = sum(map(regularizer, stack.truth.unbind(1)))
    torch.testing.assert_close(regularizer(stack.truth), apart)


@pytest.mark.parametrize("kind", [PatchDCT, PatchTNN, NonlocalLowRank])
def test_pooling_halves_the_constant_part_and_evens_out_the_noise(kind):
    model = SCANS["events"][0]().to(torch.float64).model
    pooled, plain = (kind(pooled=on).adapted(model) for on in (True, False))
    composite, scale = model.composite_image(), model.penalty_scale()
    extremes = torch.argmax, torch.argmin
    hot, cold = (emphasis(model).flatten()[pick(composite[0])] for pick in extremes)
    assert hot < 1 < cold
    still = scale * randn(*composite.shape[1:])
    torch.testing.assert_close(pooled(still), plain(emphasis(model) * still / 2))


@each_kind
def test_a_pooled_penalty_has_its_adjoint_and_its_bound(kind):
    model = SCANS["events"][0]().to(torch.float64).model
    regularizer, image = kind().adapted(model), randn(*model.sensitivity.shape)
    operator = regularizer.operator(image)
    dual = randn(*operator.output_shape, seed=1)
    torch.testing.assert_close(operator(image) @ dual, (image * operator.adjoint(dual)).sum())
    assert (
        operator(image).square().sum() < regularizer.squared_norm_bound(image) * image.norm() ** 2
    )


def test_the_slope_of_pooled_groups_is_that_of_their_value():
    model = SCANS["events"][0]().to(torch.float64).model
    regularizer, (image, way) = NonlocalLowRank().adapted(model), randn(2, *model.sensitivity.shape)
    rise = (regularizer(image + 1e-6 * way) - regularizer(image - 1e-6 * way)) / 2e-6
    assert float((regularizer.majorizer(image)[0] * way).sum()) == pytest.approx(
        float(rise), rel=1e-4
    )
