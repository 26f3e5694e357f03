"""Blood that comes in several files, and the fields that change what it means."""

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import torchrecon as tr
from tests.support import shared_data
from torchrecon import InputError
from torchrecon.io import read_blood

SECONDS = np.arange(3601.0)
MANUAL = np.r_[0, 150, 300:3601:300.0]


def whole(t):
    return 40 * t * np.exp(-t / 20) + 30 * (1 - np.exp(-t / 20)) * np.exp(-t / 5000)


def fraction(t):
    return 1 - t / 4500


def parent(t):
    return 1.25 * whole(t) * fraction(t)


def text(columns):
    rows = zip(*columns.values(), strict=True)
    return "".join("\t".join(map(str, row)) + "\n" for row in (columns, *rows))


def assert_is_the_input(blood):
    assert blood.time[-1] == 3600 and blood.time[blood.plasma.argmax()] == 21
    np.testing.assert_allclose(blood.plasma, parent(blood.time.numpy()), rtol=1e-6)
    np.testing.assert_allclose(blood.whole_blood, whole(blood.time.numpy()), rtol=1e-6)


@pytest.fixture
def bids(saved):
    """Manual samples in kBq/mL that miss the peak, and an autosampler in Bq/mL."""
    manual = {"time": MANUAL, "plasma_radioactivity [kBq/mL]": 1.25 * whole(MANUAL)}
    manual |= {"whole_blood_radioactivity [kBq/mL]": whole(MANUAL)}
    manual |= {"metabolite_parent_fraction": fraction(MANUAL)}
    auto = {"time": SECONDS[:400], "whole_blood_radioactivity [Bq/mL]": 1000 * whole(SECONDS[:400])}
    saved("sub-2_recording-autosampler_blood.tsv", "time\twhole_blood\n0\t5\n1\t5\n")
    return (
        saved("sub-1_recording-manual_blood.tsv", text(manual)),
        saved("sub-1_recording-autosampler_blood.tsv", text(auto)),
    )


def test_either_recording_or_a_list_of_both_gives_the_whole_input(bids):
    for given in (*bids, list(bids)):
        blood, notices = read_blood(given, "kBq/mL")
        assert_is_the_input(blood)
        assert "autosampler" in notices[0] and "peak may" not in "".join(notices)
    alone, notices = read_blood([bids[0]])
    assert len(alone.time) == len(MANUAL) and "peak may be missing" in notices[-1]


def test_the_autosampler_gives_the_right_distribution_volume(bids, saved):
    fine = np.arange(0.05, 3600, 0.1)
    step, tissue = np.exp(-0.05 / 600), [0.0]
    for value in parent(fine):
        tissue.append(tissue[-1] * step + value * 0.2 / 600)
    edges = np.r_[0:120:10, 120:600:60, 600:3601:300]
    means = np.add.reduceat(tissue[1:], 10 * edges[:-1]) / np.diff(10 * edges)
    tacs = saved("tacs.tsv", text({"start": edges[:-1], "end": edges[1:], "a [kBq/mL]": means}))
    found = tr.fit("1tcm", tacs=tacs, blood=bids[0])
    assert (found["K1"].item(), found["VT"].item()) == pytest.approx((0.2, 4), rel=0.01)


def test_recordings_are_found_outside_bids_too(bids):
    manual = bids[0].rename(bids[0].with_name("s7 manual blood.txt"))
    bids[1].rename(bids[1].with_name("s7_blood_auto.txt"))
    assert_is_the_input(read_blood(manual)[0])


def test_other_scans_and_venous_samples_stay_out(bids, saved):
    saved("sub-1_recording-venous_blood.tsv", "time\tplasma\n3600\t1\n4000\t1\n")
    saved("sub-1_recording-repeat_blood.tsv", "time\tplasma\n100\t1\n200\t1\n")
    blood, notices = read_blood(bids[0])
    assert_is_the_input(blood)
    assert sum("is not used" in notice for notice in notices) == 2
    with pytest.raises(InputError, match="several scans"):
        read_blood(bids[0].parent)


def test_sparse_plasma_beside_dense_blood_in_one_file(saved):
    time = np.r_[SECONDS[:400], MANUAL[3:]]
    plasma = np.where(np.isin(time, MANUAL), 1.25 * whole(time), np.nan)
    columns = {"time": time, "plasma": plasma, "blood": whole(time), "parent": fraction(time)}
    assert_is_the_input(read_blood(saved("b.tsv", text(columns)))[0])


def test_an_autosampler_that_disagrees_with_the_tubes_is_pointed_out(bids, saved):
    saved(bids[1].name, text({"time": SECONDS[:400], "blood [kBq/mL]": 0.8 * whole(SECONDS[:400])}))
    assert "reads 80% of the manual" in "".join(read_blood(bids[0])[1])


