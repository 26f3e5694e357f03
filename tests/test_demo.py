from dataclasses import replace

import numpy as np
import pytest

import torchrecon as tr
from experiments import demo
from torchrecon.simulation import Grid


def test_the_demo_leaves_its_files_and_a_map_of_ki_on_the_right_scale(tmp_path, monkeypatch):
    monkeypatch.setitem(demo.METHODS, "dct", ["method.iterations=4"])
    small = {"geometry": "small", "size": 16, "slices": 5, "counts": 5e4}
    demo.main(tmp_path, replace(demo.HEAD_SCANNER, **small))
    assert all((tmp_path / name / "report.html").is_file() for name in ("", "osem", "dct", "fit"))
    applied = tr.io.load_result(tmp_path / "dct/result.h5").applied
    assert "not applied" not in applied.values()
    truth = np.asarray(demo.PHANTOM.parameter_maps(Grid.of(tr.load(tmp_path / "scan.h5")))["Ki"])
    found = tr.io.read_image(tmp_path / "fit/Ki.nii.gz").data
    assert np.nansum(found) == pytest.approx(truth.sum(), rel=0.2)
