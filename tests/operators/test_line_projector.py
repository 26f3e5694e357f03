"""The projector of any lines, against analytic values and its plain torch version."""

import math

import numpy as np
import pytest
import torch

from tests.support import randn, relative_error
from torchrecon import InputError
from torchrecon.geometry.grid import centred_positions
from torchrecon.kernels import line_projection
from torchrecon.kernels import lines as plain
from torchrecon.operators import GaussianBlur, LineProjector
from torchrecon.operators.projectors import lines as module

SHAPE, VOXEL, OFFSET = (9, 37, 22), (2.0, 1.5, 3.0), (1.0, -2.0, 3.0)
MM_PER_PS = 0.149896229
timed_or_not = pytest.mark.parametrize("timed", [False, True], ids=["plain", "timed"])


def awkward_ends(count=600):
    """Lines in all directions that cross the image, end inside it, miss it or have no length."""
    first, second = 20 * randn(2, count, 3)
    second[:10] = first[:10]
    for axis in range(3):
        second[10 + 30 * axis : 70 + 30 * axis, axis] = first[10 + 30 * axis : 70 + 30 * axis, axis]
    second[130:160, :2] = first[130:160, :2]
    return first, second


def awkward(timed, shape=SHAPE, count=600, **options):
    timing = (50 * randn(count, seed=1), 80.0) if timed else ()
    return LineProjector(shape, VOXEL, *awkward_ends(count), *timing, offset=OFFSET, **options)


def use_the_torch_version(monkeypatch):
    for each in (module, line_projection):
        monkeypatch.setattr(each, "can_compile", lambda _: False)


@pytest.fixture(params=["kernel", "torch"])
def either_version(request, monkeypatch):
    if request.param == "torch":
        use_the_torch_version(monkeypatch)


@timed_or_not
def test_integrals_through_an_off_centre_gaussian(timed, either_version):
    shape, voxel, offset = (90, 110, 76), (1.0, 0.8, 1.2), (30.0, -20.0, 10.0)
    centre, width = torch.tensor([35.0, -24.0, 13.0]).double(), 8.0
    z, y, x = (
        centred_positions(shape[k], voxel[k]) + offset[2 - k] - centre[2 - k] for k in range(3)
    )
    image = torch.exp(-(z[:, None, None] ** 2 + y[:, None] ** 2 + x**2) / (2 * width**2))
    direction = torch.cat([torch.eye(3), randn(200, 3)])
    direction /= direction.norm(dim=1, keepdim=True)
    middle, tof = centre + 5 * randn(203, 3, seed=1), 40 * randn(203, seed=2)
    ends = middle - 200 * direction, middle + 200 * direction

    along = ((centre - middle) * direction).sum(1)
    apart = (centre - middle).square().sum(1) - along**2
    expected = math.sqrt(2 * math.pi) * width * torch.exp(-apart / (2 * width**2))
    if timed:
        variance = width**2 + (200 * MM_PER_PS / 2.35482) ** 2
        density = torch.exp(-((along - tof * MM_PER_PS) ** 2) / (2 * variance))
        expected *= density / math.sqrt(2 * math.pi * variance)
    projector = LineProjector(shape, voxel, *ends, *((tof, 200) if timed else ()), offset=offset)
    assert (projector(image) - expected).abs().max() < 0.005 * expected.max()


def test_a_line_inside_a_uniform_image_gives_its_length(either_version):
    first, second = 9 * torch.tanh(randn(2, 200, 3))
    second[:20] = first[:20] + 0.1 * randn(20, 3)
    second[0] = first[0]
    values = LineProjector((12, 21, 8), (2, 1, 3), first, second)(torch.ones(12, 21, 8).double())
    torch.testing.assert_close(values, (second - first).norm(dim=1))


def test_the_image_fades_to_zero_within_a_voxel_of_its_edge_slices(either_version):
    heights = [-4.5, -4.0, -3.5, -2.0, 2.0, 3.0, 4.0, 9.0]
    ends = ([[x, 0.0, z] for z in heights] for x in (-50.0, 50.0))
    values = LineProjector((3, 4, 5), 2.0, *ends)(torch.ones(3, 4, 5).double())
    assert values.tolist() == pytest.approx([0, 0, 2.5, 10, 10, 5, 0, 0])


