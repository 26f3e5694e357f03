import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

import torchrecon as tr
from torchrecon.io import Volume
from torchrecon.kinetics import Frames, InputFunction, one_tissue

FRAMES = Frames.consecutive(np.repeat([15, 60, 300], [8, 8, 10]))
TIME = [0, 20, 40, 70, 120, 300, 900, 1800, 3600]
BLOOD = InputFunction(TIME, [0, 15, 80, 35, 20, 10, 6, 4, 3], units="kBq/mL")
K1 = torch.tensor([[[0.2, 0.3], [0.4, 0.5]]]).double()
SERIES = Volume(1000 * one_tissue(BLOOD, FRAMES, K1, 0.1).numpy(), (2, 2, 2), units="Bq/mL")


def test_objects_are_brought_to_one_unit_and_fitted():
    mask = np.array([[1, 1], [0, 1]])
    found = tr.fit("1tcm", image=SERIES, frames=FRAMES, blood=BLOOD, mask=mask, vB=0)
    np.testing.assert_allclose(found.maps["K1"].data, K1.numpy() * mask, rtol=1e-3)
    assert found.blood.units == "Bq/mL"


def test_notices_are_returned_and_passed_on():
    heard, labels = [], torch.tensor([[[1, 1], [2, 2]]])
    given = {"image": SERIES, "frames": FRAMES, "blood": BLOOD, "labels": labels}
    found = tr.fit("1tcm", delay="auto", notify=heard.append, **given)
    assert found.names == ("1", "2")
    assert found["VT"].tolist() == pytest.approx([2.5, 4.5], rel=0.01)
    assert list(found.notices) == heard
    assert "fitted delay" in heard[-1]


def test_out_writes_the_files_of_the_command_and_protects_them(tmp_path):
    given = {"image": SERIES, "frames": FRAMES, "blood": BLOOD, "out": tmp_path}
    found = tr.fit("logan", t_star=600, **given)
    written = tr.io.read_image(tmp_path / "VT.nii.gz")
    np.testing.assert_allclose(written.data, found.maps["VT"].data, rtol=1e-6)
    assert OmegaConf.load(tmp_path / "config.yaml").model.t_star == 600
    with pytest.raises(tr.InputError, match="already holds a result"):
        tr.fit("patlak", **given)
    tr.fit("patlak", overwrite=True, **given)
    assert (tmp_path / "Ki.nii.gz").exists() and not (tmp_path / "VT.nii.gz").exists()


def test_a_misspelt_option_is_named():
    with pytest.raises(tr.InputError, match="Did you mean t_star"):
        tr.fit("logan", image=SERIES, tstar=600)
