import pytest
import torch

import torchrecon as tr
from tests.learning.support import EVERYTHING, disturbed, pet, spect
from tests.scans import equipped
from tests.support import randn, relative_error
from torchrecon.errors import InputError
from torchrecon.regularizers import Hyperbolic, PatchDCT, TotalVariation
from torchrecon.solvers import FPPG, METHODS, create

ITERATIVE = [name for name in METHODS if name != "fbp"]


def scan_for(name, dtype=torch.float32):
    return spect(dtype) if name in ("spline", "fads", "sifads") else equipped(name, pet(dtype))


def loss_of(network, study):
    return ((network(study) - study.truth) / study.truth.amax()).square().sum()


def gradients(network, study):
    names, parameters = zip(*network.named_parameters(), strict=True)
    return dict(zip(names, torch.autograd.grad(loss_of(network, study), parameters), strict=True))


@pytest.mark.parametrize("name", ITERATIVE)
def test_an_untrained_network_is_the_solver_and_every_number_has_a_gradient(name):
    study = scan_for(name)
    network = tr.unroll(create(name), iterations=4)
    classical = create(name, iterations=4).replace(tolerance=0.0)(study).image
    assert relative_error(network(study), classical) < 1e-5
    for number, gradient in gradients(network, study).items():
        # Some weights of the shipped network read what only a volume has.
        reached = gradient.any() if number.endswith("own_weights") else gradient.all()
        assert gradient.isfinite().all() and reached, (number, gradient)


@pytest.mark.parametrize("name", ITERATIVE)
def test_gradients_match_finite_differences(name):
    study = scan_for(name, torch.float64)
    network = disturbed(tr.unroll(create(name), iterations=3, learn=EVERYTHING).double())
    assert_matches_differences(network, study)


@pytest.mark.parametrize("place", ["beside", "instead", "after", "fused"])
def test_gradients_through_a_block_match_finite_differences(place):
    network = tr.unroll(create("dct"), iterations=2, block=place, channels=4).double()
    assert_matches_differences(disturbed(network), pet(torch.float64))


@torch.no_grad()
def assert_matches_differences(network, study, step=1e-7):
    with torch.enable_grad():
        slopes = gradients(network, study)
    for name, parameter in network.named_parameters():
        direction = randn(parameter.numel()).view(parameter.shape)
        parameter += step * direction
        above = loss_of(network, study)
        parameter -= 2 * step * direction
        below = loss_of(network, study)
        parameter += step * direction
        expected = pytest.approx(float(above - below) / (2 * step), rel=1e-3, abs=1e-7)
        assert float((slopes[name] * direction).sum()) == expected, name


@pytest.mark.parametrize("place", ["beside", "after"])
def test_an_untrained_block_changes_nothing_and_yet_every_layer_has_a_gradient(place):
    network = tr.unroll(create("dct"), iterations=3, block=place, learn=EVERYTHING)
    assert relative_error(network(pet()), create("dct", iterations=3)(pet()).image) < 1e-5
    for name, gradient in gradients(network, pet()).items():
        assert gradient.isfinite().all() and gradient.norm() > 1e-4, name


def test_a_block_instead_of_the_regularizer_starts_from_the_unpenalised_solver():
    network = tr.unroll(create("dct"), iterations=3, block="instead")
    unpenalised = create("dct", iterations=3, weight=0.0)(pet()).image
    assert relative_error(network(pet()), unpenalised) < 1e-5
    assert list(network.learned_numbers()) == ["step_size"]


@pytest.mark.parametrize(("log_fusion", "steps"), [(-30.0, 3), (30.0, 0)])
def test_fusion_runs_from_plain_em_to_the_block_alone(log_fusion, steps):
    study = pet(torch.float64)
    network = tr.unroll(create("mlem"), iterations=3, block="fused").double()
    network.log_fusion.data.fill_(log_fusion)
    expected = create("mlem", iterations=3)(study).image if steps else study.model.flat_image()
    assert relative_error(network(study), expected) < 1e-6


