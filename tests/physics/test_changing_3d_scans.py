"""What a 3D scan holds follows the fields that are replaced, and doubts are told."""

import numpy as np
import pytest
import torch

from tests.photons import WATER, level, list_mode
from tests.scans import tiny_study
from tests.support import relative_error, shared_data
from torchrecon import InputError, Study, load, reconstruct, save
from torchrecon.physics import bin_events
from torchrecon.solvers import FBP, OSEM

FRAMES = {"frame_start": [0, 4], "frame_duration": [4, 6]}


@pytest.fixture
def file(tmp_path):
    def write(**changes):
        scan = list_mode(60.0) | changes
        np.savez(tmp_path / "scan.npz", **{k: v for k, v in scan.items() if v is not None})
        return tmp_path / "scan.npz"

    return write


@pytest.fixture(params=["file", "study"])
def changed(request, file):
    """Return a scan with some fields, and then others replaced, in each of the two ways."""
    if request.param == "file":
        return lambda stored, **changes: load(file(**stored), **changes)
    return lambda stored, **changes: load(file(**stored)).replace(**changes)


def told(study):
    return " ".join(study.notices)


def warnings(study, solver=None):
    return " ".join(study.count_fit((solver or OSEM(3, 8))(study).image).notices())


def test_a_new_start_keeps_the_lengths_of_the_frames(changed):
    untimed = changed({"event_time": None}, frame_start=100)
    assert (untimed.frame_start.tolist(), untimed.frame_duration.tolist()) == ([100], [10])
    assert changed(FRAMES, frame_start=1).frame_start.tolist() == [1, 5]
    assert changed(FRAMES, frame_start=None).frame_duration.tolist() == [4, 6]
    assert changed(FRAMES, frame_start=[0, 1, 3]).frame_duration[:2].tolist() == [1, 2]


def test_new_frames_do_not_inherit_the_numbers_of_the_old(changed):
    for name, values in {"factors": [0.9, 0.8], "singles": np.ones((2, 960))}.items():
        with pytest.raises(InputError, match=f"study.{name}=none"):
            changed(FRAMES | {name: values}, frame_duration=[1, 9])
        assert len(changed(FRAMES, frame_duration=[1, 9], **{name: values}).frame_start) == 2
    assert changed(FRAMES | {"factors": [0.5, 0.5]}, frame_duration=[1, 2, 7]).factors == 0.5


def test_a_notice_ends_with_its_cause(tmp_path):
    study = Study(**list_mode(20.0) | {"frame_duration": [5], "fov_radius": 40})
    save(study, tmp_path / "scan.h5")
    assert all(each in told(study) for each in ("no frame", "beyond fov_radius", "half_life"))
    mended = {"frame_duration": [5, 5], "fov_radius": 100, "half_life": 1e4}
    assert study.replace(**mended).notices == load(tmp_path / "scan.h5", **mended).notices == ()


def test_an_arriving_tracer_and_a_coarse_clock_are_no_pauses():
    scan = list_mode(20.0, half_life=1e4)
    for times in (2 + 8 * np.sqrt(scan["event_time"] / 10), np.floor(scan["event_time"])):
        study = Study(**scan | {"event_time": times})
        assert (study.notices, study.frame_start.tolist()) == ((), [0])


def test_the_attenuation_stays_in_place_on_another_grid(file):
    finer = {"image_shape": (40, 40), "pixel_size": 4, "slices": 20, "slice_thickness": 5}
    path = file(labels=np.ones((10, 20, 20)))
    own, study = load(path), load(path, **finer)
    assert torch.equal(study.mu_map[::2, ::2, ::2], own.mu_map)
    assert study.labels is None
    moved = load(path, image_shape=(18, 16), image_offset=(8, 0, 0))
    assert torch.equal(moved.mu_map, own.mu_map[:, 1:-1, 3:-1])
    coarser = load(path, pixel_size=12)
    assert float(coarser.mu_map.max()) == pytest.approx(WATER)
    assert float(coarser.mu_map.sum()) * 12**2 == pytest.approx(float(own.mu_map.sum()) * 8**2)
    assert "Moved with the image" in told(load(path, image_offset=(8, 0, 0)))


