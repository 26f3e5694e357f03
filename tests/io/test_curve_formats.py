"""Region curves as PMOD, Turku's tools and MATLAB save them, and tables of many scans."""

import nibabel
import numpy as np
import pytest
from scipy.io import savemat

import torchrecon as tr
from tests.support import shared_data
from torchrecon import InputError
from torchrecon.cli import main
from torchrecon.io import read_curves, read_frames
from torchrecon.io.tables.sidecar_times import (
    declared_half_life,
)

LENGTH = np.repeat([15.0, 60, 300], [8, 8, 10])
END = LENGTH.cumsum()
START, MIDDLE = END - LENGTH, END - LENGTH / 2
RATE = 0.1 / 60
# Plasma that stays at 10 from time 0, and the frame means of its one-tissue curves of VT 3 and 6.
BLOOD = "time,plasma [kBq/mL]\n0,10\n3600,10\n"
VALUES = np.outer(1 + np.diff(np.exp(-RATE * np.r_[0, END])) / (RATE * LENGTH), [30, 60])
DECAY = np.log(2) / 1221.8
LEFT = -np.diff(np.exp(-DECAY * np.r_[0, END])) / (DECAY * LENGTH)  # of carbon-11, in each frame


def lines(*columns, between="\t"):
    rows = zip(*np.broadcast_arrays(*columns), strict=True)
    return "".join(between.join(map(str, row)) + "\n" for row in rows)


def voistat(middle=MIDDLE, values=VALUES):
    header = "// File [string]\tVoiName(Region) [string]\tTime [seconds]\tAveraged [kBq/cc]"
    rows = (lines("a.dcm", n, middle, v, 2 * v) for n, v in zip("AB", values.T, strict=True))
    return f"# PMOD_VOI_STATISTICS\n# DATA\n{header}\tPVC [kBq/cc]\n" + "".join(rows)


def dft(clock, *columns, between=" "):
    titles = ["DFT", "A", "B"], ["s1", ".", "."], ["kBq/ml", "pl1", "pl1"], [clock, "6.5", "7"]
    return "".join(between.join(t) + "\n" for t in titles) + lines(*columns, between=between)


NAMES = {"names": np.array(["A", "B"], object), "units": "kBq/mL"}
FILES = {
    "a.voistat": voistat(),
    "a.tac": "start[seconds]\tend[kBq/cc]\tA\tB\n" + lines(START, END, *VALUES.T),
    "frames.dft": "Subject 4\n" + dft("Times (min)", START / 60, END / 60, *VALUES.T),
    "middles.dat": dft("Time (sec)", MIDDLE, *VALUES.T, between="\t"),
    "long.csv": "roi,start,end,value [kBq/mL]\n"
    + lines(np.tile(["A", "B"], 26), START.repeat(2), END.repeat(2), VALUES.ravel(), between=","),
    "lengths.tsv": "time\tduration\tA [kBq/mL]\tB [kBq/mL]\n" + lines(MIDDLE, LENGTH, *VALUES.T),
    "vectors.mat": {"start": START, "duration": LENGTH, "A": VALUES[:, 0], "B": VALUES[:, 1]}
    | {"units": "kBq/mL", "blood_time": [0, 1, 2]},
    "matrix.mat": {"scan": {"frame_start": START, "frame_end": END, "tacs": VALUES, **NAMES}},
    "magia.mat": {"frames": np.c_[START, END] / 60, "tacs": VALUES.T, "units": "kBq/mL"}
    | {"roi_info": {"labels": NAMES["names"]}},
}


def volumes(saved, file, **options):
    return tr.fit("1tcm", tacs=file, blood=saved("blood.csv", BLOOD), vB=0, **options)[
        "VT"
    ].tolist()


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_curves(saved, tmp_path, name):
    content = FILES[name]
    saved(name, content) if isinstance(content, str) else savemat(tmp_path / name, content)
    curves = read_curves(tmp_path / name)
    assert curves.names == ("A", "B") and curves.units.lower() in ("kbq/ml", "kbq/cc")
    np.testing.assert_allclose(curves.values, VALUES)
    np.testing.assert_allclose(np.c_[curves.frames.start, curves.frames.end], np.c_[START, END])
    if name in ("a.voistat", "vectors.mat"):
        assert volumes(saved, tmp_path / name) == pytest.approx([3, 6], rel=1e-3)


