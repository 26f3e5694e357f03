"""The SPECT fields of a study, and the static solvers on it."""

import math

import pytest
import torch

from tests.support import relative_error, shared_data
from torchrecon import InputError, Study, load, solvers
from torchrecon.geometry.grid import centred_positions
from torchrecon.io.interfile.image import read_interfile_image
from torchrecon.simulation import add_noise

PINHOLE = {"radius": 60, "pinhole_distance": 20, "pinhole_diameter": 2}
DYNAMIC = {"view_start": [0, 0, 2, 2, 6, 6], "view_duration": [2, 2, 4, 4, 1, 1]}


def spect(**fields):
    return Study(**{"modality": "spect", "counts": torch.ones(6, 4, 20), "bin_size": 2.0, **fields})


@pytest.mark.parametrize("fields", [{}, PINHOLE, DYNAMIC, {"view_duration": 5, "row_size": 3}])
def test_checking_twice_changes_nothing(fields):
    once = spect(**fields)
    for name, value in Study(**once.fields()).fields().items():
        before = getattr(once, name)
        assert torch.equal(value, before) if torch.is_tensor(value) else value == before, name


def test_each_row_has_its_slice():
    study = spect(row_size=3.0)
    assert (study.grid_shape, study.voxel_size) == ((4, 20, 20), (3.0, 2.0, 2.0))


def test_counts_with_other_rows_get_a_camera_of_their_own():
    study = spect()
    assert study.replace(counts=2 * study.counts).projector is study.projector
    assert study.replace(counts=study.counts[:, :, 1:3]).projector.output_shape == (6, 2, 20)


def test_pinhole_grid_covers_what_every_view_sees():
    study = spect(**PINHOLE)
    assert study.voxel_size == (1.0, 1.0, 1.0)
    assert study.grid_shape == (4, *[math.ceil(40 * math.sin(math.atan(0.5)))] * 2)
    given = spect(**PINHOLE, pixel_size=0.5, mu_map=torch.zeros(9, 12, 12))
    assert (given.grid_shape, given.slice_thickness) == ((9, 12, 12), 0.5)


def test_heads_that_start_together_share_a_frame():
    study = spect(**DYNAMIC)
    assert study.frame_start.tolist() == [0, 2, 6]
    assert study.frame_duration.tolist() == [2, 4, 1]
    assert study.model.gain[0, :, 0, 0].tolist() == DYNAMIC["view_duration"]
    assert spect(view_start=[0, 0, 3, 3, 6, 6]).view_duration.tolist() == [3] * 6


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"blur": (0.02, 1)}, "needs radius"),
        ({"blur": (1.466, 0.0163), "radius": 100}, r"\(slope, intercept\)"),
        ({"pinhole_distance": 20, "radius": 60}, "needs pinhole_diameter"),
        ({**PINHOLE, "radius": 15}, "radius must exceed pinhole_distance"),
        ({"radius": [100, 100]}, "one for each view"),
        ({"view_start": [0, 1]}, "one for each view"),
        ({"frame_duration": [1, 2]}, "needs view_start"),
        ({"resolution": 4}, "give blur"),
        ({"bin_size": None, "bin_positions": torch.arange(20)}, "centred"),
    ],
)
def test_bad_fields_are_named(fields, message):
    with pytest.raises(InputError, match=message):
        spect(**fields)


CAMERAS = [{"radius": 60, "blur": (0.01, 0.5)}, {**PINHOLE, "radius": 40}]


def static_error(camera, counts):
    """Return a function that gives the error of a method on a noisy scan of a stepped cylinder."""
    position = centred_positions(16, 1.5)
    disc = (position[:, None].hypot(position) < 8).float().expand(8, -1, -1)
    truth = disc * (1 + 2 * (position > 2).float())
    grid = {"image_shape": (16, 16), "pixel_size": 1.5, "slices": 8, "slice_thickness": 1.5}
    empty = spect(counts=torch.zeros(24, 12, 20), mu_map=0.015 * disc, **grid, **camera)
    mean = empty.projector(truth)
    gain = counts / mean.sum()
    study = add_noise(empty.replace(counts=gain * mean, factors=gain))
    return lambda name, iterations: relative_error(
        solvers.create(name, iterations=iterations)(study).image[0], truth
    )


@pytest.mark.parametrize("camera", CAMERAS)
def test_static_solvers_recover_a_volume(camera):
    error = static_error(camera, counts=1e5)
    assert (
        max(error("mlem", 40), error("osem", 4), error("poisson_tv", 60), error("dct", 60)) < 0.35
    )


@pytest.mark.parametrize("camera", CAMERAS)
def test_penalties_hold_back_the_noise_of_mlem(camera):
    error = static_error(camera, counts=1e4)
    best_stop = min(error("mlem", iterations) for iterations in (5, 10, 20))
    assert error("poisson_tv", 60) < 0.8 * best_stop
    # Without frames to share, the DCT only comes near the stop that the truth would choose.
    assert error("dct", 60) < min(0.7 * error("mlem", 60), 1.1 * best_stop)


def test_simset_cylinder_is_uniform_and_its_rods_show():
    position = centred_positions(128, 3.32)
    radius = position[:, None].hypot(position)
    water = 0.015 * (radius < 100)
    study = load(shared_data("spect-simset/input.hs"), blur=(0.0163, 1.466), mu_map=water)
    image = solvers.OSEM(iterations=2)(study).image[0]
    level = image[16][(radius > 60) & (radius < 85)].mean()
    assert abs(image[16][radius < 30].mean() / level - 1) < 0.1
    rods = image[48] > 0.5 * image[48].max()
    assert image[32][rods].mean() < 0.4 * level
    assert image[48][rods].mean() > 5 * image[48][~rods & (radius < 85)].mean()


def test_gate_line_sources_are_in_place_and_as_sharp_as_in_stirs_image():
    folder = shared_data("spect-pinhole-gate")
    grid = {"image_shape": (92, 92), "pixel_size": 0.5, "slices": 30, "slice_thickness": 2.0}
    study = load(folder / "input.hs", pinhole_distance=28.05, pinhole_diameter=1, **grid)
    ours = solvers.OSEM(iterations=2)(study).image[0, 10:20].sum(0).double()
    stirs = torch.from_numpy(read_interfile_image(folder / "OSEM_7.hv").data[40:80]).sum(0).double()
    places = torch.cartesian_prod(*[centred_positions(92, 0.5)] * 2)

    def centre_and_width(image, near):
        share = image.flatten() * ((places - near).norm(dim=1) < 3)
        centre = share @ places / share.sum()
        return centre, share @ (places - centre).square().sum(1) / share.sum()

    for place in torch.tensor([[0.0, 0], [-10, 0], [0, -10]]):
        (centre, width), (_, reference) = (centre_and_width(each, place) for each in (ours, stirs))
        assert (centre - place).norm() < 0.5
        assert width <= reference


def test_a_photopeak_follows_its_window_unless_it_was_given():
    study = Study(modality="spect", counts=torch.ones(4, 2, 6), bin_size=4, energy_range=(126, 154))
    assert study.replace(energy_range=(187, 229)).photopeak == 208
    assert study.replace(photopeak=140.5).replace(energy_range=(130, 154)).photopeak == 140.5
