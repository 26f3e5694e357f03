import pytest
import torch

from torchrecon import InputError
from torchrecon.simulation import Grid, RandomPhantom, random_scan
from torchrecon.simulation.random.phantom import LESION
from torchrecon.simulation.random.scans import KINDS


@pytest.mark.parametrize("kind", KINDS)
def test_the_truth_explains_the_counts(kind):
    study = random_scan(1, kind, size=0.6)
    model = study.model
    assert study.truth.min() >= 0
    expected = (model.sensitivity * study.truth).sum()
    assert float(model.frame_trues.sum()) == pytest.approx(float(expected), rel=0.08)
    assert model.deviance(study.truth) < model.deviance(study.truth.flip(-1, -2))


def test_a_seed_gives_the_same_scan_and_others_differ_widely():
    scans = [random_scan(seed, size=0.3) for seed in range(20)]
    assert torch.equal(random_scan(3, size=0.3).counts, scans[3].counts)
    frames, counts = [len(s.truth) for s in scans], [float(s.counts.sum()) for s in scans]
    assert min(frames) == 1 and max(frames) > 30
    assert max(counts) > 100 * min(counts)


def test_the_body_and_its_lesions_lie_in_the_same_place_on_a_finer_grid():
    phantom, grid = RandomPhantom(subject=2, detail=4.0), Grid((64, 64), (4.0, 4.0))
    assert torch.equal(phantom.labels(grid.finer(3))[1::3, 1::3], phantom.labels(grid))
    assert (phantom.labels(grid) == LESION).any()


def test_an_unknown_kind_is_refused():
    with pytest.raises(InputError, match="Did you mean events"):
        random_scan(0, "event")