def test_another_statistic_is_offered_and_can_be_chosen(saved):
    file = saved("a.voistat", voistat())
    assert "not PVC" in read_curves(file).notices[-1]
    curves = read_curves(file, columns={"value": "PVC"}, regions=["B"], until=120)
    np.testing.assert_allclose(curves.values, 2 * VALUES[:8, 1:])


@pytest.mark.parametrize(
    "text",
    [
        "id,roi,time,mean\ns,A,5,1\ns,A,15,2\ns,B,5.0,3\ns,B,15.0,4\nTotal,,40,10\n",
        "roi,time,mean\nA,5,1\nA,15,2\nB,5,3\nB,15,4\nTotal,40,10\n",
    ],
)
def test_times_match_by_value_and_totals_are_no_region(saved, text):
    file = saved("a.csv", text)
    assert read_curves(file).values.tolist() == [[1, 3], [2, 4]]


def test_middles_give_the_frames_of_a_late_start(saved):
    frames = read_curves(saved("a.voistat", voistat(MIDDLE + 1200))).frames
    np.testing.assert_allclose(frames.start, START + 1200)


def test_frames_with_a_gap_come_from_the_file_beside_or_are_approximate(saved):
    shift = 900 * (START >= 600)
    file = saved("a.voistat", voistat(MIDDLE + shift))
    guessed = read_curves(file)
    np.testing.assert_allclose(guessed.frames.middle, MIDDLE + shift)
    assert "no frames without gaps" in guessed.notices[0]
    title = "# Acquisition times (start end)in seconds\n26 # Number of acquisitions\n"
    saved("a.acqtimes", title + lines(START + shift, END + shift))
    np.testing.assert_allclose(read_curves(file).frames.duration, LENGTH)
    saved("a.acqtimes", title + lines(START, END))
    with pytest.raises(InputError, match="not within frame 17"):
        read_curves(file)


def test_dft_weights_sides_missing_values_and_clock_times(saved):
    text = "DFT1 put put weight\ns1 dx sin .\nBq/cc . . .\nTimes (min) 1 1 .\n"
    text += "0 1 2 . 0.5\n1 2 4 5 1\n# injection_time := 2020-01-01 10:00:00\n"
    curves = read_curves(saved("a.dft", text + "# scan_start_time := 2020-01-01 10:20:00\n"))
    assert (curves.names, curves.weights.tolist()) == (("put dx", "put sin"), [0.5, 1])
    np.testing.assert_equal(curves.values, [[2, np.nan], [4, 5]])
    assert "count from the injection" in curves.notices[-1]


def test_a_dft_file_that_is_not_corrected_for_decay_is_corrected(saved):
    text = dft("Times (sec)", START, END, *(VALUES.T * LEFT))
    file = saved("a.dft", text + "# isotope := C-11\n# decay_correction := No\n")
    assert volumes(saved, file) == pytest.approx([3, 6], rel=2e-3)


def test_a_sif_file_gives_frames_and_any_curves_after_its_counts(saved):
    title = "4/12/2002 18:11:32 26 {} 1 B1 C-11\n"
    counts = saved("a.sif", title.format(4) + lines(START, END, 900, 100, between=" "))
    assert read_frames(counts)[0].end.tolist() == END.tolist()
    with pytest.raises(InputError, match=r"no region curves\. Give it as frames="):
        read_curves(counts)
    full = saved("b.sif", title.format(6) + lines(START, END, 900, 100, *VALUES.T, between=" "))
    np.testing.assert_allclose(read_curves(full).values, VALUES)
    assert declared_half_life(read_curves(full).sidecar, []) == pytest.approx(1221.8, rel=1e-3)


