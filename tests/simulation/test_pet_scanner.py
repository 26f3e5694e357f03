import math
from dataclasses import dataclass, fields
from importlib.resources import files

import pytest
import torch
from omegaconf import OmegaConf

from tests.support import relative_error
from torchrecon import InputError, simulate
from torchrecon.simulation import (
    Brain,
    Derenzo,
    PETScanner,
    Phantom,
    Tissue,
    create_phantom,
    create_scanner,
)
from torchrecon.simulation.catalog import PHANTOMS, SCANNERS
from torchrecon.simulation.schedule import parse_schedule


@dataclass(frozen=True, kw_only=True)
class Disc(Phantom):
    """Water at 5 kBq/mL, 60 mm in radius, centred at x = 30, y = -20."""

    def reference_tissues(self):
        return (Tissue("water", 5.0),)

    def labels(self, grid, time=0.0):
        _, y, x = grid.coordinates()
        return ((x - 30).hypot(y + 20) <= 60).long()


def test_trues_are_the_attenuated_chords_of_a_decaying_disc():
    scanner = PETScanner(size=64, views=12, schedule=[600, 1200], half_life=600, resolution=0)
    study = scanner.expected(Disc())
    centre = 30 * study.angles.cos() + 20 * study.angles.sin()
    chord = 2 * (60**2 - (study.bin_positions - centre[:, None]) ** 2).clamp_min(0).sqrt()
    decays = torch.tensor([1 / 2, 3 / 8]).view(2, 1, 1)
    expected = decays * chord * (-0.0096 * chord).exp()
    trues = study.counts - study.background
    assert relative_error(trues / trues.sum(), expected / expected.sum()) < 0.04
    assert float(trues[1].sum() / trues[0].sum()) == pytest.approx(0.75)
    assert float(study.factors[0].min() / study.factors[0].max()) == pytest.approx(
        math.exp(-0.0096 * 120), rel=0.02
    )
    assert float(study.truth[0].sum()) * 4**2 == pytest.approx(5 * math.pi * 60**2, rel=0.01)
    assert study.units == "kBq/mL" and study.notices == ()


def test_counts_and_fractions_are_those_asked_for():
    def share(**options):
        study = PETScanner(size=24, frames=3, counts=5e5, **options).expected(Brain())
        assert float(study.counts.sum()) == pytest.approx(5e5, rel=1e-5)
        return (study.background.sum((1, 2)) / study.counts.sum((1, 2))).tolist()

    assert share(scatter_fraction=0.4, randoms_fraction=0) == pytest.approx([0.4] * 3, 1e-5)
    assert share(scatter_fraction=0.4, randoms_fraction=0.1) == pytest.approx([0.46] * 3, 1e-5)
    assert share(scatter_fraction=0, randoms_fraction=0, attenuation=False) == [0] * 3


@pytest.mark.parametrize("name", ["brain", "cardiac", "derenzo", "hoffman", "thorax"])
def test_the_truth_explains_the_counts(name):
    study = simulate(name, size=64, frames=4, counts=1e6)
    mean = study.model.mean(study.truth)
    assert float(((study.counts - mean) ** 2 / mean).mean()) == pytest.approx(1, abs=0.06)
    assert torch.equal(study.counts, study.counts.round())


@pytest.mark.parametrize("slices", [None, 3])
def test_only_the_finer_grid_parts_the_model_from_the_data(slices):
    def mismatch(oversampling):
        scanner = PETScanner(size=32, slices=slices, frames=2, oversampling=oversampling)
        study = scanner.expected(Brain())
        return relative_error(study.model.mean(study.truth), study.counts)

    assert mismatch(1) < 1e-5 and 1e-3 < mismatch(2) < 0.05


def test_blur_lowers_the_peaks_and_is_recorded():
    sharp, blurred = (
        PETScanner(size=48, frames=1, resolution=fwhm).expected(Derenzo()) for fwhm in (0, 15)
    )
    assert blurred.resolution == 15 and torch.equal(sharp.truth, blurred.truth)
    assert blurred.counts.diff().norm() < 0.5 * sharp.counts.diff().norm()


def test_noise_and_anatomy_have_separate_seeds():
    scanner = PETScanner(size=24, frames=2)
    state = torch.get_rng_state()
    first, again, noise, subject = (
        simulate("brain", scanner, seed=seed, subject=subject)
        for seed, subject in ((0, 0), (0, 0), (1, 0), (0, 1))
    )
    assert torch.equal(first.counts, again.counts)
    assert torch.equal(first.truth, noise.truth) and not torch.equal(first.counts, noise.counts)
    assert not torch.equal(first.truth, subject.truth)
    assert first.projector is subject.projector
    assert simulate("brain", scanner, resolution=9).projector.fwhm == 9
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("text", ["2x5 1x7.5", "2x5+7.5", "2 \u00d7 5 s, 1 X 7.5s", [5, 5, 7.5]])
def test_schedules_as_people_write_them(text):
    assert parse_schedule(text).end.tolist() == [5, 10, 17.5]


def test_a_schedule_cut_anew():
    assert parse_schedule("2x10 2x100", 2).duration.tolist() == pytest.approx([20, 200])
    assert parse_schedule("30x0.1", 4).duration.tolist() == [0.1] * 4


@pytest.mark.parametrize(
    ("name", "size", "frames", "seconds", "counts"),
    [
        ("haggstrom_brain", 256, 28, 3600, 28 * 1.5e5),
        ("haggstrom_cardiac", 128, 150, 15, 150 * 1.5e4),
        ("xie", 64, 18, 1200, 1e7),
        ("cui_brain", 64, 30, 5400, 1e6),
        ("cui_thorax", 128, 18, 3600, 1e5),
    ],
)
def test_presets_have_the_papers_figures(name, size, frames, seconds, counts):
    scanner = create_scanner(name)
    schedule = parse_schedule(scanner.schedule)
    assert (scanner.size, len(schedule), scanner.counts) == (size, frames, counts)
    assert float(schedule.end[-1]) == pytest.approx(seconds)


@pytest.mark.parametrize(
    ("group", "names", "create"),
    [("phantom", PHANTOMS, create_phantom), ("scanner", SCANNERS, create_scanner)],
)
def test_config_files_hold_every_option_with_its_default(group, names, create):
    paths = list((files("torchrecon.conf") / group).iterdir())
    assert {path.stem for path in paths} == set(names) >= set(PHANTOMS)
    for path in paths:
        config = OmegaConf.to_container(OmegaConf.load(path))
        given = {"image": torch.eye(2)} if "image" in config else {}
        from_file, default = create(**config | given), create(path.stem, **given)
        options = {each.name for each in fields(default) if not each.name.startswith("_")}
        assert config.keys() - {"name"} == options, path.name
        for option in options - given.keys():
            assert getattr(from_file, option) == getattr(default, option), path.name


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"phantom": "brian"}, "Did you mean brain"),
        ({"scanner": "d710"}, "Unknown scanner"),
        ({"count": 1e6}, "Did you mean counts"),
        ({"counts": 0}, "counts"),
        ({"counts": 1e30}, "counts"),
        ({"size": 12.5}, "size"),
        ({"views": 0}, "views"),
        ({"seed": -1}, "seed"),
        ({"scatter_fraction": 29}, "below 1"),
        ({"attenuation": "no"}, "true or false"),
        ({"schedule": "6x5 min"}, "Cannot read 'min'"),
        ({"schedule": "3x0"}, "lasts 0"),
        ({"tracer": "water"}, "Unknown tracer"),
        ({"lesions": 4}, "lesions"),
        ({"variation": 3}, "variation"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        simulate(**{"size": 8} | options)
