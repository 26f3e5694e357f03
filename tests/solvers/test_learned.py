"""The shipped network. The tests over all methods cover its units, empty frames and gradients."""

import json
from io import BytesIO

import pytest
import torch

import torchrecon as tr
from tests.support import randn, relative_error
from torchrecon import InputError
from torchrecon.cli import main
from torchrecon.learning import load_network
from torchrecon.simulation import LabelMap, PETScanner, random_scan
from torchrecon.solvers import create
from torchrecon.solvers.learned import correction, weights
from torchrecon.solvers.learned.subspace import Subspace


def error(method, study):
    return relative_error(create(method)(study.replace(truth=None)).image, study.truth)


def test_the_weights_are_small_and_survive_their_file():
    data = weights.SHIPPED.read_bytes()
    assert len(data) < 2e6
    network = weights.decoded(data)
    again = weights.decoded(weights.encoded(network, {}))
    torch.testing.assert_close(again.state_dict(), network.state_dict(), rtol=0, atol=0)


def test_weights_of_another_version_are_refused():
    content = torch.load(BytesIO(weights.SHIPPED.read_bytes()), weights_only=True)
    torch.save(content | {"version": 99}, changed := BytesIO())
    with pytest.raises(InputError, match="holds version 99"):
        weights.decoded(changed.getvalue())


def test_it_draws_no_random_numbers():
    study, before = tr.simulate(size=16, frames=2), torch.get_rng_state()
    create("learned", iterations=1)(study)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("phantom", ["brain", "thorax"])
def test_it_beats_dct_on_anatomy_that_it_never_saw(phantom):
    study = tr.simulate(phantom, size=48, frames=8, counts=3e5)
    assert error("learned", study) < 0.95 * error("dct", study)


def test_a_uniform_disc_stays_uniform():
    radius = torch.hypot(*torch.meshgrid([torch.arange(48) - 23.5] * 2, indexing="ij"))
    disc = LabelMap(image=(radius < 19).long(), uptake={1: 5.0})
    study = PETScanner(size=48, schedule=[60] * 4, counts=4e5).acquire(disc)
    inside = create("learned")(study).image[:, radius < 16] / 5
    assert inside.mean() == pytest.approx(1, abs=0.02)
    assert inside.std() < 0.04


def test_blocks_give_the_image_of_the_whole(monkeypatch):
    study = tr.simulate("brain", size=80, frames=1, counts=1e6)
    whole = create("learned", iterations=2)(study).image
    monkeypatch.setattr(correction, "_MOST_VOXELS", 1000)
    assert 0 < relative_error(create("learned", iterations=2)(study).image, whole) < 2e-3


def test_air_is_skipped_unless_that_is_switched_off():
    study = random_scan(0, "spect", size=0.6)
    air = ~study.model.body
    assert air.any() and not create("learned", iterations=1)(study).image[:, air].any()
    assert create("learned", iterations=1, skip_air=False)(study).image[:, air].any()


@pytest.mark.parametrize(("rank", "kept"), [(2, 4), (5, 7), (8, 10)])
def test_the_subspace_holds_every_time_course_that_stands_out_of_the_noise(rank, kept):
    courses = torch.linalg.qr(randn(30, rank)).Q
    clean = 10 * courses @ randn(rank, 2000, seed=1)
    subspace = Subspace.of(clean + randn(30, 2000, seed=2), torch.ones(30).double())
    assert subspace.curves.shape == (30, kept)
    assert relative_error(subspace.series(subspace.components(clean)), clean) < 0.03
    assert sorted(k for group in subspace.groups() for k in group[1:]) == list(range(1, kept))


def test_training_on_one_scan_starts_from_the_shipped_weights(tmp_path):
    study = tr.simulate(size=16, frames=4, counts=1e5).replace(truth=None)
    tr.save(study, tmp_path / "scan.h5")
    options = ["method=learned", "method.iterations=2", "network.block=null", "steps=2"]
    assert main(["train", f"scan={tmp_path / 'scan.h5'}", *options, f"out={tmp_path / 'n'}"]) == 0

    example, solver = tr.learning.from_scan(study).validation[0], create("learned", iterations=2)
    first = json.loads((tmp_path / "n" / "metrics.json").read_text())["history"][0]["loss"]
    assert first == pytest.approx(float(example.loss(solver(example.study).image)), rel=1e-5)
    name = "numbers.tensors.own_weights"
    adapted = load_network(tmp_path / "n" / "last.ckpt").state_dict()[name]
    assert 0 < relative_error(adapted, tr.unroll(solver).state_dict()[name]) < 0.01
