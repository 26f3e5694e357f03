"""The SPECT cameras, against analytic values and a peer."""

import math
import warnings

import pytest
import torch

from tests.support import randn, relative_error
from torchrecon import InputError, Study
from torchrecon.geometry.grid import centred_positions
from torchrecon.operators import ParallelBeam
from torchrecon.operators.projectors.parallel_hole import ParallelHole
from torchrecon.operators.projectors.pinhole import Pinhole

ANGLES = [0.0, 0.7, 1.9, 2.5, math.pi, 4.0, 5.2, 0.7 + math.tau]
SHAPE = 3, 7, 10


def parallel(mu_map=None):
    radius = [14.0, 20, 16, 25, 30, 12, 18, 20]
    return ParallelHole(
        SHAPE, ANGLES, (4, 9), 2.0, (1.5, 2.5), radius=radius, blur=(0.05, 1), mu_map=mu_map
    )


def pinhole(mu_map=None):
    geometry = {"radius": 50, "distance": [20.0, 22] * 4, "diameter": 1}
    return Pinhole(SHAPE, ANGLES, (6, 11), 2.0, 2.5, blur=(0, 1), mu_map=mu_map, **geometry)


def attenuation():
    return 0.02 * randn(*SHAPE, seed=5).abs()


def point(shape, index):
    volume = torch.zeros(shape, dtype=torch.float64)
    volume[index] = 1
    return volume


def moments(profile, spacing):
    """Return the centre and the standard deviation of a profile, in mm."""
    position, share = centred_positions(len(profile), spacing), profile / profile.sum()
    centre = share @ position
    return float(centre), float((share @ (position - centre) ** 2).sqrt())


def cylinder(size, spacing, radius):
    position = centred_positions(size, spacing)
    return ((radius - position[:, None].hypot(position)) / spacing + 0.5).clamp(0, 1)


both = pytest.mark.parametrize("make", [parallel, pinhole])


@both
@pytest.mark.parametrize("batch", [1, 7])
def test_adjoint_is_exact(make, batch):
    camera = make(attenuation())
    x, y = randn(batch, *SHAPE), randn(batch, *camera.output_shape, seed=1)
    assert relative_error((camera(x) * y).sum(), (x * camera.adjoint(y)).sum()) < 1e-10
    torch.testing.assert_close(camera(x)[-1], camera(x[-1]))
    torch.testing.assert_close(camera(x.float()), camera(x).float())


@both
def test_plain_torch_path_gives_the_same_values(make):
    fast, plain = make(attenuation()), make(attenuation().requires_grad_())
    x, y = randn(2, *SHAPE), randn(2, *fast.output_shape, seed=1)
    assert relative_error(fast(x), plain(x)) < 1e-12
    assert relative_error(fast.adjoint(y), plain.adjoint(y)) < 1e-12


@both
def test_gradients_reach_the_image_and_the_attenuation_map(make):
    x, mu_map = randn(*SHAPE).requires_grad_(), attenuation().requires_grad_()
    camera = make(attenuation())
    assert torch.autograd.gradgradcheck(lambda x: camera(x) ** 2, (x,), fast_mode=True)
    assert torch.autograd.gradcheck(
        lambda x, mu: make(mu).adjoint(make(mu)(x)), (x, mu_map), fast_mode=True
    )


@both
def test_subset_is_those_views(make):
    camera, x, views = make(attenuation()), randn(*SHAPE), [7, 2, 1, 2]
    torch.testing.assert_close(camera.subset(views)(x), camera(x)[views])
    torch.testing.assert_close(camera.subset(views).subset([1])(x), camera(x)[[2]])


@both
def test_a_repeated_pose_is_projected_once(make):
    assert len(make().poses) == len(ANGLES) - 1


def test_result_is_on_the_device_of_the_input():
    camera = parallel()
    assert camera.adjoint(camera(torch.empty(SHAPE, device="meta"))).is_meta


def test_bare_parallel_holes_give_the_line_integrals_of_pet():
    x = randn(*SHAPE)
    lines = ParallelBeam(SHAPE[1:], ANGLES, 13, 2.0)(x).transpose(0, 1)
    assert relative_error(ParallelHole(SHAPE, ANGLES, (3, 13), 2.0, 2.0)(x), lines) < 1e-6


def test_attenuation_is_that_of_the_path_to_the_camera():
    # The point is 30 mm towards row 0 and 20 mm towards the last column, in 80 mm of water.
    angles = torch.arange(4) * math.pi / 2
    camera = ParallelHole(
        (1, 85, 85), angles, (1, 85), 2.0, 2.0, mu_map=0.015 * cylinder(85, 2, 80)
    )
    totals = camera(point((1, 85, 85), (0, 27, 52))).sum((1, 2))
    along_y, along_x = math.sqrt(80**2 - 20**2), math.sqrt(80**2 - 30**2)
    paths = torch.tensor([along_y - 30, along_x + 20, along_y + 30, along_x - 20]).double()
    torch.testing.assert_close(totals, 2 * (-0.015 * paths).exp(), rtol=2e-3, atol=0)


