import pytest
import torch

from tests.support import randn, relative_error
from torchrecon.kernels.patch_dual import dual_step, dual_step_reference, weighted_sum
from torchrecon.kernels.patch_max import patch_max, patch_max_reference
from torchrecon.operators.transforms.patches import patch_index

INDEX = patch_index((9, 7), (4, 3), (2, 1))


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-5)])
def test_fused_dual_step_and_its_gradients_match_torch(dtype, tolerance):
    dual, table = randn(2, *INDEX.shape, 16) / 2, randn(63, 32, seed=1)
    step, limit = 0.1 + randn(len(INDEX), 32, seed=2).abs(), 1 + randn(4, 3, 32, seed=3).abs()
    inputs = [each.to(dtype).requires_grad_() for each in (dual, table, step, limit)]
    bases = randn(4, 4, seed=4).to(dtype) / 2, randn(3, 3, seed=5).to(dtype) / 2
    cotangents = randn(*dual.shape, seed=6).to(dtype), randn(63, 32, seed=7).to(dtype)

    def evaluate(function):
        outputs = function(*inputs, INDEX, bases)
        return *outputs, *torch.autograd.grad(outputs, inputs, cotangents)

    for ours, reference in zip(evaluate(dual_step), evaluate(dual_step_reference), strict=True):
        assert relative_error(ours, reference) < tolerance


def test_fused_weighted_sum_matches_torch():
    table, rest = randn(63, 32), (randn(4, 3, 32, seed=1).abs(), INDEX, (randn(4, 4), randn(3, 3)))
    torch.testing.assert_close(
        weighted_sum(table, *rest), weighted_sum(table.requires_grad_(), *rest)
    )


@pytest.mark.parametrize("channels", [1, 16, 21])
def test_patch_max_and_its_gradient_match_torch(channels):
    table = randn(63, channels).requires_grad_()
    ours, reference = (f(table, INDEX.flatten(1)) for f in (patch_max, patch_max_reference))
    assert torch.equal(ours, reference)
    assert torch.equal(*(torch.autograd.grad(each.sum(), table)[0] for each in (ours, reference)))
