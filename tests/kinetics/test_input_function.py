import math

import pytest
import torch

from torchrecon import InputError
from torchrecon.kinetics import Frames, InputFunction, one_tissue

NAN = math.nan
FRAMES = Frames.consecutive([60, 240, 300, 3000])


def test_missing_samples_are_bridged_and_the_fraction_starts_at_one():
    blood = InputFunction.measured(
        [10, 20, 30, 40, 50], [8, NAN, 4, 2, NAN], parent_fraction=[NAN, 0.8, NAN, 0.4, NAN]
    )
    assert blood.time.tolist() == [10, 20, 30, 40]
    assert blood.plasma.tolist() == pytest.approx([8 * 0.9, 6 * 0.8, 4 * 0.6, 2 * 0.4])
    assert blood.whole_blood.tolist() == [8, 6, 4, 2]


def test_blood_rises_from_zero_to_a_late_first_sample():
    means = one_tissue(InputFunction([60, 3600], [10, 10]), FRAMES, 0, 0, vB=1)
    assert means.tolist() == pytest.approx([5, 10, 10, 10])


def test_decay_correction_and_extrapolation_follow_exponentials():
    time = torch.arange(0.0, 1300, 100)
    decaying = InputFunction(time, 8 * 2 ** (-time.double() / 1200))
    assert decaying.corrected_for_decay(1200).plasma.tolist() == pytest.approx([8] * 13)
    assert decaying.extrapolated(3600).plasma[-1] == pytest.approx(1)


def test_a_region_of_the_image_gives_its_mean_curve():
    series = torch.arange(16.0).view(4, 2, 2)
    blood = InputFunction.from_region(series, torch.eye(2, dtype=torch.bool), FRAMES)
    assert blood.time.tolist() == [30, 180, 450, 2100, 3600]
    assert blood.plasma.tolist() == [1.5, 5.5, 9.5, 13.5, 13.5]


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ([0, 900, 1800], "end at 1800 s, before the scan ends at 3600 s"),
        ([0, 30, 60], "look like minutes"),
        ([0, 3600, 1800], "not sorted: number 3"),
        ([0, 3600, 3600], "repeat"),
        ([40000, 41000, 43600], "after the scan ends"),
    ],
)
def test_unusable_blood_times_are_named(time, message):
    with pytest.raises(InputError, match=message):
        one_tissue(InputFunction(time, [0, 2, 1]), FRAMES, 0.1, 0.1)


@pytest.mark.parametrize(
    ("start", "duration", "message"),
    [
        ([0, 20, 40], [20, 40, 60], "2 and 3.*look like end times"),
        ([0, 40, 20], [10, 10, 10], "not sorted"),
        ([0, 10], [10, 0], "Frame 2 lasts 0 s"),
    ],
)
def test_unusable_frames_are_named(start, duration, message):
    with pytest.raises(InputError, match=message):
        Frames(start, duration)