@pytest.mark.parametrize("axis", range(3))
def test_a_point_fixes_each_axis_and_the_sign_of_time(axis, either_version):
    image = torch.zeros(21, 31, 41).double()
    image[16, 5, 35] = 1
    point, tof = torch.tensor([30.0, -20.0, 12.0]).double(), torch.arange(-300.0, 301.0)
    first, second = point.repeat(2, len(tof), 1)
    first[:, axis], second[:, axis] = -100, 100
    values = LineProjector(image.shape, 2.0, first, second, tof, 100.0)(image)
    later_at_first = ((point - first[0]).norm() - (point - second[0]).norm()) / 0.299792458
    assert tof[values.argmax()] == later_at_first.round()
    assert (values > values.max() / 2).sum() == pytest.approx(100, abs=1)


def test_the_integral_over_time_is_the_plain_projection():
    first, second = (ends[120:200] for ends in awkward_ends())
    image, tof = randn(*SHAPE).abs(), torch.arange(-600.0, 600.0, 2)
    many = (ends.repeat(len(tof), 1) for ends in (first, second))
    values = LineProjector(SHAPE, VOXEL, *many, tof.repeat_interleave(80), 100.0)(image)
    integral = values.view(len(tof), 80).sum(0) * 2 * MM_PER_PS
    expected = LineProjector(SHAPE, VOXEL, first, second)(image)
    torch.testing.assert_close(integral, expected, rtol=2e-4, atol=1e-9)


@timed_or_not
@pytest.mark.parametrize("shape", [SHAPE, (1, 5, 1), (40, 2, 16)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.float64, 1e-12)])
def test_the_kernel_equals_the_torch_version(timed, shape, dtype, tolerance, monkeypatch):
    projector = awkward(timed, shape)
    x, y = randn(2, *shape, dtype=dtype), randn(2, 600, dtype=dtype)
    forward, backward = projector(x), projector.adjoint(y)
    use_the_torch_version(monkeypatch)
    monkeypatch.setattr(plain, "_SAMPLES_AT_ONCE", 5000)
    assert relative_error(forward, projector(x)) < tolerance
    assert relative_error(backward, projector.adjoint(y)) < tolerance


@timed_or_not
def test_the_adjoint_is_exact(timed, either_version):
    projector, x, y = awkward(timed, fwhm=4.0), randn(*SHAPE), randn(600, seed=3)
    assert relative_error(projector(x) @ y, (x * projector.adjoint(y)).sum()) < 1e-10


def test_half_precision_rounds_the_values_and_not_the_geometry():
    projector, x = awkward(True), randn(*SHAPE).half()
    assert relative_error(projector(x).double(), projector(x.double())) < 1e-3


def test_resolution_is_a_blur_of_the_image():
    x, blur = randn(*SHAPE), GaussianBlur(SHAPE, 4.0, VOXEL)
    torch.testing.assert_close(awkward(True, fwhm=4.0)(x), awkward(True)(blur(x)))


def test_threads_change_only_the_rounding_and_repeat_exactly(monkeypatch):
    projector, x, y = awkward(True, count=5000), randn(*SHAPE).abs(), randn(5000)

    def results(threads):
        monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
        return projector(x), projector.adjoint(y), projector.back_project_ratio(x, 0.1)

    torch.testing.assert_close(results(3), results(1), rtol=1e-12, atol=1e-12)
    torch.testing.assert_close(results(3), results(3), rtol=0, atol=0)


@timed_or_not
def test_crystal_pairs_orders_and_subsets_give_the_same_values(timed):
    crystals, x = 20 * randn(40, 3), randn(*SHAPE)
    pairs = np.random.default_rng(0).integers(40, size=(300, 2)).astype(np.uint16)
    tof = (50 * randn(300)).numpy().astype(np.int16)

    def given(rows):
        return pairs[rows], SHAPE, VOXEL, *((tof[rows], np.array(80.0)) if timed else ())

    everything = given(slice(None))
    expected = LineProjector(SHAPE, VOXEL, *crystals.numpy()[pairs.T], *everything[3:])(x)
    projector = LineProjector.between(crystals, *everything)
    assert torch.equal(projector(x), expected)
    assert torch.equal(projector.subset([7, 2, 2, -1])(x), expected[[7, 2, 2, -1]])
    order = LineProjector.best_order(crystals, *everything)
    assert sorted(order.tolist()) == list(range(300)) != order.tolist()
    presorted = LineProjector.between(crystals, *given(order.numpy()), presorted=True)
    assert torch.equal(presorted(x), expected[order])


def test_a_projector_of_pairs_holds_16_bytes_a_line_and_shares_the_crystals():
    crystals, pairs = randn(9, 3), torch.ones(100, 2, dtype=torch.int64)
    projector = LineProjector.between(crystals, pairs, SHAPE, VOXEL, randn(100), 80.0)
    lines = projector._lines
    assert lines.points.data_ptr() == crystals.data_ptr()
    assert lines.pairs.nbytes + lines.tof.nbytes + projector._order.nbytes == 1600


