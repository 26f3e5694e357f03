import dataclasses
import math

import numpy as np
import pytest
import torch

import torchrecon as tr
from torchrecon import InputError, Study

SCAN = {"counts": np.ones((3, 6, 8), np.int16), "bin_size": 2.0}


def with_value(value):
    counts = np.ones((3, 6, 8))
    counts[1, 2, 3] = value
    return {"counts": counts}


def test_defaults_are_filled_in_and_announced():
    study = Study(counts=np.ones((6, 8), ">u2"), bin_size=2)
    assert study.counts.shape == (1, 6, 8)
    assert study.counts.dtype == torch.float32
    assert (study.image_shape, study.pixel_size) == ((8, 8), 2.0)
    np.testing.assert_allclose(study.angles, np.arange(6) * math.pi / 6)
    assert study.frame_duration.tolist() == [1.0]
    assert any("180 degrees" in notice for notice in study.notices)
    assert any("1 s" in notice for notice in study.notices)


def test_vectors_and_numbers_as_matlab_saves_them():
    study = Study(
        counts=SCAN["counts"],
        bin_size=np.array([[2.0]]),
        frame_duration=np.array([[1.0], [2.0], [4.0]]),
        image_shape=np.array([[5.0, 7.0]]),
    )
    assert study.image_shape == (5, 7)
    assert study.frame_start.tolist() == [0, 1, 3]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        (with_value(math.nan), r"counts has NaN.*\(1, 2, 3\)"),
        (with_value(-1), r"counts has negative.*\(1, 2, 3\)"),
        ({"counts": np.ones((2, 2, 3, 6, 8))}, "time-of-flight"),
        ({"counts": "many"}, "must be numbers"),
        ({"bin_size": None}, "study.bin_size"),
        ({"bin_positions": np.arange(8.0)}, "disagree"),
        ({"angles": np.arange(5.0)}, "angles has 5 values.*6 views"),
        ({"angles": np.arange(8.0) / 3}, "look swapped"),
        ({"angles": np.arange(6.0) * 30}, "degrees"),
        ({"factors": np.ones((8, 6))}, "factors has shape"),
        ({"factors": 0}, "every bin"),
        ({"background": -1}, "background has negative"),
        ({"frame_start": np.arange(8)}, "look swapped"),
        ({"frame_duration": [1, 2]}, "needs 3"),
        ({"frame_duration": [1, 0, 1]}, "positive"),
        ({"frame_start": [0, 2, 1]}, "time order"),
        ({"mu_map": np.ones((7, 8))}, r"mu_map has shape \(7, 8\)"),
        ({"mu_map": np.pad(np.full((4, 4), 0.096), 2)}, "1/cm"),
        ({"mu_map": np.full((8, 8), -1000)}, "Hounsfield"),
        ({"labels": np.full((8, 8), 0.5)}, "fractional"),
        ({"precorrected": "false"}, "true or false"),
        ({"plasma": [1, 2]}, "blood_time"),
        ({"radius": 100}, "modality=spect"),
        ({"modality": "spekt"}, "Did you mean spect"),
    ],
)
def test_bad_input_is_named(fields, cause):
    with pytest.raises(InputError, match=cause):
        Study(**SCAN | fields)


@pytest.mark.parametrize("array", [np.array, torch.tensor])
def test_labels_too_large_for_float32_stay_apart(array):
    labels = (312_782_546 + np.arange(64).reshape(8, 8)).tolist()
    assert Study(**SCAN, labels=array(labels)).labels.tolist() == labels


def test_a_transposed_square_sinogram_is_noticed_without_angles():
    counts = tr.simulate("brain", size=64, frames=2, counts=1e5).counts
    Study(counts=counts, bin_size=4.0)
    with pytest.raises(InputError, match="look swapped"):
        Study(counts=counts.mT, bin_size=4.0)


def test_a_study_is_frozen_and_its_copies_share_the_projector():
    study = Study(**SCAN)
    with pytest.raises(dataclasses.FrozenInstanceError):
        study.pixel_size = 3.0
    double = study.to(torch.float64)
    assert double.factors.dtype == double.model.sensitivity.dtype == torch.float64
    assert double.projector is study.projector
    assert double.notices == study.notices
    assert study.replace(bin_size=1.0).projector.bin_positions[-1] == 3.5
