"""The training of the shipped weights, on tiny scans."""

from unittest.mock import Mock

import numpy as np
import pytest
import torch

from experiments.learned import train
from experiments.learned.lessons import cropped, loss_of, reconstruct
from experiments.learned.muon import Muon
from torchrecon.simulation import random_scan
from torchrecon.solvers import create
from torchrecon.solvers.learned import weights
from torchrecon.solvers.learned.evidence import MAPS
from torchrecon.solvers.learned.subspace import COMPONENTS


def shipped():
    return weights.decoded(weights.SHIPPED.read_bytes())


def test_training_sees_the_images_that_the_solver_makes():
    study = random_scan(2, size=0.4)
    *_, (image, _) = reconstruct(shipped(), study, 2)
    torch.testing.assert_close(image, create("learned", iterations=2)(study).image)


def test_a_crop_mirrors_and_signs_its_target_as_it_does_its_input():
    _, (lesson, *_) = next(reconstruct(shipped(), random_scan(2, size=0.4), 1))
    lesson.voxels[..., MAPS : MAPS + COMPONENTS] = lesson.voxels[..., COMPONENTS : 2 * COMPONENTS]
    crops = [cropped(lesson, (1, 16, 40), np.random.default_rng(seed)) for seed in range(6)]
    assert loss_of(lambda maps, _: maps[..., COMPONENTS : 2 * COMPONENTS], crops) == 0
    assert loss_of(lambda maps, _: maps[..., :COMPONENTS], crops) > 0


def test_muon_steps_equally_far_along_strong_and_weak_directions():
    weight = torch.zeros(3, 5)
    weight.grad = torch.eye(3, 5) * torch.tensor([[1.0], [0.1], [0.02]])
    Muon([weight], rate=1.0).step()
    assert (-weight.diagonal()).tolist() == pytest.approx([0.2 * 5**0.5] * 3, rel=0.35)


@pytest.mark.slow
def test_a_resumed_run_ends_like_an_unbroken_one(tmp_path, monkeypatch):
    monkeypatch.setattr(train, "KINDS", ["sinogram", "stack"])
    monkeypatch.setattr(train, "_FIRST_SCANS", 2)
    monkeypatch.setattr(train, "_SCANS_AHEAD", 2)  # so that the resumed run orders scans too
    plan = train.Plan(steps=4, steps_a_scan=1, save_every=1, size=0.25)
    train.train(tmp_path / "whole", plan)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(train, "validate", Mock(side_effect=KeyboardInterrupt))
        train.train(tmp_path / "broken", plan, validate_every=1)
    train.train(tmp_path / "broken", plan)
    whole, broken = (
        weights.decoded((tmp_path / name / "weights.pt").read_bytes()).state_dict()
        for name in ("whole", "broken")
    )
    torch.testing.assert_close(broken, whole, rtol=0, atol=0)
    assert whole["last.weight"].any()
