"""3D PET scatter, against photons that are followed through water one by one."""

from functools import cache

import numpy as np
import pytest
import torch

import torchrecon as tr
from tests import photons
from tests.corrections.compton_photons import Setup
from torchrecon.corrections import estimate_scatter
from torchrecon.corrections.scatter.table import ScatterTable
from torchrecon.errors import InputError
from torchrecon.io.stored.fingerprints import fingerprint
from torchrecon.physics import bin_events, split_counts
from torchrecon.physics.coincidences.pairs import Pairs

SMALL, DECAYS = Setup(), 600_000


def scan(setup=SMALL, decays=DECAYS):
    events, tof, turns = setup.events(decays)
    return tr.Study(events=events, event_tof=tof, frame_duration=1.0, **setup.fields()), turns > 0


@cache
def estimated():
    return estimate_scatter(scan()[0])


def totals(study):
    return study.parts.background.totals["scatter"].numpy()


def water(image):
    return float(image[0][SMALL.within(20) == 1].mean()) / SMALL.activity(DECAYS)


def lines_of(study, frame=0):
    """Return the ends and times of random lines, and the scattered counts that each stands for."""
    detectors = study.geometry.detectors
    numbers, stands_for = detectors.sample(2**18)
    ends = detectors.positions[numbers.T]
    tof = 3000 * (torch.rand(len(numbers), generator=torch.Generator().manual_seed(1)) - 0.5)
    gain = study.parts.exposure[frame] * study.parts.response.efficiency(Pairs(detectors, numbers))
    counts = stands_for * 3000 * 0.15 * gain * study.scatter.at_lines(frame, *ends, tof)
    return ends.numpy(), tof.numpy(), counts.numpy()


def apparent_places(ends, tof):
    way = (ends[1] - ends[0]) / np.linalg.norm(ends[1] - ends[0], axis=1, keepdims=True)
    return ends.mean(0) + 0.15 * tof[:, None] * way


@pytest.mark.slow
def test_water_has_its_activity_and_the_run_says_why():
    result = tr.reconstruct(estimated(), "osem", iterations=3)
    plain = tr.reconstruct(estimated(), "osem", iterations=3, corrections={"scatter": "none"})
    assert water(result.image) == pytest.approx(1, abs=0.04)
    assert water(plain.image) > 1.25
    assert totals(estimated()) == pytest.approx(scan()[1].sum(), rel=0.04)
    assert estimated().applied["scatter"] == "applied"
    (notice,) = (each for each in result.notices if "Scatter" in each)
    stated = float(notice.split("it is ")[1].split("%")[0])
    assert stated == pytest.approx(100 * scan()[1].mean(), abs=1.5)
    assert notice not in plain.notices


@pytest.mark.parametrize("axis", range(3))
def test_scattered_events_appear_where_the_photons_did(axis):
    study, scattered = scan()
    ends = SMALL.crystals()[study.events.numpy()[scattered].T]
    true = apparent_places(ends, study.event_tof.numpy()[scattered])[:, axis]
    *lines, counts = lines_of(estimated())
    edges = [-300, *np.quantile(true, [0.05, 0.25, 0.5, 0.75, 0.95]), 300]
    found = np.histogram(apparent_places(*lines)[:, axis], edges, weights=counts)[0]
    assert found == pytest.approx(np.histogram(true, edges)[0], rel=0.12)


def test_time_bins_hold_what_the_lines_do():
    layout = bin_events(estimated(), span=3, mashing=4, tof_bins=5, tof_bin_width=200.0).layout
    table, views = estimated().scatter, torch.tensor([7, 2])
    ends = [each.flatten(0, 2) for each in layout.endpoints(views)]
    binned = table.at_bins(layout, views)[0].flatten(1)
    times = (torch.full((len(ends[0]),), 105.0 + 10 * k) for k in range(20))
    summed = sum(table.at_lines(0, *ends, each) for each in times) * 10 * 0.1499
    assert (binned[3] - summed).norm() < 0.005 * summed.norm()
    whole = table.at_lines(0, *ends, None)
    assert (binned.sum(0) - whole).norm() < 0.005 * whole.norm()


@pytest.mark.parametrize("timing", [{}, {"tof_bins": 5, "tof_bin_width": 300.0}])
def test_sinograms_give_the_scatter_too(timing):
    study, scattered = scan()
    binned = estimate_scatter(bin_events(study, span=3, mashing=2, **timing))
    assert totals(binned) == pytest.approx(scattered.sum(), rel=0.05)


@pytest.mark.parametrize("in_bins", [False, True])
def test_the_profiles_of_scatter_and_randoms_add_up_to_their_totals(in_bins):
    study = bin_events(estimated(), span=3, mashing=2) if in_bins else estimated()
    singles = torch.full((1, len(study.geometry.detectors.number)), 0.05)
    study = study.replace(singles=singles, coincidence_window=4000).replace(
        scatter=estimated().scatter
    )
    fit = study.count_fit(torch.zeros(1, *study.grid_shape))
    parts = fit.background_sinograms
    for name in ("randoms", "scatter"):
        assert float(parts[name].sum()) == pytest.approx(float(fit.backgrounds[name]), rel=0.02)
    torch.testing.assert_close(
        parts["randoms"] + parts["scatter"], fit.sinogram[1], rtol=1e-4, atol=1e-3
    )


def test_crystals_in_no_rings_and_without_times():
    study, scattered = scan()
    crystals = SMALL.crystals() + np.random.default_rng(0).normal(0, 1, SMALL.crystals().shape)
    table = study.replace(crystals=crystals, event_tof=None, max_ring_difference=None)
    assert type(table.geometry.detectors).__name__ == "TableDetectors"
    assert totals(estimate_scatter(table)) == pytest.approx(scattered.sum(), rel=0.05)


