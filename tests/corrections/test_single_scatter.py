"""The simulation alone, against a sum over exact chords of a cylinder, STIR and SimSET."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy.ndimage import binary_erosion
from scipy.special import ndtr

import torchrecon as tr
from tests.corrections.compton_photons import WATER, attenuation, klein_nishina, to_wall
from tests.support import relative_error, shared_data
from torchrecon.corrections import estimate_scatter
from torchrecon.corrections.scatter.body import Body
from torchrecon.corrections.scatter.compton import EnergyWindow
from torchrecon.corrections.scatter.simulation import SingleScatter
from torchrecon.geometry import RingScanner, SinogramLayout
from torchrecon.physics.coincidences.image_grid import ImageGrid

# STIR's test: a cylinder of radius 100 and length 110 mm, and direct planes.
CENTRE, RADIUS, HALF_LENGTH = np.array([20, 10, -5.2]), 100, 55
LAYOUT = SinogramLayout(RingScanner.cylinder(8, 64, 451.5, 19.62), max_ring_difference=0, bins=35)


@cache
def sinogram():
    grid, crystals = (
        ImageGrid((22, 52, 52), (5.0, 4.0, 4.0), tuple(CENTRE)),
        LAYOUT.scanner.positions,
    )
    x, y, _ = grid.centres()
    disc = torch.hypot(x - CENTRE[0], y[:, None] - CENTRE[1]) < RADIUS
    body = Body.of(grid, WATER * disc.expand(22, -1, -1), crystals)
    simulate = SingleScatter(body, crystals, EnergyWindow((350, 650), 0.22), None)
    return simulate(body.mu[None] / WATER).at_bins(LAYOUT, torch.arange(LAYOUT.views))[0]


def exact(first, second, count=4000):
    """Return the single scatter of one line, as the line integral that would give as much."""
    u, v, w = torch.quasirandom.SobolEngine(3, True, 0).draw(count).double().numpy().T
    disc = RADIUS * np.sqrt(u) * np.exp(2j * np.pi * v)
    points, rays = np.stack([disc.real, disc.imag, HALF_LENGTH * (2 * w - 1)], 1), []
    for end in (first, second):
        distance = np.linalg.norm(end - CENTRE - points, axis=1)
        way = (end - CENTRE - points) / distance[:, None]
        to_end = (np.sign(way[:, 2]) * HALF_LENGTH - points[:, 2]) / way[:, 2]
        solid_angle = way[:, :2] @ end[:2] / 451.5 / distance**2
        rays.append((way, np.minimum(to_wall(points, way, RADIUS), to_end), solid_angle))
    (one, a, to_a), (other, b, to_b) = rays
    cosine = -(one * other).sum(1)
    energy = np.append(1 / (2 - cosine), 1)
    low, high = (ndtr((e / 511 - energy) / (0.22 / 2.3548 * energy**0.5)) for e in (350, 650))
    chance = (
        klein_nishina(1, cosine) / klein_nishina(1, np.linspace(-1, 1, 9999)).mean() / 4 / np.pi
    )
    chance *= (high - low)[:-1] / (high - low)[-1]
    mu = attenuation(energy[:-1])
    paths = a * np.exp(-WATER * a - mu * b) + b * np.exp(-WATER * b - mu * a)
    volume = 2 * np.pi * RADIUS**2 * HALF_LENGTH
    return (2 * 451.5) ** 2 * WATER * volume * (chance * to_a * to_b * paths).mean()


def test_single_scatter_is_that_of_exact_chords_without_scaling():
    ends = (each[:, 0, ::2].flatten(0, 1).numpy() for each in LAYOUT.endpoints([5]))
    wanted = torch.tensor(list(map(exact, *ends))).view(8, -1)
    assert relative_error(sinogram()[:, 5, ::2].double(), wanted) < 0.03


def test_the_whole_and_each_plane_have_the_shape_that_stir_gives():
    theirs = torch.from_numpy(np.fromfile(shared_data("stir-scatter/scatter_cylinder.s"), "<f4"))
    theirs = theirs.view(32, 8, 35).transpose(0, 1)
    for own, other in [(sinogram(), theirs), *zip(sinogram(), theirs, strict=True)]:
        assert relative_error(own * other.sum() / own.sum(), other) < 0.05


@pytest.mark.slow
def test_simset_body_is_quantitative():
    study = estimate_scatter(tr.load(shared_data("simset-body/scan.npz")))
    kinds = np.bincount(np.load(shared_data("simset-body/answers.npz"))["kind"])
    fraction = float(study.parts.background.totals["scatter"]) / kinds[:3].sum()
    assert fraction == pytest.approx(kinds[1:3].sum() / kinds[:3].sum(), abs=0.03)
    image = tr.reconstruct(study, "osem", iterations=3).image[0].numpy()
    water, lung, cold = (image[binary_erosion(study.labels == k)].mean() / 81.1 for k in (1, 2, 6))
    assert water == pytest.approx(1, abs=0.05)
    assert lung / water == pytest.approx(0.30, abs=0.06)
    assert cold / water < 0.25