def test_blood_is_converted_to_the_unit_that_the_crystals_area_gives(file, tmp_path):
    (tmp_path / "blood.tsv").write_text("time (s)\tplasma (kBq/mL)\n0\t0\n5\t2\n10\t1\n")
    assert load(file(), plasma=tmp_path / "blood.tsv").plasma.max() == pytest.approx(2000)


def test_given_singles_spread_over_the_window_as_delayed_events_do():
    study = Study(**list_mode(60.0, randoms=100_000))
    singles = study.parts.background.singles[:, study.geometry.detectors.number]
    given = {"singles": singles, "delayed": None, "coincidence_window": None}
    assert relative_error(OSEM(1)(study.replace(**given)).image, OSEM(1)(study).image) < 0.01
    assert "Check delayed and singles" in warnings(study.replace(singles=np.ones(960)))


def test_a_background_takes_the_place_of_the_singles():
    bins = bin_events(Study(**list_mode(20.0, randoms=10_000)), span=3).replace(background=0.5)
    assert bins.binned_model.background.unique().tolist() == [0.5]
    assert bins.applied["randoms"] == "unknown"


def test_events_on_dead_crystals_stay_out_of_their_bins():
    scan, alive = list_mode(60.0, randoms=10_000), np.arange(960) % 7 > 0
    bins = bin_events(Study(**scan | {"efficiency": alive}), span=5)
    assert bins.counts.sum() == alive[scan["events"]].all(1).sum()
    randoms = alive[scan["delayed"]].all(1).sum()
    assert float(bins.binned_model.background.sum()) == pytest.approx(randoms, rel=0.01)


def test_no_bins_are_made_for_pairs_that_are_not_recorded():
    study = Study(**list_mode(20.0) | {"max_ring_difference": 4})
    with pytest.raises(InputError, match="measured zeros"):
        bin_events(study, max_ring_difference=9)


def test_activity_beyond_the_image_is_noticed():
    scan = list_mode(60.0)
    short = Study(**scan | {"slices": 6, "mu_map": scan["mu_map"][2:8]})
    assert "edge of the image along z," in warnings(short)
    narrow = Study(**scan | {"image_shape": (20, 12), "mu_map": scan["mu_map"][..., 4:16]})
    assert "edge of the image along x," in warnings(narrow)


def test_a_smooth_image_is_no_misfit_but_missing_randoms_are():
    study = Study(**list_mode(randoms=300_000))
    assert not warnings(study, FBP())
    assert "far more than noise" in warnings(study.replace(delayed=None))


def test_a_measured_scan_without_its_normalisation_is_noticed():
    study = load(shared_data("mmr-head") / "scan.npz")
    assert "counts of a view differ" in " ".join(reconstruct(study, "osem").notices)
    assert study.applied["attenuation"] == study.applied["calibration"] == "not applied"


def test_factors_are_only_suspected_of_what_they_can_hold():
    study = tiny_study(frames=3, size=6).replace(factors=1.0)
    gaps = study.replace(factors=torch.arange(study.counts.shape[-1]) % 4 > 0)
    assert gaps.applied == study.applied
    live = Study(**list_mode(20.0) | FRAMES, factors=0.9).applied
    assert (live["dead time"], live["decay"]) == ("unknown", "not applied")


@pytest.mark.parametrize("flat", [False, True])
def test_gaps_and_flat_blocks_have_the_sensitivity_of_their_pairs(flat):
    scan = list_mode(20.0) | {"max_ring_difference": None, "fov_radius": 97.0}
    table = scan["crystals"] + np.outer(3 * np.sign(scan["crystals"][:, 2]), [0, 0, 1])
    if flat:
        turn, along = np.divmod(np.arange(960) % 96, 8)
        table[:, :2] = (np.exp(1j * turn * np.pi / 6) * (150 + 8.2j * (along - 3.5)))[:, None].view(
            float
        )
    rings = Study(**scan | {"crystals": table}).model.sensitivity
    table[0, 2] += 0.2
    pairs = Study(**scan | {"crystals": table, "max_ring_difference": 99}).model.sensitivity
    assert level(rings) == pytest.approx(level(pairs), rel=1e-3)
    assert relative_error(rings, pairs) < 0.01
