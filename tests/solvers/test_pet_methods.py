"""What every PET method promises."""

import inspect
from pathlib import Path

import pytest
import torch
from omegaconf import OmegaConf

import torchrecon as tr
from tests.scans import equipped, tiny_study
from tests.support import relative_error
from torchrecon import InputError
from torchrecon.operators import Gradient
from torchrecon.regularizers import NonlocalLowRank, NormRegularizer, Quadratic
from torchrecon.solvers import FPPG, METHODS, MLEM, PoissonTV, create
from torchrecon.solvers.methods import defaults

NEED_MORE_THAN_COUNTS = {"de", "sdes", "patlak", "spline", "fads", "sifads"}
NAMES = [name for name in METHODS if name not in NEED_MORE_THAN_COUNTS]
every_method = pytest.mark.parametrize("name", NAMES)


def short(name, iterations=12):
    return create(name) if name == "fbp" else create(name, iterations=iterations)


@every_method
@pytest.mark.parametrize("slices", [None, 2])
def test_it_finds_the_object_in_its_unit_without_the_truth(name, slices):
    study = equipped(name, tiny_study(size=12, counts=[3e5, 5e5, 8e5], slices=slices))
    options = {"fbp": {"filter": "ramp"}, "kem": {"neighbours": 4}}.get(name, {"iterations": 30})
    image = create(name, **options)(study.replace(truth=None)).image
    assert image.dtype == torch.float64
    assert relative_error(image, study.truth) < 0.2


@every_method
@pytest.mark.parametrize("unit", [1e3, 1e-7])
def test_a_change_of_unit_changes_only_the_unit(name, unit):
    study = equipped(name, tiny_study(size=10)).to(torch.float32)
    image = short(name)(study).image
    assert image.dtype == torch.float32
    assert (
        relative_error(unit * short(name)(study.replace(factors=unit * study.factors)).image, image)
        < 1e-3
    )


@every_method
def test_lengths_in_cm_change_only_the_unit(name):
    study = equipped(name, tiny_study(size=10))
    in_cm = study.replace(bin_size=0.2, pixel_size=0.2, slice_thickness=0.3)
    assert relative_error(short(name)(in_cm).image / 10, short(name)(study).image) < 1e-6


@every_method
def test_empty_frames_dead_bins_and_unseen_pixels_give_a_finite_image(name):
    study = tiny_study(size=10, counts=[1e-9, 3.0, 500.0, 500.0], background=0).to(torch.float32)
    factors = study.factors.clone()
    factors[0], factors[3], factors[:, 2], factors[..., 4] = factors[1], 0, 0, 0
    one_side = {
        "counts": study.counts[:, :5],
        "factors": factors[:, :5],
        "angles": study.angles[:5],
    }
    study = equipped(name, study.replace(**one_side, image_shape=(24, 24), truth=None))
    result = short(name, 40)(study)
    assert result.image.isfinite().all()
    assert all(torch.tensor(record.objective).isfinite() for record in result.history)
    assert study.model.project(result.image)[0].sum() < 2
    assert study.model.project(result.image)[2].sum() > 0.5 * study.model.counts[2].sum()


@every_method
def test_a_scan_without_a_count_gives_a_finite_image(name):
    study = equipped(name, tiny_study()).to(torch.float32)
    assert short(name)(study.replace(counts=0 * study.counts)).image.isfinite().all()


@every_method
def test_counts_in_dead_bins_are_ignored(name):
    study = equipped(name, tiny_study())
    dead = torch.arange(study.counts.shape[-1]) == 3
    study = study.replace(factors=study.factors * ~dead)
    assert torch.equal(
        short(name)(study.replace(counts=study.counts + 99 * dead)).image, short(name)(study).image
    )


@pytest.mark.parametrize("name", NAMES[1:])
def test_a_step_changes_no_input_and_a_restored_run_ends_like_an_unbroken_one(name):
    study, solver = equipped(name, tiny_study()), short(name, 6)
    state = short(name, 3)(study).state
    saved = {key: torch.as_tensor(value).clone() for key, value in state.flatten().items()}
    solver.step(state, study)
    assert all(torch.equal(torch.as_tensor(v), saved[k]) for k, v in state.flatten().items())
    resumed = solver(study, state=solver.init(study).restore(saved))
    assert torch.equal(resumed.image, solver(study).image)


