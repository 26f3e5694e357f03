"""Scatter from energy windows, against photons that are followed through water one by one."""

import numpy as np
import pytest
import torch

from tests.io.test_spect_dialects import FRAMES, SIMIND, camera, interfile, told
from torchrecon import InputError, Study, load, save, solvers
from torchrecon.corrections import with_window_scatter
from torchrecon.physics import split_counts
from torchrecon.physics.materials import water_attenuation

RADIUS, BINS, BIN_SIZE, VIEWS = 100.0, 32, 8.0, 24
PEAK, BELOW, ABOVE = (126.5, 154.5), (120.5, 126.5), (154.5, 160.5)
ELECTRONS, ELECTRON_RADIUS = 3.343e20, 2.818e-12  # in a mm^3 of water; mm


def klein_nishina(energy, cosine):
    """The cross-section in units of half the electron's radius squared, and the energy after."""
    kept = 1 / (1 + energy / 511 * (1 - cosine))
    return kept**2 * (kept + 1 / kept - 1 + cosine**2), energy * kept


KEV = np.linspace(20, 141, 60)
MU = np.array([water_attenuation(each) for each in KEV])


def one_view(photons=150_000, seed=0):
    """Follow 140.5 keV photons from a long uniform cylinder, and force each towards the camera.

    Return the bin, the measured energy, the weight and whether it scattered, of each detection.
    The weights sum to the attenuated line integrals of an activity of 1.
    """
    random = np.random.default_rng(seed)
    r, phi = RADIUS * np.sqrt(random.random(photons)), random.uniform(0, 2 * np.pi, photons)
    place = np.column_stack([r * np.cos(phi), r * np.sin(phi), 0 * r])
    energy, weight = (
        np.full(photons, 140.5),
        np.full(photons, np.pi * RADIUS**2 / BIN_SIZE / photons),
    )

    def anywhere(count):
        way = random.normal(size=(count, 3))
        return way / np.linalg.norm(way, axis=1, keepdims=True)

    def detect(energy, weight, scattered):
        depth = np.sqrt(RADIUS**2 - place[:, 0] ** 2) - place[:, 1]
        measured = random.normal(energy, 0.095 / 2.355 * np.sqrt(140.5 * energy))
        escaped = weight * np.exp(-np.interp(energy, KEV, MU) * depth)
        return (
            place[:, 0] // BIN_SIZE + BINS // 2,
            measured,
            escaped,
            np.full(len(depth), scattered),
        )

    found, way = [detect(energy, weight, False)], anywhere(photons)
    for _ in range(4):
        mu = np.interp(energy, KEV, MU)
        place = place + way * (random.exponential(size=len(mu)) / mu)[:, None]
        inside = np.hypot(place[:, 0], place[:, 1]) < RADIUS
        place, way, energy, weight, mu = (a[inside] for a in (place, way, energy, weight, mu))
        weight = weight * 2 * np.pi * ELECTRON_RADIUS**2 * ELECTRONS / mu
        chance, after = klein_nishina(energy, way[:, 1])
        found.append(detect(after, weight * chance, True))
        before, way = way, anywhere(len(mu))
        chance, energy = klein_nishina(energy, (before * way).sum(1))
        weight = weight * chance
    return [np.concatenate(each) for each in zip(*found, strict=True)]


@pytest.fixture(scope="module")
def cylinder():
    """The scan of an activity of 1, and the true scatter of one row."""
    bins, energy, weight, scattered = one_view()

    def window(limits, chosen=True):
        inside = (limits[0] < energy) & (energy < limits[1]) & chosen
        return np.tile(np.bincount(bins.astype(int), weight * inside, BINS), (VIEWS, 2, 1))

    x = (np.arange(4 * BINS) - 2 * BINS + 0.5) * BIN_SIZE / 4
    water = (x**2 + x[:, None] ** 2 < RADIUS**2).reshape(BINS, 4, BINS, 4).mean((1, 3))
    study = Study(
        counts=window(PEAK),
        modality="spect",
        bin_size=BIN_SIZE,
        mu_map=water * water_attenuation(140.5),
        energy_range=PEAK,
        scatter_windows=np.stack([window(BELOW), window(ABOVE)]),
        scatter_ranges=[BELOW, ABOVE],
    )
    return study, window(PEAK, scattered)


def level(study):
    return solvers.OSEM(4, 4)(study).image[0, :, 9:23, 9:23].mean().item()


@pytest.mark.parametrize("windows", [1, 2])
def test_a_cylinder_of_water_gets_its_activity_back(cylinder, windows):
    study, truth = cylinder
    sides = {name: getattr(study, name)[:windows] for name in ("scatter_windows", "scatter_ranges")}
    corrected = with_window_scatter(study.replace(**sides))
    shares = [float(each.sum() / study.counts.sum()) for each in (corrected.background, truth)]
    assert level(study) > 1.25
    assert level(corrected) == pytest.approx(1, abs=0.04)
    assert shares[0] == pytest.approx(shares[1], abs=0.03)


