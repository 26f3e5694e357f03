"""What a GPU runs without Triton: the right numbers, in chunks of bounded memory."""

import pytest
import torch

from tests.catalog import OPERATORS
from tests.devices.ledger import Ledger
from tests.devices.simulated import simulated
from tests.support import randn, relative_error
from torchrecon.kernels import layered_rays, lines, patch_dual, patches, sheets, singular_values
from torchrecon.kernels.patch_max import patch_max
from torchrecon.kernels.singular_values import threshold_planes, to_matrices, to_planes
from torchrecon.operators import ParallelHole
from torchrecon.operators.transforms.patches import patch_index
from torchrecon.regularizers.patch_dct import _exponential


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(lines, "_SAMPLES_AT_ONCE", 40)
    monkeypatch.setattr(sheets, "_SAMPLES_AT_ONCE", 40_000)
    monkeypatch.setattr(sheets, "_KNOTS_AT_ONCE", 20_000)
    monkeypatch.setattr(layered_rays, "_SAMPLES_AT_ONCE", 1)
    monkeypatch.setattr(patches, "_COEFFICIENTS_AT_ONCE", 2**12)
    monkeypatch.setattr(singular_values, "_NUMBERS_AT_ONCE", 500)


def assert_as_on_the_cpu(compute, *inputs):
    with simulated("cuda") as device:
        found = [each.detach().cpu() for each in compute(*(x.to(device) for x in inputs))]
    for ours, exact in zip(found, compute(*inputs), strict=True):
        assert relative_error(ours, exact) < 1e-11


def with_gradients(function, *inputs):
    inputs = [each.detach().requires_grad_() for each in inputs]
    outputs = function(*inputs)
    return *outputs, *torch.autograd.grad(sum(each.sin().sum() for each in outputs), inputs)


def diagonal_camera():
    """At 45 degrees rounding decides whether a ray goes by rows or by columns."""
    angles = torch.arange(8).double() * torch.pi / 4
    return ParallelHole((9, 6, 5), angles, (9, 7), mu_map=0.1 * randn(9, 6, 5).abs())


@pytest.mark.parametrize(
    "build", [*map(OPERATORS.get, ["timed lines", "timed rings", "parallel hole"]), diagonal_camera]
)
def test_a_projector_in_chunks(build, small_chunks):
    projector = build()
    x, y = randn(2, *projector.input_shape), randn(2, *projector.output_shape)
    assert_as_on_the_cpu(lambda x, y: (projector(x), projector.adjoint(y)), x, y)


def test_a_camera_in_float32_takes_the_diagonals_as_the_cpu_does():
    camera, x = diagonal_camera(), randn(9, 6, 5)
    with simulated("mps") as device:
        assert relative_error(camera(x.float().to(device)).cpu(), camera(x)) < 1e-5


def test_the_ratio_of_events_in_chunks(small_chunks):
    projector = OPERATORS["timed lines"]()
    inputs = randn(2, *projector.input_shape).abs(), randn(2, 30).abs()
    assert_as_on_the_cpu(lambda *both: [projector.back_project_ratio(*both, 0.5)], *inputs)


def patch_inputs():
    index = patch_index((18, 16), (8, 6), (2, 2))
    dual, table = randn(2, *index.shape, 16) / 2, randn(18 * 16, 32, seed=1)
    step, limit = 0.1 + randn(len(index), 32, seed=2).abs(), 1 + randn(8, 6, 32, seed=3).abs()
    return dual, table, step, limit, index, randn(8, 8, seed=4) / 3, randn(6, 6, seed=5) / 3


def test_the_patch_kernels_in_chunks(small_chunks):
    def compute(dual, table, step, limit, index, *bases):
        stepped = with_gradients(
            lambda *inputs: patch_dual.dual_step(*inputs, index, bases), dual, table, step, limit
        )
        total = patch_dual.weighted_sum(table, limit, index, bases)
        return *stepped, total, patch_max(table, index.flatten(1))

    assert_as_on_the_cpu(compute, *patch_inputs())


def test_the_patch_step_keeps_nothing_for_its_gradient_but_its_result(small_chunks):
    with simulated("cuda", ledger := Ledger()) as device:
        dual, table, step, limit, index, *bases = (each.to(device) for each in patch_inputs())
        before = ledger.held
        ledger.clear()
        results = patch_dual.dual_step(dual, table.requires_grad_(), step, limit, index, bases)
        assert ledger.held - before == sum(each.nbytes for each in results)
        assert ledger.peak - ledger.held < dual.nbytes / 2


def hard_matrices(rows, cols, dtype):
    """Of every rank, with clustered, graded and dominant singular values; a flat one; and zero."""
    matrices = randn(6, rows, cols, dtype=dtype)
    left, values, right = torch.linalg.svd(matrices, full_matrices=False)
    place = torch.arange(values.shape[1])
    spectra = values, values * (place < 2), 1 + 1e-4 * values, 10 ** (1 - place.expand(6, -1) / 2)
    made = [left * each[:, None] @ right for each in spectra]
    return torch.cat([*made, matrices + 300, 1 + 0 * matrices[:1], 0 * matrices[:1]])


@pytest.mark.parametrize(
    ("rows", "cols", "dtype"),
    [(8, 8, torch.complex128), (9, 10, torch.complex128), (5, 2, torch.float64), (3, 1, None)],
)
def test_thresholding_without_an_svd_matches_one(rows, cols, dtype):
    matrices = hard_matrices(rows, cols, dtype or torch.float64)
    left, values, right = torch.linalg.svd(matrices, full_matrices=False)
    expected = to_planes(left * (values - 0.7).clamp_min(0)[:, None] @ right)
    with simulated("mps", ledger := Ledger()) as device:
        planes = to_planes(matrices).float().to(device)
        ledger.clear()
        found = threshold_planes(planes, 0.7), singular_values.singular_values(planes)
        assert not ledger.uploads + ledger.downloads
        shrunk, spectrum = (each.cpu() for each in found)
    allowed = 2e-6 * values.norm(dim=1)
    assert (to_matrices(shrunk - expected).norm(dim=(1, 2)) <= allowed).all()
    assert ((spectrum.T.sort(descending=True).values - values).norm(dim=1) <= allowed).all()


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_thresholding_works_in_any_unit(unit):
    planes = randn(2, 4, 4, 5, dtype=torch.float32)
    with simulated("mps") as device:
        scaled = threshold_planes((unit * planes).to(device), 2 * unit).cpu() / unit
    assert relative_error(scaled, threshold_planes(planes, 2.0)) < 1e-5


def test_thresholding_and_its_gradients_in_chunks(small_chunks):
    planes = to_planes(hard_matrices(4, 3, torch.complex128))
    levels = 0.1 + randn(planes.shape[-1]).abs()
    assert_as_on_the_cpu(
        lambda *inputs: with_gradients(lambda *both: [threshold_planes(*both)], *inputs),
        planes,
        levels,
    )


def test_the_exponential_of_a_large_turn():
    generator = 2 * randn(8, 8)
    assert_as_on_the_cpu(lambda x: with_gradients(lambda x: [_exponential(x - x.T)], x), generator)
