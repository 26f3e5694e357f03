"""What a release stored opens in every later one. The files under tests/stored never change."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from torchrecon import load
from torchrecon.cli import main
from torchrecon.io import load_result, read_image
from torchrecon.io.stored.results import read_result_blood
from torchrecon.learning import load_network
from torchrecon.report import summarize
from torchrecon.solvers import Record, WeightSearch

V1 = Path(__file__).parents[1] / "stored" / "v1"
V2 = V1.with_name("v2")


def ramp(*shape):
    return np.arange(np.prod(shape)).reshape(shape)


def assert_holds(found, expected, rtol=1e-7, where=""):
    """Compare nested values. `found` may have more names, as later releases may add some."""
    if isinstance(expected, dict):
        for name, value in expected.items():
            assert_holds(found[name], value, rtol, f"{where}/{name}")
    elif np.asarray(expected).dtype.kind in "if":
        assert np.shape(found) == np.shape(expected), where
        np.testing.assert_allclose(found, expected, rtol=rtol, err_msg=where)
    else:
        assert found == expected, where


def test_a_pet_scan():
    expected = {
        "modality": "pet",
        "counts": 5 + ramp(2, 4, 5) % 7 * 3,
        "precorrected": False,
        "angles": [0, 0.75, 1.5, 2.25],
        "bin_size": 2,
        "bin_positions": [-4, -2, 0, 2, 4],
        "image_shape": (3, 4),
        "pixel_size": 2.5,
        "slice_thickness": 3,
        "frame_start": [5, 20],
        "frame_duration": [10, 30],
        "factors": (1 + ramp(4, 5)) / 64,
        "background": 0.5,
        "mu_map": ramp(3, 4) / 1024,
        "resolution": 1.5,
        "blood_time": [0, 15, 60],
        "plasma": [0, 8, 2],
        "blood": [0, 6, 3],
        "labels": ramp(3, 4) // 4,
        "truth": ramp(2, 3, 4) / 8,
        "units": "kBq/mL",
        "notices": ("Made up.", "Très petit."),
    }
    assert_holds(load(V1 / "scan.h5").fields(), expected)


OF_3D_PET = {
    "image_shape": (3, 3),
    "slices": 3,
    "pixel_size": 10,
    "slice_thickness": 5,
    "image_offset": (1, 2, 0),
    "frame_start": [0, 4],
    "frame_duration": [4, 6],
    "half_life": 1221.8,
    "mu_map": ramp(3, 3, 3) / 2048,
    "tof_resolution": 400,
    "energy_range": (425, 650),
    "energy_resolution": 0.11,
}


def test_a_list_mode_scan():
    expected = {
        "events": [[0, 4], [1, 13], [10, 6], [15, 11]],
        "event_time": [1, 2, 5, 9],
        "event_tof": [-100, 0, 50, 150],
        "delayed": [[2, 7], [8, 3]],
        "delayed_time": [3, 6],
        "efficiency": 1 - ramp(16) / 32,
        "crystal_area": 300,
        "coincidence_window": 2000,
        "fov_radius": 30,
        "max_ring_difference": 1,
        "units": "Bq/mL",
    }
    study = load(V2 / "events.npz")
    assert_holds(study.fields(), OF_3D_PET | expected)
    assert_holds(study.crystals[[0, 2, 8]].round(), [[0, -40, -5], [40, 0, -5], [0, -40, 5]])


def test_a_time_of_flight_sinogram_with_its_normalisation():
    study = load(V2 / "sinogram.h5")
    expected = {"counts": ramp(2, 3, 4, 4, 5) % 5, "singles": (1 + ramp(2, 16)) / 64}
    assert_holds(study.fields(), OF_3D_PET | expected)
    layout = study.layout
    assert_holds([layout.scanner.radius, layout.tof_bin_width], [40, 200])
    assert_holds(layout.segments, [(0, 0), (-1, -1), (1, 1)])
    components = {
        "geometric": 1 + ramp(3, 5) / 16,
        "interference": 1 + ramp(5, 2) / 32,
        "crystals": 1 - ramp(2, 8) / 64,
        "axial": 1 + ramp(4) / 8,
    }
    assert_holds(vars(study.normalisation), components)


def test_a_dynamic_pinhole_scan_with_its_own_matrix():
    expected = {
        "modality": "spect",
        "counts": ramp(1, 4, 2, 3) - 1,
        "precorrected": True,
        "angles": [0, 3, 1.5, 4.5],
        "bin_size": 4,
        "row_size": 3,
        "image_shape": (2, 2),
        "slices": 2,
        "pixel_size": 4,
        "slice_thickness": 4,
        "factors": 1,
        "background": 0,
        "radius": [90, 90, 95, 95],
        "blur": (0.25, 1.5),
        "pinhole_distance": [30, 30, 30, 30],
        "pinhole_diameter": 2,
        "view_start": [0, 0, 10, 10],
        "view_duration": [8, 8, 8, 8],
        "frame_start": [0, 10],
        "frame_duration": [8, 8],
    }
    study = load(V1 / "spect.npz")
    assert study.notices[0] == "No slice_thickness was given: 4 mm."
    assert_holds(study.fields(), expected)
    assert study.projector(torch.ones(2, 2, 2)).flatten().tolist() == [*range(1, 9), *[0] * 16]


def test_a_result():
    result = load_result(V1 / "result.h5")
    arrays = {
        "image": ramp(2, 3, 4) / 4,
        "labels": ramp(3, 4) // 4,
        "maps": {"K1": ramp(3, 4) / 16},
        "curves": {"tissue": ramp(3, 2)},
    }
    assert_holds(vars(result), arrays | {"converged": True, "notices": ("One.", "Two.")})
    assert (list(result.maps), list(result.curves)) == (["K1"], ["tissue"])
    assert result.history == (Record(1, 0.5, 0.25, 90), Record(10, 2.5, 0.125, 70))
    assert result.weight_search == WeightSearch(1.5, (1, 2), (4, 5), 0.75)


def test_a_result_as_a_series_to_fit():
    volume = {"data": ramp(2, 1, 3, 4) / 4, "voxel_size": (3, 2.5, 2.5), "units": "kBq/mL"}
    times = {"frame_start": [5, 20], "frame_duration": [10, 30]}
    assert_holds(vars(read_image(V1 / "result.h5")), volume | times)
    blood = {"time": [0, 15, 60], "plasma": [0, 8, 2], "whole_blood": [0, 6, 3], "units": "kBq/mL"}
    assert_holds(vars(read_result_blood(V1 / "result.h5")), blood)


def test_every_name_in_the_metrics_keeps_its_meaning():
    stored = json.loads((V1 / "metrics.json").read_text("utf-8"))
    assert (stored.pop("format_version"), stored.pop("method")) == (1, "dct")
    assert (stored["measured_counts"], stored["relative_l2_error"]) == (545, 1)
    assert stored["regions"]["2"]["mean"] == [2.375, 5.375]
    today = summarize(load(V1 / "scan.h5"), load_result(V1 / "result.h5"))
    assert_holds(today, stored, rtol=1e-4)


def test_a_network_gives_the_image_that_it_gave():
    network = load_network(V1 / "model.ckpt")
    numbers = {"weight": [1.361, 1.361], "step_size": [0.943, 0.6468]}
    assert_holds(network.learned_numbers(), numbers, rtol=1e-4)
    expected = [
        [1.8760, 0.9742, 0.6642, 1.0785],
        [1.8334, 0.9204, 0.6906, 0.9671],
        [1.7354, 1.2427, 1.0477, 1.0759],
        [0.6925, 0.3342, 0.2265, 0.3687],
        [0.5985, 0.3233, 0.2302, 0.3067],
        [0.5845, 0.3849, 0.3441, 0.3556],
    ]
    image = network.as_solver()(load(V1 / "scan.h5")).image
    assert_holds(image, np.reshape(expected, (2, 3, 4)), rtol=1e-3)


def test_the_last_checkpoint_of_a_training_run_agrees_with_its_metrics():
    stored = json.loads((V1 / "train_metrics.json").read_text("utf-8"))
    assert (stored["format_version"], stored["method"], stored["best"]["step"]) == (1, "dct", 4)
    assert_holds(load_network(V1 / "last.ckpt").learned_numbers(), stored["numbers"], rtol=1e-5)


def test_a_state_resumes_to_the_image_of_the_unbroken_run(tmp_path, capsys):
    shutil.copy(V1 / "state.h5", tmp_path)
    method = "method=dct", "method.patch=[2,2,2]", "method.iterations=5"
    run = f"scan={V1 / 'scan.h5'}", f"out={tmp_path}", "resume=true"
    assert main(["reconstruct", *method, *run]) == 0
    assert "Resuming after iteration 3" in capsys.readouterr().out
    expected = [
        [1.7853, 0.5699, 0.5521, 1.0907],
        [1.7953, 0.6554, 0.5177, 0.9575],
        [1.8293, 1.2910, 1.0474, 1.1235],
        [0.8810, 0.2750, 0.1842, 0.3802],
        [0.5832, 0.2069, 0.1509, 0.2095],
        [0.5928, 0.2988, 0.3139, 0.3012],
    ]
    result = load_result(tmp_path / "result.h5")
    assert_holds(result.image, np.reshape(expected, (2, 3, 4)), rtol=1e-3)
    objectives = {record.iteration: record.objective for record in result.history}
    assert objectives == pytest.approx({1: 147.272, 5: 141.777}, rel=1e-4)
