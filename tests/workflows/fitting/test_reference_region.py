from pathlib import Path

import nibabel
import numpy as np
import pytest
import torch

import torchrecon as tr
from tests.kinetics.solved import FRAMES, K2PRIME, reference, target
from tests.workflows.fitting import study_files as files
from tests.workflows.fitting.study_files import BPND, LABELS, command, results
from torchrecon.io import Volume
from torchrecon.kinetics import Frames

pytestmark = pytest.mark.usefixtures("study")


@pytest.mark.parametrize(
    ("model", "columns"),
    [
        ("srtm", "BPnd R1 k2 k2prime DVR"),
        ("srtm2", "BPnd R1 k2 DVR"),
        ("mrtm", "BPnd R1 k2 k2prime DVR"),
        ("mrtm2", "BPnd R1 k2 DVR"),
        ("ref_logan", "BPnd DVR"),
        ("ref_patlak", "Ki_ref"),
        ("suvr", "SUVR"),
    ],
)
def test_a_table_gives_each_models_columns(model, columns):
    assert command(f"tacs=tacs.tsv reference=Cerebellum model={model}") == 0
    found = results()
    assert list(found) == [name + end for end in ("", "_se") for name in columns.split()]
    assert "BPnd" not in found or found.BPnd.to_dict() == pytest.approx(BPND, abs=0.005)
    assert set(results("out/quality.tsv").residual_unit) == {"kBq/mL"}
    report = Path("out/report.html").read_text("utf-8")
    assert report.index("Reference region") < report.index("Parameters") < report.index("residuals")


def test_k2prime_and_t_star_are_stated_unless_they_are_given(capsys):
    assert command("tacs=tacs.tsv reference=cerebellum model=ref_logan") == 0
    said, quality = capsys.readouterr().err, results("out/quality.tsv")
    assert "k2' is 0.15" in said and f"t* is {quality.t_star.iloc[0]} s" in said
    given = "model.k2prime=0.3 model.t_star=600"
    assert command(f"tacs=tacs.tsv reference=cerebellum model=ref_logan {given}", "b") == 0
    assert "Notice" not in capsys.readouterr().err
    assert results("b/quality.tsv").k2prime.tolist() == [0.3] * 3
    assert results("b/parameters.tsv").BPnd["putamen"] < 2.45


@pytest.mark.parametrize("given", ["cerebellum.nii", "8 labels=labels.nii voxels=true"])
def test_maps_from_a_mask_or_a_label(given):
    assert command(f"image=pet.nii model=srtm2 reference={given}") == 0
    expected = sum(BPND[name] * (number == LABELS) for name, number in files.NUMBERS.items())
    np.testing.assert_allclose(nibabel.load("out/BPnd.nii.gz").get_fdata(), expected, atol=0.005)
    assert 0 < nibabel.load("out/BPnd_se.nii.gz").get_fdata().max() < 0.01


def test_a_reference_need_not_be_fitted_and_may_be_several_regions():
    curves = files.curves() | {"left": 0.9 * reference(), "right": 1.1 * reference()}
    files.write_tacs("tacs.tsv", curves)
    assert command("tacs=tacs.tsv model=srtm regions=[putamen] reference=[left,right]") == 0
    assert results().BPnd.to_dict() == pytest.approx({"putamen": 2.5}, abs=0.005)


def test_a_static_image_without_times_gives_suvr():
    files.write_image("static.nii", 2.0 * (LABELS == 8) + 5.0 * (LABELS == 12))
    found = tr.fit("suvr", image="static.nii", labels="labels.nii", reference=8)
    assert found["SUVR"][:2].tolist() == pytest.approx([1, 2.5])


def test_a_reference_in_another_bed_is_taken_at_the_targets_times():
    duration = np.repeat([30, 60, 150], [8, 10, 30])
    start = (duration.cumsum() - duration)[:, None] + [0, 12]
    first, second = (Frames(each, duration) for each in start.T)
    values = torch.stack([reference(first), target(2.0, 1.0, second)], 1).numpy()
    times = {"slice_start": start, "slice_duration": np.stack([duration] * 2, 1)}
    series = Volume(values[..., None, None], (2, 2, 2), start[:, 0], duration, **times)
    found = tr.fit("srtm2", image=series, reference=np.array([[[1]], [[0]]]), k2prime=K2PRIME)
    assert found["BPnd"].tolist() == pytest.approx([0, 2], abs=0.02)


@pytest.mark.parametrize("model", ["srtm2", "mrtm", "ref_logan", "suvr"])
def test_a_reference_that_binds_more_is_pointed_out(capsys, model):
    assert command(f"tacs=tacs.tsv reference=putamen model={model}") == 0
    assert "putamen, binds more than cerebellum, cortex" in capsys.readouterr().err
    assert results("out/quality.tsv").flag.tolist() == ["below reference", "ok", "below reference"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("tacs=tacs.tsv model=srtm", "srtm needs a reference region"),
        ("tacs=tacs.tsv reference=cerebellum", "2tcm cannot use reference="),
        ("tacs=tacs.tsv model=srtm reference=cerebelum", "Did you mean cerebellum"),
        ("tacs=tacs.tsv model=srtm reference=[]", "reference= is empty"),
        ("tacs=empty.tsv model=srtm reference=cerebellum", "reference region is empty"),
        ("image=pet.nii model=srtm reference=8", "give the region map as labels=FILE"),
        ("image=pet.nii model=srtm reference=9 labels=labels.nii", "region '9' is missing"),
        ("image=pet.nii model=srtm reference=cerebelum.nii", "no such file"),
        ("image=pet.nii model=srtm reference=nothing.nii", "the reference region, is empty"),
        ("image=pet.nii model=srtm reference=air.nii", "reference region is empty"),
    ],
)
def test_a_missing_or_empty_reference_is_named(capsys, line, message):
    files.write_tacs("empty.tsv", files.curves() | {"cerebellum": np.zeros(len(FRAMES))})
    files.write_image("nothing.nii", 0 * LABELS)
    files.write_image("air.nii", LABELS == 0)
    assert command(line) == 1
    assert message in capsys.readouterr().err
    assert not Path("out").exists()


def test_models_of_both_kinds_stand_side_by_side():
    given = "tacs=tacs.tsv blood=[blood.tsv] reference=cerebellum model.t_star=1800"
    assert command(f"{given} model=[1tcm,2tcm,logan,srtm2]") == 0
    found = results(index=["model", "region"])
    for model in ("1tcm", "2tcm", "logan"):
        assert found.VT[model].tolist() == pytest.approx([2, 7, 3], rel=0.01)
    assert found.BPnd["srtm2"].to_dict() == pytest.approx(BPND, abs=0.005)
    assert found.t_star["logan"].tolist() == [1800] * 3 and found.delta_AIC["logan"].isna().all()
    assert found.delta_AIC.groupby("region").min().tolist() == [0] * 3
    assert results("out/logan/parameters.tsv").VT.tolist() == found.VT["logan"].tolist()
    again = ["fit", "--config-dir", "out", "--config-name", "config", "out=again"]
    assert files.main(again) == 0
    assert Path("again/parameters.tsv").read_text() == Path("out/parameters.tsv").read_text()


def test_a_delay_and_voxels_that_have_no_effect_get_a_notice(capsys):
    assert command("tacs=tacs.tsv reference=cerebellum model=srtm delay=5 voxels=true") == 0
    said = " ".join(capsys.readouterr().err.split())
    assert "delay= has no effect on srtm" in said and "voxels=true has no effect" in said
