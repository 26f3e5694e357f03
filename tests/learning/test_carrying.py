"""What a block does in one iteration reaches the next, whatever the solver."""

from dataclasses import replace

import pytest
import torch
from torch import nn

import torchrecon as tr
from tests.learning.support import disturbed, pet
from tests.learning.test_unroll import ITERATIVE, scan_for
from tests.support import relative_error
from torchrecon.learning import load_network, save_network
from torchrecon.solvers import create
from torchrecon.solvers.methods import defaults

WITH_MOMENTUM = [name for name in ITERATIVE if "momentum" in defaults(name)]
SOLVERS = [(name, {}) for name in ITERATIVE]
SOLVERS += [(name, {"momentum": momentum}) for name in WITH_MOMENTUM for momentum in (0.0, 0.2)]


class Marking(nn.Module):
    """Marks the image with a checkerboard after the first step. The data hardly see it."""

    def forward(self, image, before, model, progress):
        return image * (1 + pattern(image) / 2) if progress < 1 else image


def pattern(image):
    rows, cols = (torch.arange(size) for size in image.shape[-2:])
    return ((rows[:, None] + cols) % 2 * 2 - 1).to(image)


@pytest.mark.parametrize(("name", "options"), SOLVERS)
def test_the_next_step_goes_on_from_the_image_of_the_block(name, options):
    # A penalty would rightly erase the pattern, and so would a kernel.
    unpenalised = {"weight": 0.0, "neighbours": 1} if name == "kem" else {"weight": 0.0}
    options = {key: unpenalised[key] for key in unpenalised.keys() & defaults(name)} | options
    solver, study = create(name, **options), scan_for(name)
    with torch.no_grad():
        plain, marked = (tr.unroll(solver, 2, block=b)(study) for b in (None, Marking()))
    left = ((marked - plain) * pattern(plain)).sum() / (plain.sum() / 2)
    assert left > 0.3


@pytest.mark.parametrize("name", ["dct", "poisson_tv", "st_tv", "kem", "pwls", "spline"])
def test_a_block_that_changes_nothing_carries_nothing(name):
    solver = create(name, **{"momentum": 0.0} if name in WITH_MOMENTUM else {})
    plain, study = tr.unroll(solver, 3), scan_for(name)
    assert relative_error(tr.unroll(solver, 3, block=nn.Identity())(study), plain(study)) < 1e-6


def test_a_network_that_was_trained_without_carrying_keeps_its_image(tmp_path):
    path = tmp_path / "model.ckpt"
    network = disturbed(tr.unroll(create("dct", momentum=0.0), 3, block="beside", learn=[]))
    save_network(network, path)
    assert torch.equal(load_network(path)(pet()), network(pet()))

    torch.save(torch.load(path) | {"version": 1}, path)
    save_network(load_network(path), path)
    earlier = load_network(path)
    state = earlier.solver.init(pet())
    for step in (1, 2, 3):
        stepped = earlier.solver.step(state, pet())
        image = earlier.block(stepped.image, state.image, pet().model, step / 3)
        state = replace(stepped, image=image)
    assert relative_error(earlier(pet()), image) < 1e-5
    assert relative_error(network(pet()), image) > 1e-3