@timed_or_not
@pytest.mark.parametrize("background", [0.3, randn(600), randn(2, 600)], ids=["one", "each", "all"])
def test_the_fused_ratio_equals_its_formula(timed, background, either_version):
    projector, x = awkward(timed, fwhm=3.0), randn(2, *SHAPE)
    expected = projector.adjoint(1 / (projector(x) + background).clamp_min(0.05))
    torch.testing.assert_close(projector.back_project_ratio(x, background, 0.05), expected)


def test_the_ratio_is_differentiable():
    projector = awkward(True, (3, 4, 2))
    x, background = randn(3, 4, 2).abs(), 1 + randn(600).abs()
    ratio = projector.back_project_ratio
    torch.testing.assert_close(
        torch.func.vmap(ratio)(x[None], background[None])[0], ratio(x, background)
    )
    inputs = x.requires_grad_(), background.requires_grad_()
    assert torch.autograd.gradcheck(ratio, inputs, fast_mode=True, check_forward_ad=True)
    assert ratio(x.detach(), background).requires_grad


def test_lines_that_miss_add_exactly_nothing(either_version):
    first = [[-50, 0, 4], [-50, 5, 0], [0, 0, 0], [7, 0, -50], [20, 0, 0], [-50, 0, 0], [1e30] * 3]
    second = [[50, 0, 4], [50, 5, 0], [0, 0, 0], [7, 0, 50], [50, 0, 0], [50, 0, 0], [2e30] * 3]
    projector = LineProjector((3, 4, 5), 2.0, first, second, [0, 0, 0, 0, 0, 300, 0], 50.0)
    image = torch.ones(3, 4, 5).double()
    assert not projector(image).any()
    assert not projector.back_project_ratio(image, 0.0, 1e-300).any()


@timed_or_not
def test_no_lines_at_all(timed, either_version):
    none = LineProjector(SHAPE, VOXEL, [], [], *(([], 80.0) if timed else ()))
    x = randn(2, *SHAPE)
    for projector in (none, awkward(timed).subset([])):
        assert projector(x).shape == (2, 0)
        assert torch.equal(projector.adjoint(projector(x)), torch.zeros_like(x))
        assert torch.equal(projector.back_project_ratio(x, 1.0), torch.zeros_like(x))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid_shape": (4, 4)}, "grid_shape must be 3"),
        ({"grid_shape": (2000, 2000, 2000)}, "too large"),
        ({"voxel_size": (1, 0, 1)}, "voxel_size must be a positive"),
        ({"first": np.zeros((3, 2))}, r"first must be an array of shape \(n, 3\)"),
        ({"first": [[0, 0, 0], [0]]}, "first must be an array"),
        ({"second": np.ones((3, 3))}, "first has 2 points and second 3"),
        ({"second": np.full((2, 3), np.nan)}, "second holds NaN"),
        ({"tof": [0, 0]}, "both tof and tof_resolution"),
        ({"tof_resolution": 400}, "both tof and tof_resolution"),
        ({"tof": [0], "tof_resolution": 400}, "1 times for 2 lines"),
        ({"tof": [0, np.inf], "tof_resolution": 400}, "tof holds NaN or infinity"),
        ({"tof": [0, 0], "tof_resolution": 0}, "tof_resolution must be a positive"),
        ({"tof": [0, 0], "tof_resolution": 0.4}, "Give it in ps"),
        ({"offset": (0, 0)}, "offset must be"),
        ({"fwhm": -1}, "fwhm must be"),
    ],
)
def test_bad_input_is_named(change, message):
    good = {"grid_shape": SHAPE, "voxel_size": 2, "first": randn(2, 3), "second": np.ones((2, 3))}
    with pytest.raises(InputError, match=message):
        LineProjector(**good | change)


@pytest.mark.parametrize("pairs", [[[0, 4]], [[-1, 0]], [[0.5, 1]], [[0, 2**32]]])
def test_pairs_must_be_rows_of_the_table(pairs):
    with pytest.raises(InputError, match="whole numbers from 0 to 3"):
        LineProjector.between(randn(4, 3), pairs, SHAPE, VOXEL)


def test_bad_arguments_of_the_ratio_are_named():
    ratio, x = awkward(False).back_project_ratio, torch.ones(SHAPE)
    with pytest.raises(InputError, match="one a line"):
        ratio(x, torch.ones(599))
    with pytest.raises(InputError, match="too small"):
        ratio(x, 0.0, 1e-60)
    with pytest.raises(InputError, match="shape ends in"):
        ratio(x[0])
