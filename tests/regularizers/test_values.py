"""Each penalty against its definition, written out plainly."""

import numpy as np
import pytest
import torch

from tests.support import randn
from torchrecon.operators import DCT, Patches, Rotation
from torchrecon.regularizers import (
    Hyperbolic,
    NonlocalLowRank,
    PatchDCT,
    PatchTNN,
    Quadratic,
    TemporalVariation,
    TotalVariation,
    singular_value_threshold,
)
from torchrecon.regularizers.matching import match_blocks

IMAGE = randn(6, 10, 13)


def patches_of(image, patch, rotated):
    copies = [image, Rotation(image.shape[-2:])(image)] if rotated else [image]
    return torch.cat([Patches(each.shape, patch)(each) for each in copies])


def centred(patches, keep_mean):
    return patches - keep_mean * patches.mean((-2, -1), keepdim=True)


def spectrum(tensors):
    return torch.linalg.svdvals(torch.fft.fft(tensors, dim=1, norm="ortho"))


@pytest.mark.parametrize("patch", [(4, 4, 4), (1, 8, 8), (5, 3, 6), (100, 4, 4)])
@pytest.mark.parametrize(("rotated", "keep_mean"), [(True, True), (True, False), (False, False)])
def test_patch_penalties(patch, rotated, keep_mean):
    patches = centred(patches_of(IMAGE, patch, rotated), keep_mean)
    options = {"rotated": rotated, "keep_mean": keep_mean}
    expected = DCT(patches.shape[1:])(patches).abs().sum()
    torch.testing.assert_close(PatchDCT(patch, **options)(IMAGE), expected)
    torch.testing.assert_close(PatchTNN(patch, **options)(IMAGE), spectrum(patches).sum())


@pytest.mark.parametrize(
    "regularizer",
    [
        PatchDCT((2, 4, 4)),
        PatchTNN((4, 4, 4)),
        NonlocalLowRank(),
        TotalVariation(across_slices=False),
    ],
)
def test_a_stack_is_the_sum_of_its_slices(regularizer):
    stack = randn(5, 3, 9, 8)
    torch.testing.assert_close(regularizer(stack), sum(map(regularizer, stack.unbind(1))))


def test_difference_penalties():
    stack = randn(2, 3, 4, 5)
    x = stack.numpy()
    time, *space = (np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in range(4))
    space = np.array(space)
    assert TotalVariation()(stack).item() == pytest.approx(np.linalg.norm(space, axis=0).sum())
    assert TemporalVariation()(stack).item() == pytest.approx(abs(time).sum())
    assert Quadratic()(stack).item() == pytest.approx((space**2).sum() / 2)
    assert Hyperbolic(delta=0.5)(stack).item() == pytest.approx((np.hypot(space, 0.5) - 0.5).sum())


def test_the_nonlocal_penalty_is_a_huber_function_of_tensor_singular_values():
    pixels = match_blocks(IMAGE[2][None, None], 3, 5, 2, 2).pixels
    values = spectrum(IMAGE.flatten(1)[:, pixels].transpose(0, 1))
    expected = torch.where(values > 0.8, values - 0.4, values**2 / 1.6).sum()
    penalty = NonlocalLowRank(3, 5, radius=2, stride=2, threshold=0.8, reference=2, keep_mean=False)
    torch.testing.assert_close(penalty(IMAGE), expected)


def test_regularizers_add_and_scale():
    first, second = TotalVariation(), Quadratic(3.0)
    total = 2 * (first + 0.5 * second) + 0 * first
    torch.testing.assert_close(total(IMAGE), 2 * first(IMAGE) + second(IMAGE))
    assert [term.weight for term in total.terms] == [2.0, 3.0]
    assert first.weight == 1.0


@pytest.mark.parametrize(
    "regularizer", [PatchDCT((2, 4, 4)), PatchTNN((4, 4, 4)), TotalVariation(), NonlocalLowRank()]
)
@pytest.mark.parametrize("level", [0.0, 1.0])
def test_gradients_are_finite_on_a_flat_image(regularizer, level):
    flat = torch.full((4, 8, 8), level, requires_grad=True)
    assert torch.autograd.grad(regularizer(flat), flat)[0].isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_singular_value_threshold_is_the_svd_formula(dtype):
    matrices = randn(2, 5, 3, 4, dtype=dtype)
    left, values, right = torch.linalg.svd(matrices, full_matrices=False)
    expected = left @ (values - 1).clamp_min(0).diag_embed().to(dtype) @ right
    torch.testing.assert_close(singular_value_threshold(matrices, 1.0), expected)