@pytest.mark.parametrize(
    ("solver", "sizes"),
    [
        (create("dct"), {"weight": 3, "step_size": 4, "dual_step_size": 3}),
        (create("dct", weight=0.0), {"step_size": 4}),
        (create("osem", fwhm=20.0), {"step_size": 4, "fwhm": 1}),
        (create("st_tv", temporal=0.0), {"weight": 4, "coupling": 4}),
        (FPPG(Hyperbolic()), {"weight": 4, "step_size": 4, "regularizer/delta": 4}),
        (
            FPPG(TotalVariation() + Hyperbolic()),
            {
                "step_size": 4,
                "dual_step_size": 3,
                "regularizer/parts/0/weight": 3,
                "regularizer/parts/1/weight": 4,
                "regularizer/parts/1/delta": 4,
            },
        ),
    ],
)
def test_only_numbers_that_can_matter_become_parameters(solver, sizes):
    network = tr.unroll(solver, iterations=4)
    assert {name: len(logs) for name, logs in network.numbers.logs.items()} == sizes
    assert all(gradient.all() for gradient in gradients(network, pet()).values())


def test_numbers_stay_positive_and_can_be_shared_and_leave_the_solver_alone():
    solver = create("dct", weight=2.0)
    network = tr.unroll(solver, iterations=3, learn=["weights"], shared=True)
    (parameter,) = network.parameters()
    parameter.data.fill_(-3.0)
    network(pet())
    assert network.learned_numbers() == {"weight": [pytest.approx(0.0995741)] * 3}
    assert solver.weight == 2.0 and not list(solver.parameters())


@pytest.mark.parametrize("name", ["dct", "tnn", "osem", "nonlocal", "sdes", "fads"])
def test_checkpointing_gives_the_same_gradients(name):
    def gradients_with(checkpointing):
        network = tr.unroll(create(name), 3, block="beside", checkpointing=checkpointing)
        return gradients(disturbed(network), scan_for(name).replace())

    torch.testing.assert_close(gradients_with(True), gradients_with(False))


def test_truncation_keeps_the_image_and_the_gradients_of_the_last_iterations():
    whole, cut = (tr.unroll(create("mlem"), 5, truncate=reach) for reach in (None, 2))
    assert torch.equal(whole(pet()), cut(pet()))
    (of_whole,), (of_cut,) = (gradients(each, pet()).values() for each in (whole, cut))
    torch.testing.assert_close(of_cut, of_whole[-2:])


@pytest.mark.parametrize("place", ["beside", "after", "fused"])
def test_a_change_of_unit_changes_only_the_unit(place):
    network, study = disturbed(tr.unroll(create("dct"), 3, block=place)), pet()
    in_becquerel = study.replace(factors=study.factors / 1000)
    in_centimetres = study.replace(
        pixel_size=study.pixel_size / 10,
        bin_size=study.bin_size / 10,
        resolution=study.resolution / 10,
        factors=study.factors * 10,
    )
    assert relative_error(network(in_becquerel) / 1000, network(study)) < 1e-4
    assert relative_error(network(in_centimetres), network(study)) < 1e-4


@pytest.mark.parametrize(
    "options", [{"size": 7, "frames": 1}, {"size": 18, "frames": 9, "slices": 2, "counts": 50}]
)
def test_one_network_serves_other_shapes(options):
    network = disturbed(tr.unroll(create("dct"), 2, block="beside", learn=EVERYTHING))
    study = tr.simulate(**options)
    for each in (study, study.to(torch.float64), study.replace(counts=0 * study.counts)):
        image = network(each)
        assert (image.shape, image.dtype) == (study.truth.shape, each.counts.dtype)
        assert image.isfinite().all() and (image >= 0).all()


def test_a_network_is_a_solver_that_can_stop_and_go_on():
    network = disturbed(tr.unroll(FPPG(PatchDCT()), 4, block="beside"))
    solver, seen = network.as_solver(), []
    result = solver(pet(), callbacks=[seen.append])
    torch.testing.assert_close(result.image, network(pet()))
    assert torch.equal(solver(pet(), state=seen[1].state).image, result.image)
    assert tr.unroll(create("pwls")).as_solver().accepts_precorrected


@pytest.mark.parametrize(
    ("solver", "options", "message"),
    [
        ("dct", {}, "takes a solver"),
        (create("dct", weight="auto"), {}, "not auto"),
        (create("dct"), {"iterations": 0}, "iterations"),
        (create("dct"), {"learn": ["weight"]}, "Did you mean weights"),
        (create("dct"), {"block": "besides"}, "Did you mean beside"),
        (create("dct"), {"block": "after", "channels": 5}, "even"),
        (create("dct"), {"shared": "no"}, "true or false"),
    ],
)
def test_bad_options_are_refused(solver, options, message):
    with pytest.raises(InputError, match=message):
        tr.unroll(solver, **options)