def windows_file(folder, limits, levels, **attributes):
    ranges = [{"EnergyWindowLowerLimit": a, "EnergyWindowUpperLimit": b} for a, b in limits]
    listed = [{"EnergyWindowRangeSequence": [each]} for each in ranges]
    frames = np.concatenate([level * FRAMES for level in levels])
    return camera(folder, frames, EnergyWindowInformationSequence=listed, **attributes)


LIMITS, LEVELS = [(154, 161), (60, 90), (126, 154), (112, 126)], [1, 9, 20, 4]


def test_the_windows_beside_the_peak_are_found_in_dicom_and_interfile(tmp_path):
    keys = "number of energy windows := 4\npatient orientation := head_in\n"
    for number, limits in enumerate(LIMITS, 1):
        for end, limit in zip(("lower", "upper"), limits, strict=True):
            keys += f"energy window {end} level [{number}] := {limit}\n"
    header = interfile(tmp_path, keys, np.concatenate([level * FRAMES for level in LEVELS]))
    for path in (windows_file(tmp_path, LIMITS, LEVELS), header):
        study = load(path)
        assert study.photopeak == 140
        assert told(study, "corrections.scatter=auto")
        assert (study.applied["scatter"], study.background.sum()) == ("not applied", 0)
        corrected = with_window_scatter(study, fwhm=0)
        # (4 / 14 + 1 / 7) * 28 / 2 = 6
        np.testing.assert_allclose(corrected.background, study.counts[0] * 6 / 20, rtol=1e-6)
        assert told(corrected, "is 30% of the counts")
        assert not told(corrected, "corrections.scatter=auto")


def test_windows_are_matched_view_by_view(tmp_path):
    views = [*range(1, 9), *range(8, 0, -1)]
    path = windows_file(tmp_path, LIMITS[2:], [4, 1], AngularViewVector=views)
    study = load(path)
    np.testing.assert_array_equal(4 * study.scatter_windows.flip(1), study.counts)


def test_a_window_named_for_scatter_is_not_the_photopeak(tmp_path):
    names = [{"EnergyWindowName": name} for name in ("Lu177_SC", "Lu177_EM")]
    path = camera(
        tmp_path, np.concatenate([2 * FRAMES, FRAMES]), EnergyWindowInformationSequence=names
    )
    assert load(path).counts.sum() == FRAMES.sum()


def test_siminds_windows_come_in_files_of_their_own(tmp_path):
    lower = interfile(tmp_path / "w2", SIMIND, FRAMES, ("126.45", "112.4", "154.55", "126.45"))
    study = with_window_scatter(
        load(interfile(tmp_path, SIMIND, 4 * FRAMES), scatter_windows=[lower]), 0
    )
    np.testing.assert_allclose(study.background, study.counts[0] / 4, rtol=1e-5)


def test_a_list_of_window_files_may_come_as_text(tmp_path):
    sides = [("126.45", "120", "154.55", "126"), ("154.55", "161", "126.45", "155")]
    lower, upper = (interfile(tmp_path / str(i), SIMIND, changes=c) for i, c in enumerate(sides))
    study = load(interfile(tmp_path, SIMIND), scatter_windows=f"[{lower},{upper}]")
    assert study.scatter_ranges.tolist() == [[120, 126], [155, 161]]


def test_smoothing_lowers_the_noise_and_keeps_the_level_up_to_a_padded_edge():
    live = torch.zeros(16, 24, 24)
    live[:, 6:] = 1
    side = torch.poisson(2 * live, torch.Generator().manual_seed(0))
    study = Study(counts=50 * live, modality="spect", bin_size=4.0, scatter_windows=side)
    background = with_window_scatter(study, weights=[3]).background
    assert background[:, 6].mean().item() == pytest.approx(6, rel=0.05)
    assert background[:, 6:].std() < 3 * side[:, 6:].std() / 5
    assert not background[:, :6].any()


def test_the_study_knows_whether_its_background_is_scatter(tmp_path):
    study = with_window_scatter(load(windows_file(tmp_path, LIMITS, LEVELS)))
    for name in ("scan.h5", "scan.npz"):
        save(study, tmp_path / name)
        again = load(tmp_path / name)
        assert again.applied == study.applied
        assert torch.equal(again.scatter_windows, study.scatter_windows)
    assert study.applied["scatter"] == split_counts(study, 0.5)[0].applied["scatter"] == "applied"
    assert study.replace(background=1).applied["scatter"] == "unknown"
    assert load(tmp_path / "scan.h5", background=None).applied["scatter"] == "not applied"


@pytest.mark.parametrize(
    ("limits", "levels", "message"),
    [
        ([(126, 154), (60, 90)], [4, 1], "no energy window just below"),
        ([(126, 154), (154, 161)], [4, 1], "no energy window just below"),
        ([(126, 154), (123, 126)], [4, 3], "350% of the counts"),
    ],
)
def test_windows_that_give_no_scatter_are_refused(tmp_path, limits, levels, message):
    with pytest.raises(InputError, match=message):
        with_window_scatter(load(windows_file(tmp_path, limits, levels)))
