"""The torso and the rotating camera."""

import pytest
import torch

from tests.support import relative_error
from torchrecon import InputError, simulate
from torchrecon.kinetics import Frames
from torchrecon.physics.spect import frame_of_view
from torchrecon.simulation import Torso, create_scanner

SMALL = {"size": 24, "slices": 16, "steps": 6, "view_duration": 12.0}
PINHOLE = {"pixel_size": 2.6, "rows": 22, "bins": 32, "bin_size": 17.0}


@pytest.mark.parametrize(("name", "options"), [("torso", {}), ("abdalah_pinhole", PINHOLE)])
@pytest.mark.parametrize(("oversampling", "least", "most"), [(1, 0, 1e-5), (2, 1e-3, 0.1)])
def test_each_view_sees_the_truth_of_its_own_time(name, options, oversampling, least, most):
    scanner = create_scanner(name, rotations=2, oversampling=oversampling, **SMALL | options)
    study = scanner.expected(Torso())
    mean = study.model.mean(study.truth)[frame_of_view(study), torch.arange(24)]
    assert least <= relative_error(mean, study.counts[0]) < most
    assert float(study.counts[0, :12].sum()) == pytest.approx(2e6, rel=1e-4)
    assert study.labels.unique().tolist() == [0, 1, 2, 3, 4]


def test_tissues_follow_one_tissue_kinetics_and_inputs_vary():
    frames, peaks = Frames.consecutive([0.5] * 144), set()
    for subject in range(5):
        torso = Torso(subject=subject)
        blood, myocardium = torso.curves(frames).T[:2].double()
        influx, efflux, _, _, volume = torso.tissues[1].uptake
        tissue = (myocardium - volume * blood) / (1 - volume)
        change = (influx * blood - efflux * tissue) / 60
        assert relative_error(tissue.diff() / 0.5, (change[1:] + change[:-1]) / 2) < 0.01
        peaks.add(int(blood.argmax()))
    assert len(peaks) > 3


@pytest.mark.parametrize(
    ("phantom", "options", "message"),
    [
        ("cardiac", {}, "keeps still"),
        ("torso", {"attenuation": "no"}, "true or false"),
        ("torso", {"counts": 1e30}, "counts must be"),
        ("label_map", {"image": torch.eye(2), "uptake": {1: 0}}, "no counts"),
    ],
)
def test_what_cannot_be_scanned_is_refused(phantom, options, message):
    with pytest.raises(InputError, match=message):
        simulate(phantom, "torso", size=8, slices=4, steps=2, **options)


def test_a_label_map_keeps_its_labels():
    image = torch.zeros(8, 8, dtype=torch.int64)
    image[2:4, 2:6], image[4:6, 2:6] = 7, 30
    options = {"size": 8, "slices": 2, "steps": 2, "uptake": {7: 1.0, 30: 4.0}}
    study = simulate("label_map", "torso", image=image, **options)
    assert torch.equal(study.labels[0], image)
