import pytest
import torch
from scipy.ndimage import median_filter
from torch.nn.functional import avg_pool2d

import torchrecon as tr
from tests.scans import tiny_study
from tests.support import relative_error
from torchrecon.errors import InputError
from torchrecon.regularizers import PlugAndPlay
from torchrecon.solvers import FPPG, MLEM, PLHIO, SplitBregman


def box(x):
    return avg_pool2d(x, 3, stride=1, padding=1)


@pytest.mark.parametrize("kind", [FPPG, SplitBregman, PLHIO])
def test_with_a_linear_denoiser_it_reaches_the_minimum_of_its_quadratic(kind):
    study = tiny_study(frames=2, size=6)
    solver = kind(PlugAndPlay(box), 0.3, iterations=300, tolerance=0.0)
    image = solver(study).image.requires_grad_()
    (gradient,) = torch.autograd.grad(study.model.deviance(image), image)
    # Autograd of the value knows nothing of the gradient that the solver was given.
    (of_penalty,) = torch.autograd.grad(solver.penalty(study)(image), image)
    slope = (gradient + of_penalty) / study.model.sensitivity
    assert (of_penalty / study.model.sensitivity).abs().max() > 0.05
    assert (slope * image / image.max()).abs().max() < 1e-3 and slope.min() > -1e-3


def test_a_numpy_function_beats_mlem_at_any_iteration_and_in_any_unit():
    study = tr.simulate("thorax", size=32, frames=2, counts=3e4)
    solver = FPPG(PlugAndPlay(lambda x: median_filter(x, (1, 1, 3, 3))), iterations=30)
    image, steps = solver(study).image, []
    MLEM(30)(study, callbacks=[steps.append])
    errors = [relative_error(step.state.image, study.truth) for step in steps]
    assert relative_error(image, study.truth) < min(errors)
    in_becquerel = solver(study.replace(factors=study.factors / 1024)).image
    assert relative_error(in_becquerel / 1024, image) < 1e-3


def test_a_denoiser_that_works_in_place_cannot_harm_the_image():
    study = tiny_study(frames=2, size=6)
    denoisers = box, lambda x: x.copy_(box(x))
    assert torch.equal(*(FPPG(PlugAndPlay(each), iterations=3)(study).image for each in denoisers))


def test_strength_is_learned_only_where_the_denoiser_takes_sigma():
    def blend(x, sigma=None):
        return x.lerp(box(x), sigma)

    assert "regularizer.strength" not in tr.unroll(FPPG(PlugAndPlay(box))).learned_numbers()
    network = tr.unroll(FPPG(PlugAndPlay(blend)), 2)
    network(tiny_study(frames=2, size=6)).square().sum().backward()
    assert network.numbers.logs["regularizer/strength"].grad.all()


@pytest.mark.parametrize(
    ("denoiser", "options", "message"),
    [
        ("bm3d", {}, "module or function"),
        (torch.nn.Identity, {}, "module or function"),
        (box, {"strength": 2}, "does not take"),
        (box, {"layout": "3d"}, "Unknown layout"),
        (lambda x: (x, x), {}, "same shape, not a tuple"),
    ],
)
def test_bad_denoisers_are_refused(denoiser, options, message):
    with pytest.raises(InputError, match=message):
        FPPG(PlugAndPlay(denoiser, **options), iterations=1)(tiny_study(frames=2, size=6))
