"""The ring projector, against analytic integrals, its torch version and the line projector."""

import math

import pytest
import torch

from tests.support import randn, relative_error
from torchrecon import InputError
from torchrecon.geometry import RingScanner, SinogramLayout, named_scanner
from torchrecon.geometry.grid import centred_positions
from torchrecon.kernels.sheets import back_project_reference, project_reference
from torchrecon.operators import GaussianBlur, LineProjector, RingProjector

MM_PER_PS = 0.299792458 / 2
SMALL = named_scanner("small")
SQUARISH = SMALL.ring_xy / SMALL.ring_xy.norm(p=4, dim=1, keepdim=True) * 150
UNEVEN = RingScanner("uneven", [-30, -21, -12, 2, 11, 20, 23.3, 40], SQUARISH, SMALL.live)
LONG = RingScanner.cylinder(40, 24, 170.0, 4.0, tof_resolution=300.0)
CASES = {
    "slices on the planes": ((15, 20, 23), (5, 8, 7), {}),
    "two slices a plane": ((15, 20, 23), (5, 8, 7), {"span": 1, "bins": 95}),
    "odd slices": ((7, 21, 18), 7.3, {"span": 2, "mashing": 2, "offset": (9, -14, 11)}),
    "one thick slice": ((1, 9, 11), (40, 15, 15), {"bin_size": 4.0}),
    "uneven rings": ((13, 20, 20), 7, {"scanner": UNEVEN, "span": 3, "bins": 41}),
    "long runs": ((79, 9, 8), (2, 20, 20), {"scanner": LONG, "span": 7}),
    "long and timed": ((50, 40, 37), (3, 4, 4), {"scanner": LONG, "span": 7, "tof_bins": 4}),
    "timed": ((15, 20, 23), (5, 8, 7), {"tof": True}),
}
every_case = pytest.mark.parametrize("case", CASES)


def projector(case):
    shape, voxel, options = CASES[case]
    width = {"tof_bin_width": 150.0} if "tof_bins" in options else {}
    return RingProjector(shape, voxel, **{"scanner": "small"} | options | width).subset([10, 0, 5])


def gaussian_blob(shape, voxel, centre, sigma):
    z, y, x = (centred_positions(n, size) for n, size in zip(shape, voxel, strict=True))
    squares = (z[:, None, None] - centre[2]) ** 2 + (y[:, None] - centre[1]) ** 2
    return torch.exp(-(squares + (x - centre[0]) ** 2) / (2 * sigma**2))


@pytest.mark.parametrize("tof", [False, True])
def test_integrals_through_an_off_centre_gaussian(tof):
    shape, voxel, offset, sigma = (57, 64, 58), (1.7, 1.5, 1.6), (30, -20, 4), 10
    operator = RingProjector(shape, voxel, "small", tof=tof, offset=offset).subset([3, 12, 31])
    first, second = operator.endpoints()
    direction = torch.nn.functional.normalize(second - first, dim=-1)
    to_blob = torch.tensor([33.0, -25.0, 10.0]) - (first + second) / 2
    along = (to_blob * direction).sum(-1)
    expected = torch.exp((along**2 - to_blob.square().sum(-1)) / (2 * sigma**2))
    expected *= math.sqrt(2 * math.pi) * sigma
    if tof:
        edges = torch.tensor([-math.inf, *range(-1050, 1051, 300), math.inf]) * MM_PER_PS
        spread = math.hypot(sigma, 400 * MM_PER_PS / 2.35482)
        expected = expected * torch.special.ndtr((edges.view(-1, 1, 1, 1) - along) / spread).diff(
            dim=0
        )
    assert relative_error(operator(gaussian_blob(shape, voxel, (3, -5, 6), sigma)), expected) < 5e-3


def test_a_point_fixes_each_axis_and_the_sign_of_time():
    image = torch.zeros(15, 41, 41, dtype=torch.float64)
    image[10, 38, 12] = 1  # x = -40, y = 90, z = 15
    direct = RingProjector(image.shape, 5.0, "small", 1, max_ring_difference=0, tof=True)
    sinogram = direct(image)
    assert sinogram.sum((0, 2, 3)).nonzero().flatten().tolist() == [5]
    # View 0 runs from -y to +y, and view 24 from +x to -x.
    for view, across, towards_second in ((0, -40, 90), (24, 90, 40)):
        values = sinogram[:, 5, view] / sinogram[:, 5, view].sum()
        assert values.sum(0).argmax() == (direct.layout.bin_positions - across).abs().argmin()
        time = values.sum(1) @ direct.layout.tof_centres
        assert time * MM_PER_PS == pytest.approx(towards_second, abs=1.5)


