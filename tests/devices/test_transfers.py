"""Once the first step has built the tables, a step neither uploads nor waits for a download."""

from functools import cache

import pytest
import torch

import torchrecon as tr
from tests.catalog import OPERATORS, SCANS, solver
from tests.devices.ledger import Ledger
from tests.devices.simulated import simulated
from tests.learning.support import EVERYTHING, disturbed
from tests.support import randn, relative_error
from torchrecon.corrections.scatter.table import ScatterTable
from torchrecon.physics import bin_events
from torchrecon.physics.models import chunked
from torchrecon.solvers import METHODS

pytestmark = pytest.mark.slow

# One scan of each class in `physics.kinds`, and both cameras.
MODALITIES = {
    "sinogram": "pet",
    "events": "pet",
    "3D sinogram": "pet",
    "parallel hole": "spect",
    "pinhole": "spect",
}
REFUSED = {"pet": ("spline", "fads", "sifads"), "spect": ("de", "sdes", "basis", "patlak")}
# FBP has only the first step.
STEPS = [
    (kind, method)
    for kind, modality in MODALITIES.items()
    for method in METHODS
    if method not in ("fbp", *REFUSED[modality])
]


@cache
def scan(kind, device, with_anatomy=False):
    study = SCANS[kind][0]()
    study = study.replace(anatomy=randn(*study.grid_shape)) if with_anatomy else study
    return study.to(torch.float32).to(device)


@torch.no_grad()
def second_step(method, study, ledger):
    state = method.step(method.init(study), study)
    ledger.clear()
    return method.step(state, study)


@pytest.mark.parametrize(("kind", "method"), STEPS)
def test_a_step_of_every_method(kind, method):
    with_anatomy = method == "bowsher" or kind != "sinogram"
    with simulated("cuda", ledger := Ledger()) as device:
        second_step(solver(method), scan(kind, device, with_anatomy), ledger)
    assert not ledger.uploads
    # The scan's own time courses decide how often `learned` runs its network, and on what box.
    assert method == "learned" or not ledger.downloads


def test_without_float64_only_the_time_courses_of_learned_are_uploaded():
    with simulated("mps", ledger := Ledger()) as device:
        second_step(solver("learned"), scan("sinogram", device), ledger)
    assert ledger.uploads.total() == 1


@pytest.mark.parametrize("backend", ["cuda", "mps"])
def test_a_large_sinogram_expands_its_corrections_on_the_device(backend, monkeypatch):
    monkeypatch.setattr(chunked, "_MOST_KEPT_BINS", 0)
    scatter = ScatterTable(randn(2, 6, 2, 6, 2, 5).abs().float(), randn(3, 2).abs(), 30, -8, 8, 9)
    study = bin_events(SCANS["events"][0](), span=3, mashing=3, tof_bins=3, tof_bin_width=150.0)
    study = study.replace(scatter=scatter).to(torch.float32)
    assert study.applied["scatter"] == study.applied["randoms"] == "applied"
    expected = second_step(solver("osem"), study, Ledger()).image
    with simulated(backend, ledger := Ledger()) as device:
        image = second_step(solver("osem"), study.to(device), ledger).image
        assert not ledger.uploads + ledger.downloads
        assert relative_error(image.cpu(), expected) < 1e-5


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator(name):
    operator = OPERATORS[name]()
    with simulated("mps", ledger := Ledger()) as device:
        x = randn(*operator.input_shape).float().to(device)
        for _ in range(2):
            ledger.clear()
            operator.adjoint(operator(x))
    assert not ledger.uploads + ledger.downloads


@pytest.mark.parametrize("method", ["dct", "poisson_tv"])
def test_a_training_step_makes_no_upload(method):
    network = disturbed(tr.unroll(solver(method), 2, learn=EVERYTHING, block="beside", channels=2))
    with simulated("mps", ledger := Ledger()) as device:
        network.to(device)
        for _ in range(2):
            ledger.clear()
            network(scan("sinogram", device)).square().sum().backward()
    assert not ledger.uploads
