import pytest
import torch

import torchrecon as tr
from tests.learning.support import pet, spect
from torchrecon.errors import InputError
from torchrecon.learning import Example, from_phantoms, from_scan, from_scans
from torchrecon.simulation import Brain, PETScanner


def phantoms(seed=0):
    scanner = PETScanner(counts=1e6)
    return from_phantoms([Brain()], scanner, size=24, frames=8, validation=4, test=4, seed=seed)


def test_phantoms_vary_and_are_seeded_and_in_one_set_only():
    examples = phantoms()
    everything = [*map(examples.training, range(8)), *examples.validation, *examples.test]
    studies = [each.study for each in everything]
    assert len({float(study.truth.amax()) for study in studies}) == len(studies)
    assert {study.image_shape[0] for study in studies} == {12, 16, 20, 24}
    assert len({len(study.counts) for study in studies} & set(range(3, 9))) > 2
    totals = [float(study.counts.sum()) for study in studies]
    assert 3e4 < min(totals) < max(totals) / 5 < 2.1e5
    assert torch.equal(phantoms().training(5).study.counts, studies[5].counts)
    assert phantoms(seed=1).training(5).study.counts.sum() != totals[5]


def test_one_scan_never_trains_on_its_validation_counts_and_shows_no_truth():
    examples = from_scan(pet())
    (validation,), first, second = examples.validation, examples.training(0), examples.training(1)
    for each in (first, second):
        parts = each.study, each.held_out, validation.held_out
        assert torch.equal(sum(part.counts for part in parts), pet().counts)
        torch.testing.assert_close(sum(part.factors for part in parts), pet().factors)
        assert all(part.truth is None for part in parts)
    assert not torch.equal(first.study.counts, second.study.counts)


@pytest.mark.parametrize("scan", [lambda: tr.simulate(size=24, frames=4, counts=1e6), spect])
def test_both_losses_are_lowest_at_the_truth(scan):
    study = scan()
    for example in (Example(study), from_scan(study).training(0)):
        below, at, above = (example.loss(factor * study.truth) for factor in (0.7, 1.0, 1.4))
        assert below > at < above
    assert float(Example(study).loss(study.truth)) == 0


def test_each_scan_of_a_collection_is_in_one_set():
    studies = [pet().replace(counts=pet().counts + extra) for extra in range(10)]
    examples = from_scans(studies)
    drawn = [*map(examples.training, range(6)), *examples.validation, *examples.test]
    assert sorted(int(each.study.counts.min()) for each in drawn) == list(range(10))
    blind = [study.replace(truth=None) for study in studies]
    assert from_scans(blind).training(0).held_out is not None
    with pytest.raises(InputError, match="Only 1 of the 10"):
        from_scans([studies[0], *blind[1:]])
    with pytest.raises(InputError, match="a scan each"):
        from_scans(studies[:2])
