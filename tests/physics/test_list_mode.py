"""The event model against photons that were followed one by one."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.photons import CENTRE, GRID, crystals, level, list_mode, within
from tests.support import randn, relative_error, shared_data
from torchrecon import InputError, Study, load, save
from torchrecon.geometry import RingScanner, SinogramLayout
from torchrecon.physics import bin_events, rebin_slices, split_counts
from torchrecon.physics.models.em_updates import em_update
from torchrecon.solvers import FBP, MLEM, OSEM

ACTIVITY = 250.0
NO_TOF = {"event_tof": None}


def osem(study):
    return OSEM(3, 8)(study).image


def paused(times):
    return 0.8 * times + 2 * (times > 5)


def centre_of(image):
    weights = np.asarray(image).sum((0, 1))
    x = (np.arange(20) - 9.5) * 8
    return np.array([weights.sum(0) @ x, weights.sum(1) @ x]) / weights.sum()


@pytest.mark.parametrize("changes", [{}, NO_TOF, {"resolution": 6.0}], ids=str)
def test_the_image_is_in_becquerel_and_in_its_place(changes):
    study = Study(**list_mode(uneven=True) | changes)
    image = osem(study)
    assert study.units == "Bq/mL"
    assert level(image) == pytest.approx(ACTIVITY, rel=0.03)
    assert centre_of(image) == pytest.approx(CENTRE, abs=1)


def test_another_unit_scales_the_image():
    assert level(osem(Study(**list_mode(), units="kBq/mL"))) == pytest.approx(0.25, rel=0.03)


@pytest.mark.slow
def test_frames_are_cut_from_the_times_and_corrected_for_decay():
    study = Study(**list_mode(600.0, half_life=5.0) | {"frame_duration": [2, 3, 5]})
    assert level(osem(study)) == pytest.approx([600] * 3, rel=0.04)
    late = study.replace(frame_start=4, frame_duration=[6])
    assert level(osem(late)) == pytest.approx(600, rel=0.04)


@pytest.mark.parametrize("changes", [{}, NO_TOF], ids=str)
def test_the_randoms_of_each_frame_come_from_its_delayed_events(changes):
    scan = list_mode(uneven=True, randoms=600_000) | {"frame_duration": [4, 6]} | changes
    assert level(osem(Study(**scan))) == pytest.approx([ACTIVITY] * 2, rel=0.05)
    assert (level(osem(Study(**scan | {"delayed": None}))) > 1.1 * ACTIVITY).all()


def test_few_delayed_events_leave_no_crystal_without_randoms():
    study = Study(**list_mode(randoms=3000))
    singles = study.parts.background.singles[0]
    assert len(study.delayed) < 2 * len(singles)
    assert singles.min() > 0.2 * singles.mean()
    fitted = study.parts.background.totals["randoms"]
    assert float(fitted) == pytest.approx(len(study.delayed), rel=1e-3)


def test_the_image_can_be_moved_off_the_axis():
    scan = list_mode() | {"mu_map": None}
    centred = osem(Study(**scan))
    moved = osem(Study(**scan, image_offset=(8.0, -8.0, 10.0)))
    assert relative_error(moved[:, 1:8, 4:, 3:-1], centred[:, 2:9, 3:-1, 4:]) < 0.02


def test_the_order_of_the_crystals_and_of_a_pair_does_not_matter():
    scan = list_mode(uneven=True, randoms=100_000)
    order = np.random.default_rng(0).permutation(len(crystals()))
    row = order.argsort()
    shuffled = {name: scan[name][order] for name in ("crystals", "efficiency")}
    shuffled |= {"events": row[scan["events"]][:, ::-1], "delayed": row[scan["delayed"]]}
    shuffled["event_tof"] = -scan["event_tof"]
    assert relative_error(osem(Study(**scan | shuffled)), osem(Study(**scan))) < 1e-3


def test_crystals_that_form_no_rings_give_the_same_image():
    scan = list_mode(uneven=True, randoms=100_000) | {"max_ring_difference": None}
    uneven = crystals() + np.random.default_rng(0).uniform(-0.2, 0.2, crystals().shape)
    study = Study(**scan | {"crystals": uneven, "fov_radius": 99.9})
    assert relative_error(MLEM(8, 16)(study).image, MLEM(8, 16)(Study(**scan)).image) < 0.02
    with pytest.raises(InputError, match="do not form rings"):
        bin_events(study)


def test_a_nearly_empty_frame_keeps_its_activity():
    scan = list_mode(randoms=30_000) | {"frame_start": [0, 9.9, 9.902, 11]}
    study = Study(**scan | {"frame_duration": [9.9, 0.002, 0.098, 1]})
    assert "No events lie in frame 4" in " ".join(study.notices)
    image = osem(study)
    counts = study.count_fit(image).frames
    assert 10 < counts[0, 1] < 100
    assert counts[1, :3] == pytest.approx(counts[0, :3], rel=0.03)
    assert image[3].max() < 1e-6


@pytest.mark.parametrize("count", [3, 4, 8])
def test_subsets_add_up_to_the_whole(count):
    model = Study(**list_mode(randoms=30_000) | {"frame_duration": [0.01, 9.99]}).model
    image, subsets = model.flat_image(), model.subsets(count)
    assert relative_error(sum(each.sensitivity for each in subsets), model.sensitivity) < 1e-5
    ratios = sum(each.back_project_ratio(image) for each in subsets)
    assert relative_error(ratios, model.back_project_ratio(image)) < 1e-5


@pytest.mark.parametrize("count", [2, 3, 4, 8])
def test_a_subset_has_the_events_of_its_views(count):
    events, _ = Study(**list_mode(20.0)).model.frames[0].lists[0]
    for k, subset in enumerate(events.subsets(count)):
        assert (events.response.views_of(subset.pairs) % count).unique().tolist() == [k]
        is_shared = subset.pairs.untyped_storage() is events.pairs.untyped_storage()
        assert is_shared == (count != 3)


@pytest.mark.parametrize("binned", [False, True])
def test_the_ratio_is_the_gradient_of_the_likelihood(binned):
    scan = list_mode(20.0, randoms=5000) | {"frame_duration": [4, 6], "resolution": 6.0}
    study = Study(**scan).to(torch.float64)
    model = (bin_events(study, tof_bins=5, tof_bin_width=400) if binned else study).model
    image = model.composite_image()
    step = 1e-4 * image * randn(*image.shape)
    slope = (step * (model.sensitivity - model.back_project_ratio(image))).sum()
    change = (model.deviance(image + step) - model.deviance(image - step)) / 2
    assert float(change) == pytest.approx(float(slope), rel=1e-4)


def test_frames_are_updated_one_by_one_as_they_would_be_together():
    model = Study(**list_mode(half_life=20.0, randoms=50_000) | {"frame_duration": [4, 6]}).model
    subset, image = model.subsets(4)[1], model.flat_image()
    expected = (image * subset.back_project_ratio(image) / subset.sensitivity).nan_to_num()
    assert len(subset.by_frames()) == 2
    torch.testing.assert_close(em_update(subset, image), expected.maximum(model.floor))


def test_events_and_their_sinogram_give_the_same_image():
    scan = list_mode(half_life=20.0, uneven=True, randoms=100_000) | NO_TOF
    study = Study(**scan | {"frame_duration": [4, 6]})
    sinogram = bin_events(study, span=1)
    assert sinogram.counts.sum() == len(study.events)
    assert relative_error(osem(sinogram), osem(study)) < 0.02
    assert relative_error(sinogram.model.noise_scale(), study.model.noise_scale()) < 0.02


@pytest.mark.parametrize(
    "layout",
    [{"span": 3, "mashing": 2}, {"span": 3, "tof_bins": 13, "tof_bin_width": 150}],
    ids=str,
)
def test_a_compressed_sinogram_keeps_the_unit(layout):
    sinogram = bin_events(Study(**list_mode(uneven=True, randoms=300_000)), **layout)
    assert level(osem(sinogram)) == pytest.approx(ACTIVITY, rel=0.04)


def test_a_delayed_sinogram_gives_the_randoms():
    scan = list_mode(randoms=300_000) | NO_TOF
    prompts = bin_events(Study(**scan), span=3)
    delayed = scan | {"events": scan["delayed"], "event_time": scan["delayed_time"]}
    study = prompts.replace(singles=None, delayed=bin_events(Study(**delayed), span=3).counts)
    assert relative_error(study.binned_model.background, prompts.binned_model.background) < 0.06


def test_the_noise_scale_is_the_root_of_the_fisher_information():
    study = bin_events(Study(**list_mode()), tof_bins=13, tof_bin_width=150)
    bins, voxel = study.binned_model, torch.zeros(1, *study.grid_shape)
    voxel[0, 3, 8, 10] = 1
    mean = bins.mean(study.model.composite_image())
    information = (bins.project(voxel).square() / mean.clamp_min(1e-9)).sum()
    for each in (study, Study(**list_mode())):
        assert float(each.model.noise_scale()) == pytest.approx(information.sqrt(), rel=0.25)


def test_rebinned_slices_keep_the_unit_and_the_place():
    study = Study(**list_mode(half_life=20.0, uneven=True, randoms=100_000))
    slices = rebin_slices(study)
    assert slices.counts.shape[:2] == (1, 19)
    assert slices.counts.sum() == len(study.events)
    image = osem(slices)[:, 5:14].mean(1, keepdim=True).expand(1, 10, 20, 20)
    assert level(image) == pytest.approx(ACTIVITY, rel=0.04)
    assert centre_of(image) == pytest.approx(CENTRE, abs=1)


def test_fbp_runs_after_rebinning_on_the_scans_own_grid():
    study = Study(**list_mode(500.0, uneven=True, randoms=100_000))
    assert level(FBP()(study).image) == pytest.approx(500, rel=0.05)
    moved = study.replace(mu_map=None, image_offset=(*CENTRE, 0))
    image = FBP()(moved).image.clamp_min(0) * torch.from_numpy(
        np.roll(within(70, 99), (1, -2), (1, 2))
    )
    assert centre_of(image) == pytest.approx([0, 0], abs=2)


def test_split_events_are_two_scans_of_the_same_activity():
    study = Study(**list_mode(500.0, randoms=300_000))
    first, second = split_counts(study, 0.7)
    assert len(first.events) + len(second.events) == len(study.events)
    assert [*level(osem(first)), *level(osem(second))] == pytest.approx([500] * 2, rel=0.04)
    assert first.parts.response is study.parts.response


def test_a_wrong_normalisation_is_noticed():
    scan = list_mode()
    right = Study(**scan)
    assert not right.count_fit(osem(right)).notices()
    wrong = Study(**scan | {"efficiency": 1 + 0.3 * np.cos(np.arange(960) * np.pi / 12)})
    assert "counts of a view differ" in wrong.count_fit(osem(wrong)).notices()[0]


@pytest.mark.parametrize("name", ["scan.h5", "scan.npz"])
@pytest.mark.parametrize("binned", [False, True])
def test_a_saved_scan_is_the_same_scan(name, binned, tmp_path):
    study = Study(**list_mode(20.0, half_life=20.0, uneven=True, randoms=5000))
    study = bin_events(study, span=3, tof_bins=3, tof_bin_width=500) if binned else study
    save(study, tmp_path / name)
    loaded = load(tmp_path / name)
    assert (loaded.notices, loaded.applied) == (study.notices, study.applied)
    assert relative_error(MLEM(2)(loaded).image, MLEM(2)(study).image) < 1e-6


def test_a_file_is_reframed_by_its_durations(tmp_path):
    scan = list_mode(20.0) | {"frame_start": [1, 5], "frame_duration": [4, 5]}
    scan = {name: value for name, value in scan.items() if value is not None}
    np.savez(tmp_path / "scan.npz", **scan, truth=np.ones((2, 10, 20, 20)))
    study = load(tmp_path / "scan.npz", frame_duration=[1, 2, 3])
    assert study.frame_start.tolist() == [1, 2, 4]
    assert study.truth is None
    times = scan["event_time"]
    counts = [each.counts for each in study.model.frames]
    assert counts == np.histogram(times, [1, 2, 4, 7])[0].tolist()


def test_a_sinogram_file_of_the_first_version_keeps_its_meaning(tmp_path):
    extras = {"scanner": "Biograph", "half_life": 100.0, "delayed": np.ones(3), "events": 7}
    np.savez(tmp_path / "scan.npz", counts=np.ones((2, 6, 8)), bin_size=2.0, **extras)
    study = load(tmp_path / "scan.npz")
    assert (study.half_life, study.scanner, study.angles is None) == (None, None, False)


def test_what_is_missing_is_taken_from_the_events_and_said():
    scan = list_mode(randoms=30_000)
    given = {name: scan[name] for name in ("events", "event_time", "event_tof", "delayed")}
    study = Study(**given, crystals=crystals(), tof_resolution=400)
    assert study.fov_radius == pytest.approx(100, abs=2)
    assert study.coincidence_window == pytest.approx(2400, rel=0.02)
    assert (study.max_ring_difference, study.units, study.slices) == (9, None, 19)
    told = " ".join(study.notices)
    for name in ("fov_radius", "coincidence_window", "crystal_area", "half_life", "delayed_time"):
        assert f"No {name} was given" in told
    assert study.applied["calibration"] == study.applied["attenuation"] == "not applied"
    assert study.applied["randoms"] == "applied"


@pytest.mark.parametrize(
    ("change", "told"),
    [
        (lambda scan: {"event_time": scan["event_time"][::-1]}, "runs backwards"),
        (lambda scan: {"frame_duration": [5]}, "events lie in no frame"),
        (lambda scan: {"frame_duration": [20]}, "up to 50% of frame 1"),
        (lambda scan: {"event_time": scan["event_time"] + 0.4}, "up to 4% of frame 1"),
        (lambda scan: {"event_time": paused(scan["event_time"])}, "up to 20% of frame 1"),
        (lambda scan: {"event_tof": 0.15 * scan["event_tof"]}, "Is it in mm"),
        (lambda scan: {"crystal_area": 0.98}, "Check its unit"),
        (lambda scan: {"crystal_area": None, "factors": 0.9}, "uncalibrated"),
        (lambda scan: {"scanner": "Our prototype"}, "name is ignored"),
        (lambda scan: {"scanner": "mmr"}, "name is ignored"),
        (lambda scan: {"pixel_size": None}, "mu_map is taken to have the default pixel_size"),
        (
            lambda scan: {"delayed": scan["events"], "delayed_time": 1000 * scan["event_time"]},
            "their clocks differ",
        ),
        (lambda scan: {"fov_radius": 40}, "lie beyond fov_radius"),
        (lambda scan: {"efficiency": np.arange(960) % 50}, "dead crystal"),
        (lambda scan: {"coincidence_window": 500}, "full width"),
    ],
)
def test_doubtful_input_gets_a_notice(change, told):
    scan = list_mode(20.0)
    assert told in " ".join(Study(**scan | change(scan)).notices)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda scan: {"events": scan["events"] + 1}, "counted from 0"),
        (lambda scan: {"events": scan["events"] - 1}, "whole numbers from 0"),
        (lambda scan: {"events": scan["events"].T}, "Transpose"),
        (lambda scan: {"events": np.empty((0, 2))}, "is empty"),
        (lambda scan: {"event_time": scan["event_time"][1:]}, "event_time has shape"),
        (lambda scan: {"event_time": scan["event_time"] * np.nan}, "NaN"),
        (lambda scan: {"event_time": None, "frame_duration": [1, 2]}, "needs event_time"),
        (lambda scan: {"event_tof": scan["event_tof"] / 1000}, "in ps"),
        (lambda scan: {"tof_resolution": None}, "needs tof_resolution"),
        (lambda scan: {"tof_resolution": 0.4}, "not ns"),
        (lambda scan: {"crystals": None}, "need their scanner"),
        (lambda scan: {"crystals": crystals() / 1000}, "in mm"),
        (lambda scan: {"efficiency": np.ones(961)}, "needs 960"),
        (lambda scan: {"frame_start": 50}, "No event lies in any frame"),
        (lambda scan: dict.fromkeys(GRID), "no size in mm"),
        (lambda scan: {"background": 1.0}, "no background"),
        (lambda scan: {"units": "SUV"}, "activity concentration"),
        (lambda scan: {"bin_size": 2.0}, "describes 2D PET"),
        (lambda scan: {"counts": np.ones((4, 4))}, "either events or counts"),
        (lambda scan: {"image_offset": (0, 0, 500)}, "outside the field"),
        (lambda scan: {"mu_map": torch.zeros(10, 20, 20, requires_grad=True)}, "gradient"),
    ],
)
def test_bad_input_is_named(change, cause):
    scan = list_mode(20.0)
    with pytest.raises(InputError, match=cause):
        Study(**scan | change(scan))


def test_a_named_scanners_sinogram_is_known_by_its_shape():
    study = Study(counts=np.ones((1, 9, 64, 48, 57)), scanner="small", span=1, **GRID)
    assert (study.layout.tof_bins, study.tof_resolution) == (9, 400)
    with pytest.raises(InputError, match="Check scanner, span"):
        Study(counts=np.ones((64, 48, 57)), scanner="small")


@pytest.mark.slow
def test_the_water_of_another_simulators_body():
    folder = shared_data("simset-body")
    study, kind = load(folder / "scan.npz"), np.load(folder / "answers.npz")["kind"]
    kept = torch.from_numpy((kind == 0) | (kind == 3))
    names = "events", "event_time", "event_tof"
    image = osem(study.replace(**{name: getattr(study, name)[kept] for name in names}))
    water = -torch.nn.functional.max_pool3d(-(study.labels[None] == 1).float(), 3, 1, 1) > 0
    assert float(image[water].mean()) == pytest.approx(81.1, rel=0.03)


@pytest.mark.parametrize(
    "limit", [{"fov_radius": 40.0}, {"fov_radius": 500.0}, {"max_ring_difference": 2}], ids=str
)
def test_a_limit_on_the_pairs_leaves_the_randoms_of_a_sinograms_bins(limit):
    layout = SinogramLayout("small", bins=41)
    delayed = 5 * layout.sum_of_products(layout.scanner.live.flatten().float())
    study = Study(counts=delayed, delayed=delayed, layout=layout, **limit)
    bins = study.binned_model
    assert relative_error(bins.background, delayed * (bins.gain > 0)) < 0.01
    assert any("is ignored" in each for each in study.notices) == ("max_ring_difference" in limit)


def test_rebinned_slices_keep_their_place_in_the_patient_and_their_corrections():
    scanner = RingScanner.cylinder(3, 16, 30.0, 8.0)
    layout = SinogramLayout(replace(scanner, ring_z=scanner.ring_z + 20))
    place = {"patient_position": "HFS", "patient_origin": [1.0, 2, 3], "corrected_for": "decay"}
    slices = rebin_slices(Study(counts=torch.ones(layout.shape), layout=layout, **place))
    assert (slices.patient_position, slices.applied["decay"]) == ("HFS", "applied")
    assert slices.patient_origin.tolist() == pytest.approx([1, 2, -17])  # z runs to the feet