@pytest.mark.parametrize("second", ["plasma", "ratio", "parent"])
def test_pmod_files_are_merged_whichever_is_named(saved, tmp_path, second):
    time = np.r_[SECONDS[:400], MANUAL[3:]]
    book = openpyxl.Workbook()  # PMOD's users save workbooks under its suffix
    for row in (["time[minutes]", "whole-blood[kBq/cc]"], *np.c_[time / 60, whole(time)].tolist()):
        book.active.append(row)
    book.save(tmp_path / "S1_Whole Blood Activity.bld")
    name, heading, at, values = {
        "plasma": ("Plasma Activity", "plasma[Bq/cc]", MANUAL, 1250 * whole(MANUAL)),
        "ratio": ("Plasma-WholeBlood-Ratio", "value [kBq/cc]", MANUAL, 1.25 + 0 * MANUAL),
        "parent": ("plasma_parent", "plasma[kBq/cc]", time, parent(time)),
    }[second]
    saved(f"S1_{name}.bld", text({"sample-time[seconds]": at, heading: values}))
    shares = {"time[minutes]": MANUAL / 60, "parent-fraction[1/1]": fraction(MANUAL)}
    saved("S1_ParentFraction.bld", text(shares))
    for given in (tmp_path, *tmp_path.iterdir()):
        blood, _ = read_blood(given, "kBq/mL")
        assert len(blood.time) == len(time)
        np.testing.assert_allclose(blood.plasma, parent(time), rtol=1e-6)


@pytest.mark.parametrize(
    ("heading", "sidecar", "plasma"),
    [
        ("Parent [uCi/cc]", {}, [0, 0.9, 0.1]),
        ("Parent [Bq/cc]", {}, [0, 0.9 / 37e3, 0.1 / 37e3]),
        ("Parent", {"Parent": {"Units": "uCi/cc"}}, [0, 0.9, 0.1]),
        ("Parent [1/1]", {}, [0, 1.8, 0.02]),
        ("Plasma parent [1/1]", {}, [0, 1.8, 0.02]),
    ],
)
def test_the_unit_tells_an_activity_from_a_fraction(saved, heading, sidecar, plasma):
    saved("b.json", sidecar)
    file = saved("b.csv", f"TIME [min],Plasma [uCi/cc],{heading}\n0,0,0\n1,2,0.9\n10,0.2,0.1\n")
    np.testing.assert_allclose(read_blood(file, "uCi/cc")[0].plasma, plasma)


def test_a_name_and_a_unit_that_disagree_are_refused(saved):
    with pytest.raises(InputError, match="named as a fraction, but is in kBq/mL"):
        read_blood(saved("b.csv", "time,plasma,parent_fraction [kBq/mL]\n0,0,0\n60,1,0.5\n"))


@pytest.mark.parametrize(
    ("time", "plasma", "missed"),
    [
        ([120, 300, 900], [9, 6, 3], True),
        ([0, 120, 300, 900], [0, 9, 6, 3], True),
        ([-60, 0, 120, 300, 900], [0, 0.01, 8, 9, 3], True),
        ([0, 5, 10, 300, 900], [0, 0, 0.1, 6, 3], True),
        ([0, 15, 300, 900], [0, 9, 6, 3], True),
        ([0, 120, 300, 900], [5, 9, 6, 3], True),
        ([0, 10, 180, 900], [0, 2, 9, 3], True),
        ([0, 60, 900], [9, 6, 3], True),
        ([0, 15, 30, 45, 90, 900], [0, 3, 9, 6, 4, 3], False),
        ([0, 120, 300, 900, 1800], [0, 2, 4, 8, 9], False),  # an infusion
    ],
)
def test_a_missed_peak_is_told_whatever_the_first_row(saved, time, plasma, missed):
    _, notices = read_blood(saved("b.tsv", text({"time": time, "plasma": plasma})))
    assert ("peak may be missing" in notices[-1]) == missed


def test_dispersion_is_undone(saved):
    time = np.arange(0, 200, 0.25)
    smeared = 20 / 15 * (np.exp(-time / 20) - np.exp(-time / 5))  # exp(-t / 20) through 5 s
    file = saved("b.tsv", text({"time": time, "plasma": smeared}))
    saved("b.json", {"DispersionCorrected": False, "DispersionConstant": 5})
    np.testing.assert_allclose(read_blood(file)[0].plasma[1:-1], np.exp(-time / 20)[1:-1], 2e-3)
    saved("b.json", {"DispersionCorrected": True, "DispersionConstant": 5})
    np.testing.assert_allclose(read_blood(file)[0].plasma, smeared)
    saved("b.json", {"DispersionCorrected": False})
    assert "not corrected for dispersion" in read_blood(file)[1][0]