def test_a_body_that_leaves_no_tails_and_goes_on_beyond_the_scanner():
    setup = Setup(fov_radius=110.0, body=100.0, half_length=200.0, x=0.0, energy_range=(440, 600))
    study, scattered = scan(setup)
    study = estimate_scatter(study)
    assert totals(study) == pytest.approx(scattered.sum(), rel=0.06)
    assert "Few lines miss the body" in study.scatter.summary
    assert "go on beyond the image" in study.scatter.summary


def test_each_frame_has_its_own_amount_and_shape():
    # A rod at the edge, then one at the other edge, then 20 events, then none, all under randoms.
    rods = [SMALL.events(100_000, (x, 0, 15)) for x in (-60, 60)]
    frames = [*rods, tuple(each[:20] for each in rods[0]), tuple(each[:0] for each in rods[0])]
    events, tof, _ = map(np.concatenate, zip(*frames, strict=True))
    times = np.concatenate([np.full(len(each[0]), k + 0.5) for k, each in enumerate(frames)])
    random, crystals = np.random.default_rng(0), SMALL.rings * SMALL.detectors
    chance, delayed = random.integers(crystals, size=(2, 8000, 2))
    when = np.sort(random.uniform(0, 4, 8000))
    study = tr.Study(
        events=np.concatenate([events, chance]),
        event_time=np.concatenate([times, when]),
        event_tof=np.concatenate([tof, random.uniform(-1500, 1500, 8000)]),
        delayed=delayed,
        delayed_time=when,
        coincidence_window=3000,
        frame_start=[0, 1, 2, 3],
        frame_duration=[1] * 4,
        **SMALL.fields(),
    )
    study = estimate_scatter(study)
    assert totals(study)[:2] == pytest.approx([(each[2] > 0).sum() for each in rods], rel=0.08)
    assert (totals(study)[2:] < 40).all()
    for frame, (pairs, lag, turns) in enumerate(rods):
        true = apparent_places(SMALL.crystals()[pairs.T], lag)[turns > 0].mean(0)
        *lines, counts = lines_of(study, frame)
        assert np.average(apparent_places(*lines), 0, counts) == pytest.approx(true, abs=4)


def test_counts_without_scatter_get_none_and_a_notice():
    study = tr.Study(**photons.list_mode())
    result = tr.reconstruct(study, "osem", iterations=2)
    assert photons.level(result.image) == pytest.approx(250, rel=0.03)
    assert any("hold 0.00 times the simulated scatter" in each for each in result.notices)


def test_an_estimate_is_stored_and_made_the_same_again(tmp_path):
    tr.save(estimated(), tmp_path / "scan.h5")
    loaded, again = tr.load(tmp_path / "scan.h5"), estimate_scatter(estimated())
    for other in (loaded, again):
        assert torch.equal(other.scatter.shapes, estimated().scatter.shapes)
        assert totals(other) == totals(estimated())
        assert [each for each in other.notices if "Scatter" in each] == [other.scatter.summary]
        assert fingerprint(other, {}) == fingerprint(estimated(), {})
    assert fingerprint(scan()[0], {}) != fingerprint(estimated(), {})
    bare = tr.load(tmp_path / "scan.h5", scatter=None)
    assert not any("Scatter" in each for each in bare.notices)


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"version": 2}, "unknown version"), ({"weights": np.ones((1, 9))}, "damaged")],
)
def test_a_faulty_stored_estimate_is_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        ScatterTable.from_arrays(estimated().scatter.to_arrays() | change)


def test_split_counts_share_the_scatter():
    parts = [totals(each) / totals(estimated()) for each in split_counts(estimated(), 0.8)]
    assert np.concatenate(parts) == pytest.approx([0.8, 0.2])
    assert totals(estimated().to(torch.float64)) == pytest.approx(totals(estimated()), rel=1e-5)


@pytest.mark.parametrize(
    "change", [{"frame_duration": 2.0}, {"factors": 0.5}, {"energy_range": (450, 600)}]
)
def test_an_outdated_estimate_is_dropped_with_its_notice(change):
    changed = estimated().replace(**change)
    assert (changed.scatter, changed.applied["scatter"]) == (None, "not applied")
    assert not any("Scatter" in each for each in changed.notices)


@pytest.mark.parametrize(("factor", "cause"), [(None, "needs study.mu_map"), (0.01, "no tissue")])
def test_a_scan_without_a_body_is_told_so(factor, cause):
    study = scan()[0].replace(mu_map=factor and factor * scan()[0].mu_map)
    with pytest.raises(InputError, match=cause):
        estimate_scatter(study)
    assert any(cause in each for each in tr.reconstruct(study, "osem", iterations=1).notices)


def test_the_totals_of_a_sinograms_scatter_and_randoms_follow_its_factors():
    def fitted(factors):
        study = sinogram.replace(factors=factors).replace(scatter=estimated().scatter)
        return study.count_fit(torch.zeros(1, *study.grid_shape)).backgrounds

    singles = torch.full((1, len(estimated().geometry.detectors.number)), 0.05)
    sinogram = bin_events(estimated(), span=3, mashing=2).replace(singles=singles)
    factors = torch.full(sinogram.counts.shape[-2:], 4.0)
    factors[::2] = 0
    plain, scaled = fitted(1.0), fitted(factors)
    assert plain["scatter"].numpy() == pytest.approx(totals(estimated()), rel=0.02)
    assert float(scaled["scatter"] / plain["scatter"]) == pytest.approx(2, rel=0.02)
    assert float(scaled["randoms"] / plain["randoms"]) == pytest.approx(0.5, rel=0.02)
