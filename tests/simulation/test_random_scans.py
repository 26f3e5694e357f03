import pytest
import torch

from torchrecon import InputError
from torchrecon.kinetics import Frames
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


def test_a_phantom_is_the_same_on_a_finer_grid():
    phantom, grid = RandomPhantom(subject=2, detail=4.0), Grid((64, 64), (4.0, 4.0))
    frames = Frames.consecutive([60.0, 600.0])
    coarse, fine = (phantom.activity(each, frames)[0] for each in (grid, grid.finer(2)))
    assert (grid.average(fine) - coarse).norm() < 0.1 * coarse.norm()
    assert (phantom.labels(grid) == LESION).any()


def test_an_unknown_kind_is_refused():
    with pytest.raises(InputError, match="Did you mean events"):
        random_scan(0, "event")
