import math

import numpy as np
import pytest
import torch

from tests.support import randn, relative_error
from torchrecon import Study
from torchrecon.geometry.grid import centred_positions
from torchrecon.solvers import FBP

EVEN_VIEWS = torch.arange(90, dtype=torch.float64) * math.pi / 90
EVEN_BINS = centred_positions(80, 1.5)


def gaussian_scan(angles, positions, **fields):
    """The exact line integrals of a Gaussian of height 3 at x = 12, y = -7."""
    y, x = centred_positions(40, 2.0), centred_positions(50, 2.0)
    truth = 3 * (-((x - 12) ** 2 + (y[:, None] + 7) ** 2) / (2 * 9**2)).exp()
    offset = positions - (12 * angles.cos() + 7 * angles.sin())[:, None]
    integrals = 3 * math.sqrt(2 * math.pi) * 9 * (-(offset**2) / (2 * 9**2)).exp()
    counts = fields.get("factors", 1) * 5 * integrals + 2
    grid = {"image_shape": (40, 50), "pixel_size": 2.0, "truth": truth}
    return Study(
        counts=counts,
        angles=angles,
        bin_positions=positions,
        frame_duration=5,
        background=2,
        **grid,
        **fields,
    )


@pytest.mark.parametrize(
    "scan",
    [
        gaussian_scan(EVEN_VIEWS, EVEN_BINS),
        gaussian_scan(2 * EVEN_VIEWS.flip(0), EVEN_BINS.flip(0) + 0.4),
        gaussian_scan(EVEN_VIEWS + 0.2 * (2 * EVEN_VIEWS).sin(), 70 * (EVEN_BINS / 60).sin()),
    ],
    ids=["even", "full turn, reversed", "uneven"],
)
def test_it_inverts_exact_line_integrals(scan):
    assert relative_error(FBP("ramp")(scan).image, scan.truth) < 0.02


def test_dead_bins_and_a_dead_view_leave_no_mark():
    live = (torch.arange(80) % 7 > 0) * (torch.arange(90) != 4)[:, None]
    holed, whole = (gaussian_scan(EVEN_VIEWS, EVEN_BINS, factors=each) for each in (live, 1))
    assert relative_error(FBP()(holed).image, FBP()(whole).image) < 0.02


def test_the_windows_smooth_in_their_known_order_and_keep_the_total():
    clean = gaussian_scan(EVEN_VIEWS, EVEN_BINS)
    noisy = clean.replace(counts=clean.counts + 20 * randn(90, 80), precorrected=True)
    noise = []
    for window in ("ramp", "shepp-logan", "cosine", "hamming", "hann"):
        image = FBP(window)(clean).image
        assert image.sum().item() == pytest.approx(clean.truth.sum().item(), rel=0.005)
        noise.append((FBP(window)(noisy).image - image).std())
    assert (np.diff(noise) < 0).all()


@pytest.mark.parametrize("gap", [1e-12, 1e-6, 1e-3])
def test_a_gap_with_a_tiny_efficiency_is_dead(gap):
    live = (torch.arange(90)[:, None] + torch.arange(80)) % 9 > 1
    scan = gaussian_scan(EVEN_VIEWS, EVEN_BINS)
    scan = scan.replace(counts=scan.counts * live, factors=torch.where(live, 1, gap))
    assert relative_error(FBP("ramp")(scan).image, scan.truth) < 0.03


def test_strong_attenuation_and_a_weak_frame_are_not_dead():
    through_60_cm = (-0.0096 * 600 * (1 - (EVEN_BINS / 60) ** 2).sqrt()).exp()
    scan = gaussian_scan(EVEN_VIEWS, EVEN_BINS, factors=through_60_cm)
    weak = torch.tensor([1, 1e-6], dtype=torch.float64).view(2, 1, 1)
    two = scan.replace(
        counts=weak * (scan.counts - 2),
        background=0,
        factors=weak * through_60_cm,
        frame_start=[0, 5],
        frame_duration=[5, 5],
        truth=None,
    )
    for frame in FBP("ramp")(two).image:
        assert relative_error(frame, scan.truth[0]) < 0.02


SPECT_BINS = centred_positions(49, 6.0)
CHORDS = 2 * (90**2 - SPECT_BINS**2).clamp_min(0).sqrt().expand(60, 1, 49)  # a disc of 90 mm


@pytest.mark.parametrize(("thickness", "slices"), [(6.0, None), (6.0, 16), (2.0, 25), (3.0, 15)])
def test_detector_rows_become_slices_of_any_thickness(thickness, slices):
    along = (-((centred_positions(16, 3.0) - 9) ** 2) / 32).exp()
    grid = {"row_size": 3.0, "slice_thickness": thickness, "slices": slices}
    study = Study(counts=CHORDS * along[:, None], modality="spect", bin_size=6.0, **grid)
    profile = FBP()(study).image[0, :, 24, 24]
    height = profile @ centred_positions(len(profile), thickness) / profile.sum()
    assert height.item() == pytest.approx(9, abs=0.1)
    assert thickness * profile.sum().item() == pytest.approx(3 * along.sum().item(), rel=0.02)


def water_disc():
    x = centred_positions(196, 1.5)
    return 0.015 * (x**2 + x[:, None] ** 2 < 90**2).double().view(49, 4, 49, 4).mean((1, 3))[None]


def test_chang_restores_a_uniform_disc():
    counts = 5 * (1 - (-0.015 * CHORDS).exp()) / 0.015
    study = Study(counts=counts, modality="spect", bin_size=6.0, mu_map=water_disc())
    inside = FBP()(study).image[0, 0, 24, 13:36]
    np.testing.assert_allclose(inside, 5, rtol=0.04)
    assert FBP()(study.replace(mu_map=None)).image[0, 0, 24, 24] < 1.5


def test_the_first_order_of_chang_is_exact_for_a_point():
    angles = torch.arange(60, dtype=torch.float64)[:, None, None] * math.tau / 60
    t, towards_camera = 48 * angles.cos(), -48 * angles.sin()
    in_air = (-((SPECT_BINS - t) ** 2) / 72).exp()
    counts = in_air * (-0.015 * ((90**2 - t**2).sqrt() - towards_camera)).exp()
    scan = Study(counts=in_air, modality="spect", bin_size=6.0)
    corrected = FBP(chang_iterations=0)(scan.replace(counts=counts, mu_map=water_disc())).image
    assert corrected[0, 0, 24, 32].item() == pytest.approx(FBP()(scan).image.max().item(), rel=0.02)
