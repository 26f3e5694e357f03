import pytest
import torch

from tests.support import randn
from torchrecon import InputError, Study
from torchrecon.kinetics import Frames
from torchrecon.segmentation import (
    frame_phases,
    gate_series,
    gate_study,
    grow_region,
    ventricle_volume,
)

FRAMES = Frames.consecutive([0.25] * 12)


def test_phases_follow_a_period_or_uneven_triggers():
    assert frame_phases(FRAMES, 1.0, 4).tolist() == [0, 1, 2, 3] * 3
    assert frame_phases(FRAMES, [0.5, 1.0, 2.5], 2).tolist() == [
        -1,
        -1,
        0,
        1,
        0,
        0,
        0,
        1,
        1,
        1,
        -1,
        -1,
    ]
    assert gate_series(torch.arange(12), FRAMES, 1.0, 4).tolist() == pytest.approx([4, 5, 6, 7])


def test_a_gated_scan_keeps_its_counts_and_its_model():
    factors = randn(12, 6, 8).abs()
    geometry = {"bin_size": 2.0, "frame_duration": 0.25, "background": 0.5, "factors": factors}
    blank = Study(counts=torch.zeros_like(factors), **geometry)
    cycle = randn(4, *blank.grid_shape).abs()
    study = blank.replace(counts=blank.model.mean(cycle.repeat(3, 1, 1)))
    gated = gate_study(study, 1.0, 4)
    assert gated.frame_duration.tolist() == [0.75] * 4
    assert gated.counts.sum() == pytest.approx(float(study.counts.sum()))
    torch.testing.assert_close(gated.model.mean(cycle), gated.counts)


@pytest.mark.parametrize(("cycle", "message"), [(0.3, "cannot be gated"), (1.0, "fewer phases")])
def test_frames_too_long_for_the_phases_are_refused(cycle, message):
    with pytest.raises(InputError, match=message):
        gate_series(torch.ones(12), FRAMES, cycle, 10)


def test_the_cavity_of_a_beating_ring_is_measured():
    radius = torch.hypot(*torch.meshgrid(*[torch.arange(31.0) - 15] * 2, indexing="ij"))
    inner = torch.tensor([9.0, 5.0])[:, None, None]
    cavity = radius < inner
    series = 1.0 * (~cavity & (radius < inner + 3)) + 0.01 * randn(2, 31, 31)
    series[:, 13, 13] = 1  # a speck, which is a hole to fill
    assert torch.equal(grow_region(series, (15, 15), 30), cavity)
    assert torch.equal(grow_region(series[:, None], (0, 15, 15), 30)[:, 0], cavity)
    volumes = ventricle_volume(series, (15, 15), 30, (5.0, 2.0, 2.0))
    torch.testing.assert_close(volumes, cavity.sum((1, 2)) * 0.02)


def test_growth_stops_by_the_distance_from_the_running_mean():
    row = torch.tensor([[[0.0, 10, 14, 22, 255, 0]]])  # distances 10, 9 and 14
    assert grow_region(row, (0, 0), [9, 10, 13, 14]).sum((1, 2, 3)).tolist() == [1, 3, 3, 4]
    assert grow_region(row, (0, 0), 14, within=row[0] != 14).sum() == 2
    with pytest.raises(InputError, match="seed"):
        grow_region(row, (0, 6), 10)