def test_a_sif_file_beside_an_image_gives_its_frames_and_isotope(saved, tmp_path):
    saved("pet.sif", "4/12/2002 18:11:32 26 4 1 B1 C-11\n" + lines(START, END, 9, 1, between=" "))
    image = tmp_path / "pet.nii.gz"
    nibabel.save(nibabel.Nifti1Image((VALUES.T * LEFT)[None, None], np.eye(4)), image)
    found = tr.fit("1tcm", image=image, blood=saved("b.csv", BLOOD), decay_corrected=False, vB=0)
    assert sorted(found["VT"].tolist()) == pytest.approx([3, 6], rel=2e-3)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.sif", "1/1/2000 10:00:00 3 4 1\n0 60 5 1\n", "announces 3 frames, but has 1"),
        ("a.dft", dft("Distance (mm)", MIDDLE, *VALUES.T), "must begin with 'Time"),
        ("a.kmData", "# DATA\ntime\tplasma\n0\t1\n# DATA\nstart\tend\n0\t1\n", "several '# DATA'"),
        ("a.csv", "time,A\n0,1\n60,2\n", "not the middles of frames"),
        ("a.csv", "roi,time,max\nA,5,1\nB,5,2\n", "columns.value"),
        ("a.csv", "roi,start,end,weight,mean\nA,0,5,1,1\nB,0,5,2,1\n", "'weight' differs"),
        ("a.csv", BLOOD, "holds blood samples"),
        ("a.csv", "roi,time,mean\nA,5,1\nA,5,2\n", "second value"),
    ],
)
def test_what_holds_no_usable_curves_is_named(saved, name, text, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read_curves(saved(name, text))


def test_one_scan_of_many_is_fitted_with_options(saved, tmp_path, capsys):
    rows = (
        lines(scan, START / 60, LENGTH / 60, k * VALUES[:, 0], 1) for k, scan in enumerate("xyz")
    )
    tacs = saved("tacs.tsv", "Study\tT0\tLen\tFC\tDose\n" + "".join(rows))
    rows = (lines(scan, [0, 3600], 10 * k * k) for k, scan in enumerate("xyz"))
    blood = saved("blood.tsv", "Study\tABSS.sec\tCpl..metabcorr.\n" + "".join(rows))
    words = ["fit", f"tacs={tacs}", f"blood={blood}", "model=1tcm", f"out={tmp_path / 'out'}"]
    words += ["columns.frame_start='T0 [min]'", "columns.frame_duration=Len", "regions=[FC]"]
    words += ["blood_columns.time=ABSS.sec", "blood_columns.parent_plasma=Cpl..metabcorr."]
    for wrong, message in (([], "select=Study:x"), (["select=Study:w"], "has no Study 'w'")):
        assert main(words + wrong) != 0
        assert message in " ".join(capsys.readouterr().err.split())
    assert main([*words, "select=z"]) == 0
    _, row = (tmp_path / "out/parameters.tsv").read_text().splitlines()
    assert float(row.split()[4]) == pytest.approx(1.5, rel=1e-3)


def test_a_scan_is_chosen_by_two_columns_or_by_a_number(saved):
    rows = (lines(s, v, [0, 60], [60, 120], 10 * s + v) for s in (1, 2) for v in (1, 2))
    file = saved("a.tsv", "subject\tvisit\tstart\tend\tA\n" + "".join(rows))
    curves = read_curves(file, select=["02", "visit:1"])
    assert (curves.names, curves.values.tolist()) == (("A",), [[21], [21]])


def test_pbr28_as_it_is():
    columns = {"time": "ABSS.sec", "whole_blood": "Cbl.disp.corr", "aif": "Cpl..metabcorr."}
    tacs, blood = (shared_data(f"pbr28/{name}data.csv") for name in ("tac", "blood"))
    found = tr.fit("1tcm", tacs=tacs, blood=blood, select="rwrd_1", blood_columns=columns)
    assert found.names == ("FC", "TC", "STR", "THA", "WB", "CBL")
    assert (len(found.tissue.frames), found.blood.time[-1]) == (37, 5400)
    assert (found.blood.plasma[0], found.blood.whole_blood[0]) == (-2.781, -2.0505)
