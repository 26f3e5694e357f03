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