@pytest.mark.parametrize(
    ("entries", "notice"),
    [
        ({"Haematocrit": 0.4}, "Haematocrit is not applied"),
        ({"PlasmaFreeFraction": 5}, "PlasmaFreeFraction is not applied"),
        ({"DispersionCorrected": False, "DispersionConstant": 3}, "too far apart"),
        ({"MetaboliteAvail": True}, "has no parent fraction"),
        ({"WholeBloodAvail": False}, "never changes, and is left out"),
        ({"MetaboliteRecoveryCorrectionApplied": False}, "hplc_recovery_fractions is not applied"),
    ],
)
def test_no_field_is_passed_over_in_silence(saved, entries, notice):
    saved("b.json", {"MetaboliteRecoveryCorrectionApplied": True} | entries)
    file = saved("b.csv", "time,plasma,blood,hplc_recovery_fractions\n0,0,0,1\n30,2,0,0.9\n")
    blood, notices = read_blood(file)
    assert notice in notices[0] and blood.plasma.tolist() == [0, 2]


def test_blood_by_weight_takes_its_density(saved):
    saved("b.json", {"BloodDensity": 1.06})
    blood, _ = read_blood(saved("b.csv", "time,plasma [Bq/mL],blood [kBq/g]\n0,0,0\n30,2,1\n"))
    assert blood.whole_blood.tolist() == pytest.approx([0, 1060])


def test_turku_blood_takes_its_units_and_decay_from_the_comments(saved):
    remarks = "# isotope := O-15\n# decay_correction := no\n# Activity units: kBq/ml\n"
    file = saved("ua1ap.kbq", f"0.0 0.0\n{122.24 / 60} 3.0\n{remarks}")
    blood, _ = read_blood(file, "Bq/mL")
    assert (blood.time[1], blood.plasma[1]) == pytest.approx((122.24, 6000), rel=1e-3)
    assert read_blood(file, decay_corrected=True)[0].plasma[1] == 3


def test_blood_in_a_mat_file_and_in_frames(saved, tmp_path):
    savemat(tmp_path / "b.mat", {"time": [0, 1.5], "plasma": [0, 1.234], "time_units": "min"})
    framed = saved("b.crv", "start[minutes]\tend[kBq/cc]\tplasma\n0\t1\t0\n1\t2\t1.234\n")
    for file in (tmp_path / "b.mat", framed):
        blood, _ = read_blood(file)
        assert (blood.time[1], blood.plasma[1]) == (90, 1.234)
    assert blood.units == "kBq/cc"


def test_pet001_as_it_is():
    blood, _ = read_blood(shared_data("bids/pet001"))
    assert (blood.time[blood.whole_blood.argmax()], blood.time[-1]) == (19, 7193)
    assert blood.plasma[-1] == pytest.approx(19.71 * 0.02)
    assert blood.plasma[19] == pytest.approx(305.5875 * 43.31 / 33.79 * (1 - 0.4251 * 19 / 145))


def test_pmod_blood_as_it_is():
    blood, _ = read_blood(shared_data("pmod-blood/plasma_parent.bld"))
    assert len(blood.time) == 19
    assert (blood.plasma.max(), blood.whole_blood.max()) == pytest.approx((124.383, 88.023), 1e-5)
    blood, _ = read_blood(shared_data("pmod-blood/S001_Plasma Activity.bld"))
    assert (blood.plasma[-1], blood.whole_blood[-1]) == pytest.approx((0.17770, 1.43675), 1e-4)


def test_a_zero_that_stands_for_no_measurement_is_bridged(saved):
    rows = "0,0,0\n20,0,0\n40,100,0\n60,80,0.7\n120,0,0\n180,40,0.5\n240,30,0\n"
    blood, notices = read_blood(saved("b.csv", f"time,plasma,parent_fraction\n{rows}"))
    np.testing.assert_allclose(blood.plasma, [0, 0, 80, 56, 36, 20, 0])
    assert sum("taken for a missing value" in each for each in notices) == 2


@pytest.mark.parametrize(
    ("time", "more"),
    [
        (np.r_[0, 10, 21, 40, 60, 120, 180.0], {}),
        (SECONDS[:400], {"metabolite_parent_fraction": np.zeros(400)}),
        (SECONDS[:400], {"metabolite_parent_fraction": np.ones(400)}),
        (SECONDS[:400], {"whole_blood [kBq/mL]": whole(SECONDS[:400]) * (SECONDS[:400] < 280)}),
    ],
)
def test_an_autosampler_with_few_samples_or_with_fillers(bids, time, more):
    bids[1].write_text(text({"time": time, "whole_blood [kBq/mL]": whole(time)} | more))
    assert_is_the_input(read_blood(bids[0])[0])


def test_an_autosampler_that_is_not_calibrated_is_named(bids):
    bids[1].write_text(text({"time": SECONDS, "whole_blood [cps]": whole(SECONDS)}))
    with pytest.raises(InputError, match=r"autosampler_blood\.tsv is in cps"):
        read_blood(bids[0])
