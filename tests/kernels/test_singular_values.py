import pytest
import torch

from tests.support import randn, relative_error
from torchrecon.kernels.singular_values import singular_values, threshold_planes, to_matrices

SHAPES = [(2, 8, 8, 37), (2, 9, 10, 16), (1, 8, 8, 5), (2, 5, 1, 3), (2, 3, 4, 2, 9)]


def value_and_gradients(planes, level, compiled):
    planes, level = planes.clone().requires_grad_(), level.clone().requires_grad_()
    out = threshold_planes(planes, level, compiled=compiled)
    cotangent = randn(*out.shape, seed=5).to(out)
    return out, *torch.autograd.grad(out, (planes, level), cotangent)


def degenerate_planes():
    """A zero, a flat and a rank-one matrix, a multiple of the identity, and a repeated pair."""
    ramp = torch.arange(4.0, dtype=torch.float64)
    matrices = [0 * ramp.diag(), torch.ones(4, 4), ramp.outer(ramp), 3 * torch.eye(4)]
    matrices.append(torch.tensor([2.0, 2.0, 0.3, 0.3]).diag())
    return torch.stack([each.double() for each in matrices], dim=-1)[None]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 1e-4)])
def test_compiled_threshold_and_its_gradients_match_torch(shape, dtype, tolerance):
    planes, level = randn(*shape), 2 * randn(*shape[3:], seed=1).abs()
    ours = value_and_gradients(planes.to(dtype), level.to(dtype), compiled=True)
    for value, reference in zip(ours, value_and_gradients(planes, level, False), strict=True):
        assert value.dtype == dtype
        assert relative_error(value, reference) < tolerance


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("planes", [randn(2, 3, 4, 3), degenerate_planes()])
def test_backward_matches_finite_differences(planes, compiled):
    level = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda *inputs: threshold_planes(*inputs, compiled=compiled),
        (planes.clone().requires_grad_(), level),
    )


def test_a_diagonal_matrix_is_shrunk_entry_by_entry():
    planes = torch.tensor([5.0, -2.0, 0.5]).diag()[None, :, :, None]
    expected = torch.tensor([4.0, -1.0, 0.0]).diag()
    torch.testing.assert_close(threshold_planes(planes, 1.0)[0, :, :, 0], expected)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_threshold_works_in_any_unit(unit):
    planes = randn(2, 8, 8, 20, dtype=torch.float32)
    scaled = threshold_planes(unit * planes, 2 * unit) / unit
    assert relative_error(scaled, threshold_planes(planes, 2.0)) < 1e-5


def test_a_dominant_singular_value_does_not_swamp_the_others():
    planes = randn(2, 8, 8, 32) + 300
    clipped = planes - threshold_planes(planes.float(), 3.0)
    assert relative_error(clipped, planes - threshold_planes(planes, 3.0, compiled=False)) < 1e-3


@pytest.mark.parametrize("shape", SHAPES)
def test_singular_values_match_torch(shape):
    planes = randn(*shape)
    ours = singular_values(planes).sort(0, descending=True).values.movedim(0, -1)
    torch.testing.assert_close(ours, torch.linalg.svdvals(to_matrices(planes)))