def test_blur_follows_each_views_distance():
    shape = 31, 61, 61
    camera = ParallelHole(
        shape, [0, math.pi, 0], (31, 61), 2.0, 2.0, radius=[100, 100, 200], blur=(0.02, 1.5)
    )
    for view, distance in zip(camera(point(shape, (15, 10, 33))), (60, 140, 160), strict=True):
        assert float(view.sum()) == pytest.approx(2, rel=1e-4)
        for profile in (view.sum(0), view.sum(1)):
            assert moments(profile, 2.0)[1] == pytest.approx(0.02 * distance + 1.5, rel=0.01)


def test_a_finer_grid_gives_the_same_projections():
    views = []
    for factor in (1, 2):
        z, y = (centred_positions(size * factor, 4 / factor) for size in (10, 24))
        blob = (-(z[:, None, None] ** 2 + (y[:, None] - 9) ** 2 + (y + 5) ** 2) / 200).exp()
        physics = {
            "radius": 120,
            "blur": (0.02, 1.5),
            "mu_map": 0.015 * cylinder(len(y), 4 / factor, 44),
        }
        views.append(ParallelHole(blob.shape, ANGLES, (10, 24), 4 / factor, 4.0, **physics)(blob))
    assert relative_error(*views) < 0.015


@pytest.mark.parametrize(("angle", "t", "depth"), [(0, 4, -6), (math.pi / 2, 6, 4)])
def test_pinhole_images_a_point_as_optics_says(angle, t, depth):
    shape, z, h = (41, 61, 61), 3, 30 + depth
    geometry = {"radius": 120, "distance": 30, "diameter": 2}
    source = point(shape, (26, 18, 38))
    view = Pinhole(shape, [angle], (80, 90), 0.5, 1.0, **geometry)(source)[0]
    zoom, path = 90 / h, math.hypot(h, t, z)
    assert float(view.sum()) == pytest.approx(0.5**3 * 2**2 * (h / path) ** 3 / (16 * h**2), 1e-4)
    sigma = math.sqrt((2 * (1 + zoom) / 4) ** 2 + ((0.5 * zoom) ** 2 + 1) / 12)
    assert moments(view.sum(0), 1.0) == pytest.approx((-zoom * t, sigma), rel=1e-3)
    assert moments(view.sum(1), 1.0) == pytest.approx((-zoom * z, sigma), rel=1e-3)

    water = 0.03 * cylinder(61, 0.5, 14)
    dimmed = Pinhole(shape, [angle], (80, 90), 0.5, 1.0, mu_map=water, **geometry)(source)[0]
    share = torch.linspace(0, 1, 10_000)
    inside = ((1 - share) * t).hypot(depth - share * h) < 14
    expected = math.exp(-0.03 * path * inside.float().mean())
    assert float(dimmed.sum() / view.sum()) == pytest.approx(expected, rel=5e-3)


def test_projections_agree_with_pytomography():
    with warnings.catch_warnings():  # it warns on import, and then silences all warnings
        warnings.simplefilter("ignore")
        pytest.importorskip("pytomography")
        from experiments.speed.spect_peer import system_matrix, to_peer

        z, y = centred_positions(16, 4.0)[:, None, None], centred_positions(48, 4.0)
        blobs = (-(z**2 + (y[:, None] - 30) ** 2 + (y + 15) ** 2) / 400).exp()
        blobs += 2 * (-((z - 8) ** 2 + (y[:, None] + 20) ** 2 + (y - 35) ** 2) / 250).exp()
        study = Study(
            modality="spect",
            counts=torch.zeros(7, 16, 48),
            angles=ANGLES[:7],
            bin_size=4.0,
            radius=[150, 160, 200, 180, 150, 220, 170],
            blur=(0.0163, 1.466),
            mu_map=0.015 * cylinder(48, 4.0, 80).roll(2, 0),
        )
        theirs = 4.0 * system_matrix(study).forward(to_peer(blobs.float())).mT
    assert relative_error(study.projector(blobs.float()), theirs) < 0.03


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blur": (0.02, 1)}, "needs the radius"),
        ({"blur": (1,), "radius": 9}, "two numbers"),
        ({"blur": (0, 1), "radius": [9, 9]}, "one for each of 8 views"),
        ({"mu_map": torch.zeros(2, 2)}, "mu_map has shape"),
        ({"voxel_size": (1, 2, 3)}, "square"),
    ],
)
def test_bad_geometry_is_named(options, message):
    with pytest.raises(InputError, match=message):
        ParallelHole(SHAPE, ANGLES, (3, 9), **options)
