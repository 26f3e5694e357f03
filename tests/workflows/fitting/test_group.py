"""A whole data set in one command."""

from pathlib import Path

import pandas
import pytest

import torchrecon as tr
from tests.support import shared_data
from tests.workflows.fitting import study_files as files
from tests.workflows.fitting.study_files import BPND, command, results, write

RAW, DERIVED = "set/sub-{0}/pet/sub-{0}_", "set/derivatives/prep/sub-{0}/pet/sub-{0}_"


@pytest.fixture
def data_set(tmp_path, monkeypatch):
    """Subject 1 has curves, 2 an image with regions, 3 no blood, and 4 a broken table."""
    monkeypatch.chdir(tmp_path)
    for root in ("set", "set/derivatives/prep"):
        write(f"{root}/dataset_description.json", {"Name": "Study"})
    write("set/participants.tsv", "participant_id\tweight\nsub-1\t70\nsub-2\tn/a\nsub-3\t35\n")
    dose = {"InjectedRadioactivity": 350, "InjectedRadioactivityUnits": "MBq"}
    for subject in "134":
        write(RAW.format(subject) + "pet.json", {"Units": "Bq/mL", **dose})
        curves = {name: 1000 * values for name, values in files.curves().items()}
        files.write_tacs(DERIVED.format(subject) + "seg-gtm_tacs.tsv", curves, unit="")
    write(DERIVED.format(4) + "seg-gtm_tacs.tsv", "frame_start\tframe_end\ta\n0\t10\t<b>\n")
    files.write_image(RAW.format(2) + "pet.nii.gz", files.series())
    files.write_image("set/derivatives/prep/sub-2/anat/sub-2_dseg.nii.gz", files.LABELS)
    files.write_names("set/derivatives/prep/dseg.tsv")
    for subject, scale in (("1", 1), ("2", 2), ("4", 1)):
        files.write_blood(RAW.format(subject) + "recording-manual_blood.tsv", scale)


def test_each_scan_meets_its_own_blood_and_bad_ones_are_named(data_set, capsys):
    assert command("bids=set model=logan") == 0
    found = results(index=["scan", "region"]).VT
    assert found["sub-1"].tolist() == pytest.approx([2, 7, 3], rel=0.01)
    assert found["sub-2"].to_dict() == pytest.approx((found["sub-1"] / 2).to_dict(), rel=1e-4)
    said, scans = capsys.readouterr(), results("out/scans.tsv", "scan")
    assert "sub-3 was not fitted. It has no blood" in said.err and "not to sub-3, sub-4" in said.out
    assert scans.status.tolist() == ["fitted", "fitted", "failed", "failed"]
    assert sorted(each.name for each in Path("out/scans").iterdir()) == ["sub-1", "sub-2"]
    assert 'href="scans/sub-2/report.html"' in Path("out/report.html").read_text("utf-8")
    assert command("bids=set model=logan") == 1
    assert command("bids=set model=ma1 select=1 overwrite=true") == 0
    assert [each.name for each in Path("out/scans").iterdir()] == ["sub-1"]


def test_reference_models_need_no_blood(data_set):
    group = tr.fit(["srtm2", "mrtm2"], bids="set", reference="cerebellum")
    table = pandas.DataFrame(group.rows)
    assert list(group.failures) == ["sub-4"] and len(table) == 3 * 3 * 2
    assert table.BPnd.tolist() == pytest.approx(table.region.map(BPND).tolist(), abs=0.005)


def test_derivatives_find_the_raw_scans_sidecars_and_weights(data_set):
    table = pandas.DataFrame(tr.fit("suv", bids="set/derivatives/prep").rows)
    assert table["sub"].tolist() == [*"111333"]
    assert table.SUV[:3].tolist() == pytest.approx((2 * table.SUV[3:]).tolist())
    assert table.SUV[0] == pytest.approx(files.curves()["cerebellum"][-9:].mean() / 5)


def test_patterns_choose_each_scans_files_and_voxels_give_maps(data_set):
    files.write_image(DERIVED.format(2) + "label-ref_mask.nii.gz", files.LABELS == 8)
    assert command("bids=set model=srtm2 labels=none reference=*label-ref_mask.nii.gz") == 0
    assert results().index.tolist() == ["median of voxels"]
    assert Path("out/scans/sub-2/BPnd.nii.gz").exists()


def test_sessions_and_tracers_keep_their_own_blood(tmp_path):
    for scale, scan in enumerate(("ses-a_trc-X", "ses-a_trc-Y", "ses-b_trc-X"), 1):
        files.write_tacs(tmp_path / f"sub-1_{scan}_tacs.tsv")
        files.write_blood(tmp_path / f"sub-1_{scan}_recording-manual_blood.tsv", scale)
    for scan in ("ses-a", "ses-c_trc-X"):
        files.write_tacs(tmp_path / f"sub-1_{scan}_tacs.tsv")
    group = tr.fit("logan", bids=tmp_path, regions=["cerebellum"])
    assert [row["VT"] for row in group.rows] == pytest.approx([2, 1, 2 / 3], rel=0.01)
    assert "several scans" in group.failures["sub-1_ses-a"]
    assert "no blood" in group.failures["sub-1_ses-c_trc-X"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("bids=nowhere", "no such file"),
        ("bids=set/participants.tsv", "not a file"),
        ("bids=set/sub-2/empty", "holds no PET scans"),
        ("bids=set select=sub-9", "No scan matches"),
        ("bids=set model=srtm reference=pons", "None of the 4 scans could be fitted"),
    ],
)
def test_a_group_without_a_fit_is_an_error(data_set, capsys, line, message):
    Path("set/sub-2/empty").mkdir()
    assert command(line) == 1
    assert message in capsys.readouterr().err and not list(Path().glob("out/*"))


@pytest.mark.slow
def test_ma1_and_two_tissues_agree_over_all_of_pbr28():
    group = tr.fit(["2tcm", "ma1"], bids=shared_data("pbr28"), extrapolate=True)
    table = pandas.DataFrame(group.rows)
    assert len(group.notices) == 24 and not group.failures
    means = table.groupby("model").VT.mean()
    assert means["ma1"] == pytest.approx(means["2tcm"], rel=0.1)


def test_a_last_frame_that_was_cut_short_keeps_its_middle(tmp_path):
    columns = {"frame_start": [0, 100, 200, 280], "frame_duration": 100, "a": 1}
    files.write_table(tmp_path / "tacs.tsv", columns)
    curves = tr.io.read_curves(tmp_path / "tacs.tsv")
    assert (curves.frames.start[-1], curves.frames.end[-1]) == (300, 360)
    assert "cut short" in curves.notices[0]
