"""The statement of corrections is true: what is called applied changes the image, and no more."""

import json

import numpy as np
import pytest
import scipy.sparse
import torch

import torchrecon as tr
from tests import catalog
from tests.export.runs import camera, stack
from tests.io.test_sinograms_3d import write_stir
from torchrecon.operators.projectors.matrix import MatrixProjector

# For each correction, the fields that give it, and those that take it away.
_DECAY = {"half_life": 30.0}, {"half_life": None}
_NO_MAP = {}, {"mu_map": None}
_OF_2D = {"attenuation": _NO_MAP, "decay": _DECAY, "resolution": ({}, {"resolution": 0})}
_OF_3D = _OF_2D | {
    "resolution": ({"resolution": 9.0}, {}),
    "normalisation": ({"efficiency": torch.linspace(0.5, 1, 48)}, {}),
    "randoms": ({}, dict.fromkeys(("delayed", "delayed_time", "singles"))),
    "calibration": ({"crystal_area": 50.0}, {}),
}
_OF_SPECT = _OF_2D | {
    "resolution": ({}, {"blur": None}),
    "calibration": ({"camera_sensitivity": 90.0}, {}),
    "scatter": ({"background": 0.5, "scatter_method": "windows"}, {"background": 0}),
}
SWITCHES = {"stack": _OF_2D, "parallel hole": _OF_SPECT, "events": _OF_3D, "3D sinogram": _OF_3D}
# FBP and the factor methods have ways of their own to the data. The rest go through the model.
RUNS = [(scan, method) for scan in SWITCHES for method in ("fbp", "osem")]
RUNS += [("parallel hole", "spline"), ("stack", "pwls")]


@pytest.mark.parametrize(("scan", "method"), RUNS)
def test_a_correction_is_stated_exactly_where_it_changes_the_image(scan, method):
    study, solver = catalog.SCANS[scan][0](), catalog.solver(method)
    plain = solver(study)
    for name, switch in SWITCHES[scan].items():
        on, off = (solver(study.replace(**fields)) if fields else plain for fields in switch)
        changed = not torch.allclose(on.image, off.image, rtol=1e-4, atol=0)
        assert (on.applied[name] == "applied") == changed, name
        assert off.applied[name] != "applied", name


def test_a_system_matrix_does_not_pass_for_the_map_and_blur_that_it_replaces():
    matrix = scipy.sparse.csr_array(np.ones((12 * 3 * 10, 3 * 10 * 10)))
    system = MatrixProjector(matrix, (3, 10, 10), (12, 3, 10))
    physics = {"mu_map": np.full((3, 10, 10), 0.015), "blur": (0.0, 2.0)}
    study = camera(system=system, **physics)
    assert study.applied["attenuation"] == study.applied["resolution"] == "unknown"
    assert any("resolution and attenuation" in notice for notice in study.notices)
    assert camera(system=camera().projector, **physics).applied["attenuation"] == "not applied"
    own = camera(system=camera(**physics).projector, **physics)
    assert (own.applied, own.notices) == (camera(**physics).applied, camera(**physics).notices)


def test_what_a_sinograms_header_lists_is_applied(tmp_path):
    for listed, wanted in {
        "{decay correction}": ["decay"],
        "{normalisation, dead time, attenuation}": ["normalisation", "attenuation", "dead time"],
        "{None}": [],
    }.items():
        study = tr.load(write_stir(tmp_path / "a.hs", keys={"applied corrections": listed}))
        assert [name for name, status in study.applied.items() if status == "applied"] == wanted
        assert any("decay is not corrected" in each for each in study.notices) != (
            "decay" in wanted
        )


def test_the_user_can_say_what_the_factors_hold(tmp_path):
    study = stack(factors=np.array([1, 0.9, 0.8]).reshape(3, 1, 1, 1))
    assert study.applied["decay"] == study.applied["dead time"] == "unknown"
    tr.reconstruct(study, "fbp", reading={"corrected_for": "decay,dead_time"}, out=tmp_path)
    sidecar = json.loads((tmp_path / "image.json").read_text())
    assert (
        sidecar["ImageDecayCorrected"] and sidecar["CorrectionsApplied"]["dead time"] == "applied"
    )
    with pytest.raises(tr.InputError, match="Did you mean decay"):
        study.replace(corrected_for="dekay")


def test_a_cameras_own_decay_correction_refers_to_its_start_and_is_not_made_twice(tmp_path):
    study = camera(corrected_for="decay", frame_start=600.0)
    at_start = tr.reconstruct(study, "fbp", out=tmp_path).image
    assert tr.io.read_image(tmp_path / "image.nii.gz").decay.reference == 600
    assert tr.io.read_image(tmp_path / "result.h5").decay.reference == 600
    at_injection = tr.reconstruct(study.replace(half_life=300.0), "fbp").image
    torch.testing.assert_close(at_injection, 4 * at_start)


def test_what_would_be_corrected_twice_gets_a_warning():
    study = camera(corrected_for="attenuation", mu_map=np.full((3, 10, 10), 0.015))
    assert any("twice" in notice for notice in study.notices)
    assert not any("twice" in notice for notice in study.replace(mu_map=None).notices)
    events = catalog.SCANS["events"][0]().replace(corrected_for="randoms, scatter")
    assert any("its randoms already" in notice for notice in events.notices)