@every_method
def test_negative_data_suit_least_squares_and_are_refused_by_the_rest(name):
    study = equipped(name, tr.simulate("thorax", size=48, frames=1, counts=1e5))
    corrected = study.replace(
        counts=study.counts - study.background, background=0, precorrected=True
    )
    assert corrected.counts.min() < 0
    if name in ("fbp", "pwls", "ls_tv", "tv_al", "ist_tv"):
        assert relative_error(short(name, 50)(corrected).image, short(name, 50)(study).image) < 0.1
    else:
        with pytest.raises(InputError, match="least-squares"):
            short(name)(corrected)


@pytest.mark.parametrize("unit", [1e-4, 1e3])
def test_corrected_data_in_any_unit_are_smoothed_as_their_counts_would_be(unit):
    study = tr.simulate("thorax", size=48, frames=3, counts=2e5)
    corrected = study.replace(
        counts=unit * (study.counts - study.background),
        factors=unit * study.factors,
        background=0,
        precorrected=True,
    )
    assert relative_error(create("pwls")(corrected).image, create("pwls")(study).image) < 0.1


@pytest.mark.parametrize("name", ["dct", "st_tv"])
@pytest.mark.slow
def test_gradients_with_respect_to_factors_match_finite_differences(name):
    study, solver = tiny_study(frames=2, size=4), create(name)

    def two_steps(factors):
        scan = study.replace(factors=factors)
        return solver.step(solver.step(solver.init(scan), scan), scan).image

    assert torch.autograd.gradcheck(
        two_steps, study.factors.clone().requires_grad_(), fast_mode=True
    )


@pytest.mark.parametrize("name", METHODS)
def test_its_configuration_file_has_the_defaults_of_python(name):
    config = OmegaConf.load(Path(__file__).parents[2] / "conf" / "method" / f"{name}.yaml")
    assert config == OmegaConf.create({"name": name, **defaults(name)})


def test_mistakes_get_the_nearest_name():
    with pytest.raises(InputError, match="Did you mean osem"):
        create("osme")
    with pytest.raises(InputError, match="Did you mean weight"):
        create("dct", wieght=2)
    with pytest.raises(InputError, match="number or auto"):
        create("dct", weight="best")
    with pytest.raises(InputError, match="needs a NormRegularizer, not Quadratic"):
        PoissonTV(Quadratic())


def test_a_method_that_repeats_the_options_of_its_part_repeats_their_defaults():
    assert defaults("de").items() < defaults("sdes").items()
    of_the_term = inspect.signature(NonlocalLowRank).parameters.values()
    assert all(defaults("nonlocal")[each.name] == each.default for each in of_the_term)


def test_either_term_of_nonlocal_can_be_switched_off():
    study = tiny_study()
    only_tv = create("nonlocal", low_rank=0, tv=1.0, iterations=5, start="flat")(study).image
    assert torch.equal(
        only_tv, create("st_tv", spatial=1.0, temporal=0, iterations=5, start="flat")(study).image
    )
    plain = {"tv": 0, "iterations": 5, "start": "flat", "momentum": 0}
    neither = create("nonlocal", low_rank=0, **plain)(study).image
    torch.testing.assert_close(neither, MLEM(5)(study).image)
    assert relative_error(create("nonlocal", **plain)(study).image, neither) > 0.01


def test_a_users_regularizer_needs_only_an_operator():
    class AnisotropicTV(NormRegularizer):
        def operator(self, image):
            return Gradient(image.shape[-2:])

    study = tiny_study(size=12, counts=[5e3])
    errors = [
        relative_error(FPPG(AnisotropicTV(), weight)(study).image, study.truth) for weight in (0, 1)
    ]
    assert errors[1] < 0.7 * errors[0]


@pytest.mark.parametrize("name", ["dct", "tnn", "nonlocal"])
def test_the_plain_torch_path_that_a_gpu_takes_gives_the_same_image(name, monkeypatch):
    compiled = short(name)(tiny_study(size=10, slices=2)).image
    for module in ("patch_dual", "patch_max", "singular_values", "transpose"):
        monkeypatch.setattr(f"torchrecon.kernels.{module}.can_compile", lambda tensor: False)
    assert relative_error(short(name)(tiny_study(size=10, slices=2)).image, compiled) < 1e-9