@every_case
def test_the_kernel_equals_the_torch_version_and_is_adjoint(case):
    operator = projector(case)
    x, y = randn(2, *operator.input_shape), randn(2, *operator.output_shape, seed=1)
    x[1, :, :3], x[1, :, :, -4:], y[1, ..., ::3] = 0, 0, 0  # these are skipped
    forward, backward, sheets = operator(x), operator.adjoint(y), operator._sheets(x)
    plain = project_reference(x, sheets)
    assert relative_error(forward.view_as(plain), plain) < 1e-12
    assert relative_error(backward, back_project_reference(y.view_as(plain), sheets)) < 1e-12
    assert relative_error((forward * y).sum(), (x * backward).sum()) < 1e-10
    assert relative_error(operator(x.float()), forward) < 1e-4
    assert relative_error(operator.adjoint(y.float()), backward) < 1e-4
    assert relative_error(operator(x.bfloat16()), forward) < 1e-2


@every_case
def test_white_noise_agrees_with_the_line_projector(case):
    operator = projector(case)
    shape, voxel, options = CASES[case]
    first, second = (ends.reshape(-1, 3) for ends in operator.endpoints())
    ends = 2 * first - second, 2 * second - first  # it crosses the whole image
    lines = LineProjector(shape, voxel, *ends, offset=options.get("offset", (0, 0, 0)))
    run = (second - first).abs() / torch.tensor(operator.voxel_size).flip(0)
    flat = run[:, 2] < run[:, :2].amax(1)  # the line projector would step along z
    x = randn(*shape)
    assert relative_error(operator(x).view(-1, len(first)).sum(0)[flat], lines(x)[flat]) < 0.02


@pytest.mark.parametrize("thickness", [3.0, 5.0, 7.3, 11.0])
def test_the_sensitivity_agrees_with_the_line_projectors_in_every_slice(thickness):
    shape, voxel = (round(90 / thickness), 12, 12), (thickness, 12, 12)
    operator = RingProjector(shape, voxel, "small", 1)
    lines = LineProjector(shape, voxel, *(ends.reshape(-1, 3) for ends in operator.endpoints()))
    ours, theirs = (
        each.adjoint(torch.ones(each.output_shape).double()) for each in (operator, lines)
    )
    torch.testing.assert_close(ours, theirs, rtol=0.02, atol=0.002 * float(theirs.max()))


def test_time_bins_sum_to_the_plain_projection():
    shape, voxel, _ = CASES["timed"]
    plain, x = RingProjector(shape, voxel, "small"), randn(*shape)
    for options in ({"tof": True}, {"tof_bins": 2, "tof_bin_width": 50.0}, {"tof_bins": 1}):
        timed = RingProjector(shape, voxel, "small", **options)
        assert relative_error(timed(x).sum(0), plain(x)) < 1e-12


@every_case
def test_what_is_not_negative_stays_so(case):
    operator = projector(case)
    for apply, shape in ((operator, operator.input_shape), (operator.H, operator.output_shape)):
        assert apply((randn(*shape) - 2.5).clamp_min(0).float()).min() >= 0


def test_threads_subsets_and_blur_keep_the_values():
    whole = RingProjector((9, 12, 10), 9.0, layout=SinogramLayout("small"), fwhm=12.0)
    x, y, threads = randn(2, 9, 12, 10), randn(2, *whole.output_shape), torch.get_num_threads()
    expected = whole.without_blur()(GaussianBlur((9, 12, 10), 12.0, 9.0)(x)), whole.adjoint(y)
    torch.set_num_threads(3)
    try:
        torch.testing.assert_close((whole(x), whole.adjoint(y)), expected)
    finally:
        torch.set_num_threads(threads)
    part = whole.subset([40, 7, 9]).subset(torch.tensor([2, 0]))
    torch.testing.assert_close(part(x), expected[0][:, :, [9, 40]])
    assert torch.equal(part.endpoints()[1], whole.endpoints()[1][:, [9, 40]])


def test_bad_arguments_are_named():
    for message, options in {
        "either a layout": {"layout": SinogramLayout("small"), "span": 1},
        "needs time bins": {"tof_resolution": 400.0},
        "needs a tof_resolution": {"tof_bins": 5, "tof_bin_width": 300.0},
    }.items():
        with pytest.raises(InputError, match=message):
            RingProjector((3, 4, 5), 2.0, **options)
    for message, views in {"0 to 2, but one is 3": [3], "at least one view": []}.items():
        with pytest.raises(InputError, match=message):
            projector("timed").subset(views)
