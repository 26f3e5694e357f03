"""Direct estimation against a reference region, with no blood."""

from functools import cache

import pytest
import torch

import torchrecon as tr
from tests.kinetics.solved import FRAMES, K2PRIME, reference, target

BANDS = {1: (0.0, 1.0), 2: (2.0, 1.1), 3: (0.1, 1.3)}  # BPnd and R1; the last is above its DVR


@cache
def scan():
    labels = torch.zeros(20, 20, dtype=torch.long)
    labels[4:16, 4:16] = torch.arange(1, 4).repeat_interleave(4)
    curves = [0 * reference(), *(target(*each) for each in BANDS.values())]
    image = torch.stack(curves, 1).float()[:, labels]
    times = {"frame_start": FRAMES.start, "frame_duration": FRAMES.duration}
    empty = tr.Study(
        counts=torch.ones(len(FRAMES), 24, 28), bin_size=4.0, image_shape=(20, 20), **times
    )
    mean = 0.02 * FRAMES.duration.float()[:, None, None] * empty.projector(image)
    counts = torch.poisson(mean, torch.Generator().manual_seed(0))
    return empty.replace(counts=counts, factors=0.02, labels=labels, units="kBq/mL")


@pytest.mark.parametrize(("method", "k2prime"), [("de", None), ("sdes", K2PRIME)])
def test_the_maps_have_the_binding_of_each_band(method, k2prime):
    study = scan()
    result = tr.solvers.create(method, iterations=60, reference=1, k2prime=k2prime)(study)
    for label, (BPnd, R1) in BANDS.items():
        inside = study.labels == label
        assert 1 + result.maps["BPnd"][inside].mean() == pytest.approx(1 + BPnd, rel=0.05)
        assert result.maps["R1"][inside].mean() == pytest.approx(R1, rel=0.1)
    assert any("k2' is 0.1" in each for each in result.notices) == (k2prime is None)


@pytest.mark.parametrize(
    ("options", "fields", "message"),
    [
        ({"reference": 7}, {}, "reference region is missing"),
        ({"reference": 1}, {"labels": None}, "study.labels=FILE"),
        ({"reference": "mask.nii"}, {}, "a label of study.labels"),
        ({"k2prime": 0.1}, {}, "goes with a reference"),
    ],
)
def test_a_missing_reference_is_named(options, fields, message):
    with pytest.raises(tr.InputError, match=message):
        tr.solvers.create("de", **options)(scan().replace(**fields))
