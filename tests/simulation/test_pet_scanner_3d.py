import math
from dataclasses import dataclass, replace

import pytest
import torch

import torchrecon as tr
from torchrecon.geometry import RingScanner, named_scanner
from torchrecon.simulation import Grid, PETScanner3D, Phantom, Thorax, Tissue

STATIC = {"size": 32, "schedule": "1x600", "counts": 2e5}


@dataclass(frozen=True, kw_only=True)
class Ball(Phantom):
    """Water at 5 kBq/mL."""

    centre: tuple = (30.0, -20.0, 8.0)
    radius: float = 25.0

    def reference_tissues(self):
        return (Tissue("water", 5.0),)

    def labels(self, grid, time=0.0):
        places = torch.stack(grid.coordinates()[::-1], -1)
        return ((places - torch.tensor(self.centre)).norm(dim=-1) <= self.radius).long()


def test_counts_randoms_and_decay_are_as_asked():
    options = {"schedule": "2x600", "half_life": 600, "randoms_fraction": 0.3}
    study = tr.simulate(Ball(), "small", **STATIC | options)

    assert len(study.events) == pytest.approx(2e5, rel=0.01)
    assert len(study.delayed) == pytest.approx(0.3 * 2e5, rel=0.015)
    quarters = torch.histc(study.event_time, 4, 0, 1200)
    assert (quarters[1:] / quarters[:-1]).tolist() == pytest.approx([2**-0.5] * 3, rel=0.03)
    # The ball's trues lie within 1000 ps, and the randoms fill the window of 2700 ps evenly.
    assert int((study.event_tof.abs() > 1000).sum()) == pytest.approx(6e4 * 7 / 27, rel=0.03)
    assert named_scanner("small").live.flatten()[study.events].all()
    assert not study.notices


def test_a_point_in_the_middle_is_seen_by_the_solid_angle_of_the_rings():
    rings = RingScanner.cylinder(rings=20, detectors=64, radius=100, ring_pitch=5)
    options = {"resolution": 0, "half_life": None, "randoms_fraction": 0, "oversampling": 1}
    scanner = PETScanner3D(geometry=rings, attenuation=False, slices=195, **STATIC | options)
    study = replace(scanner, size=33).acquire(Ball(centre=(0, 0, 0), radius=0.1, field_of_view=33))

    decays = float(study.factors * study.truth.sum()) * math.prod(study.voxel_size) * 600
    assert len(study.events) / decays == pytest.approx(50 / math.hypot(50, 100), rel=0.01)


def test_water_lets_through_the_share_that_its_depth_gives():
    @dataclass(frozen=True, kw_only=True)
    class PointInWater(Phantom):
        def reference_tissues(self):
            return Tissue("water"), Tissue("source", 5.0)

        def labels(self, grid, time=0.0):
            distance = torch.stack(grid.coordinates()).norm(dim=0)
            return (distance <= 35).long() + (distance <= 3)

    clear, dense = (
        tr.simulate(PointInWater(field_of_view=80), "small", attenuation=each, slices=31, **STATIC)
        for each in (False, True)
    )
    assert float(clear.factors / dense.factors) == pytest.approx(math.exp(-0.0096 * 70), rel=0.015)


def test_times_of_flight_point_at_the_source():
    study = tr.simulate(Ball(), "small", **STATIC, randoms_fraction=0, tof_resolution=200)

    first, second = named_scanner("small").positions[study.events].unbind(1)
    way = torch.nn.functional.normalize(second - first, dim=1)
    places = (first + second) / 2 + 0.1499 * study.event_tof[:, None] * way
    assert places.mean(0)[:2].tolist() == pytest.approx([30, -20], abs=1)
    assert 4 < places[:, 2].mean() < 8  # the scanner sees more of what is near its middle


@pytest.mark.parametrize("options", [{}, {"sinogram": True, "tof": False}])
def test_a_reconstruction_has_the_activity_of_the_truth(options):
    study = tr.simulate("brain", "small", size=32, schedule="2x1800", counts=3e5, **options)
    image = tr.reconstruct(study, "osem", iterations=3).image

    assert study.units == "kBq/mL"
    assert len(study.plasma) == len(study.blood_time)
    middle = (slice(None), slice(3, -3))
    ratio = image[middle].sum((1, 2, 3)) / study.truth[middle].sum((1, 2, 3))
    assert ratio.tolist() == pytest.approx([1, 1], abs=0.03)


def test_followed_photons_agree_with_the_model_of_the_sinogram():
    scanner = PETScanner3D(geometry="small", sinogram=True, **STATIC | {"size": 64})
    drawn, mean = scanner.acquire(Ball()), scanner.expected(Ball())

    assert drawn.counts.shape == mean.counts.shape == (1, 9, *drawn.counts.shape[2:])
    assert float(mean.counts.sum()) == pytest.approx(2e5, rel=1e-3)
    assert float(drawn.factors) == pytest.approx(float(mean.factors), rel=0.02)
    by_time = [each.counts.sum((0, 2, 3, 4)) for each in (drawn, mean)]
    assert (by_time[0] - by_time[1]).abs().sum() < 0.03 * 2e5


def test_the_seed_sets_the_noise_alone():
    first, again, other = (
        tr.simulate(Ball(), "small", seed=seed, **STATIC | {"counts": 1e3}) for seed in (1, 1, 2)
    )
    assert torch.equal(first.events, again.events)
    assert torch.equal(first.event_tof, again.event_tof)
    assert not torch.equal(first.events[:100], other.events[:100])
    assert first.factors == other.factors


def test_the_chest_has_depth():
    thorax = Thorax()
    labels = thorax.labels(Grid((3, 48, 48), (90, 8, 8)))
    present = [{name for name, n in thorax.regions.items() if (each == n).any()} for each in labels]

    assert [("liver" in each, "myocardium" in each) for each in present] == [
        (True, False),
        (True, True),
        (False, False),
    ]


@pytest.mark.parametrize(
    ("phantom", "options", "message"),
    [
        ("thorax", {}, "Choose a larger scanner"),
        ("brain", {"span": 3}, "Events have no span"),
        ("brain", {"geometry": "prism"}, "prism"),
        ("derenzo", {"rods": 0}, "gives no counts"),
    ],
)
def test_what_cannot_be_simulated_is_refused(phantom, options, message):
    with pytest.raises(tr.InputError, match=message):
        tr.simulate(phantom, "small", **STATIC | options)
