import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.support import shared_data
from torchrecon import InputError
from torchrecon.io import read_blood, read_frames
from torchrecon.io.tables.sidecar import find_sidecar
from torchrecon.io.tables.sidecar_times import (
    declared_frames,
    declared_half_life,
)

rewrites_its_file = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
DURATIONS = st.lists(st.integers(1, 2400).map(lambda n: n / 4), min_size=2, max_size=6)


@rewrites_its_file
@given(DURATIONS, st.sampled_from(["\t", ";", "  "]), st.booleans(), st.permutations(range(3)))
def test_blood_survives_any_order_and_place_of_units(saved, gaps, delimiter, in_heading, order):
    time, plasma, fraction = np.cumsum(gaps), np.array(gaps), np.linspace(1, 0.2, len(gaps))
    units = {"time": "min", "plasma_radioactivity": "µCi/cc", "metabolite_parent_fraction": "%"}
    header = [f"{name.title()} [{unit}]" if in_heading else name for name, unit in units.items()]
    rows = [header, *np.column_stack([time / 60, plasma / 37, 100 * fraction]).tolist()]
    lines = (delimiter.join(str(row[index]).replace(".", ",") for index in order) for row in rows)
    saved("b.json", {} if in_heading else {name: {"units": unit} for name, unit in units.items()})
    blood, _ = read_blood(saved("b.tsv", "\r\n".join(lines), "cp1252"), "kBq/mL")
    np.testing.assert_allclose(blood.time, time)
    np.testing.assert_allclose(blood.plasma, plasma * fraction)
    np.testing.assert_allclose(blood.whole_blood, plasma)


@rewrites_its_file
@given(DURATIONS, st.sampled_from(["utf-8-sig", "utf-16"]), st.sampled_from([float, str]))
def test_every_kind_of_frame_file_gives_the_same_frames(saved, durations, encoding, kind):
    starts = (np.cumsum(durations) - durations + 15).tolist()
    pairs = list(zip(starts, durations, strict=True))
    files = {
        "f.fdef": "0 15\n" + "".join(f"1 {each}\n" for each in durations),
        "lengths.csv": "Start [s],Duration [ms]\n" + "".join(f"{a},{1000 * b}\n" for a, b in pairs),
        "ends.tsv": "frame_start\tframe_end\n" + "".join(f"{a}\t{a + b}\n" for a, b in pairs),
        "pet.json": {"frametimesstart": [*map(kind, starts)], "FrameDuration": durations},
    }
    for name, content in files.items():
        frames, _ = read_frames(saved(name, content, encoding))
        assert (frames.start.tolist(), frames.duration.tolist()) == (starts, durations)


def test_parent_plasma_is_not_corrected_twice(saved):
    text = "time,plasma,parent_fraction,parent_plasma\n0,0,1,0\n60,10,0.5,5\n"
    blood, _ = read_blood(saved("b.csv", text))
    assert (blood.plasma.tolist(), blood.whole_blood.tolist()) == ([0, 5], [0, 10])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,plasma\n0,1\n60,2\n30,3\n", "line 4: the blood times are not sorted"),
        ("time,whole_blood\n0,1\n60,2\n", "no plasma values"),
        ("time,plasma,parent_fraction\n0,1,100\n60,2,90\n", "percentage"),
        ("time,plasma,parent_frction\n0,1,1\n60,2,0.9\n", "'parent_frction' is not understood"),
        ("time,plasma [cps]\n0,1\n60,2\n", "Cannot convert 'cps'"),
        ("time,plasma\n0,0\n60,0\n", "never above zero"),
        ("3\n0 1 1\n60 2 2\n", "announces 3 samples, but has 2"),
        ("0 1\n60 2\n", "no header"),
    ],
)
def test_unusable_blood_is_named(saved, text, message):
    with pytest.raises(InputError, match=rf"b\.txt.*{message}"):
        read_blood(saved("b.txt", text), "Bq/mL")


def test_a_heading_and_a_sidecar_must_agree(saved):
    saved("b.json", {"time": {"Units": "s"}})
    with pytest.raises(InputError, match="in s, but the table gives it in min"):
        read_blood(saved("b.csv", "time [min],plasma\n0,1\n60,2\n"))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("f.fdef", "1e12 30\n", "100000 frames"),
        ("f.csv", "start,end,duration\n0,60,1\n", "not the end less the start"),
        ("f.csv", "start,other\n0,60\n", "frame_end or frame_duration"),
        ("f.json", '{"FrameDuration": [1], "frameduration": [2]}', "twice"),
        ("f.json", '{"FrameDuration": [1, null]}', "list of numbers"),
        ("f.json", '{"FrameDuration": [1, 2], "FrameTimesStart": [0, 1, 3]}', "needs 3"),
        ("f.json", '{\n"FrameDuration": [1 2]}', "not valid JSON.*line 2"),
        ("f.json", "[1]", "named entries"),
    ],
)
def test_unusable_frames_are_named(saved, name, text, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read_frames(saved(name, text))


def test_sidecars_are_inherited_only_from_the_same_scan(saved):
    saved("dataset_description.json", {})
    saved("pet.json", '{"Units": "Bq/mL", // by hand\n "TracerRadionuclide": "18F",}')
    saved("sub-1/pet/sub-1_pet.json", {"Units": "kBq/mL", "FrameDuration": [5]})
    saved("sub-1/pet/sub-1_run-2_pet.json", {"Units": "nCi/mL"})
    own = saved("sub-1/pet/sub-1_run-1_tacs.json", {"FrameDuration": [7], "Units": None})
    sidecar = find_sidecar(own.with_suffix(".tsv"))
    assert (sidecar.units, declared_frames(sidecar).duration.tolist()) == ("kBq/mL", [7])
    assert declared_half_life(sidecar, []) == pytest.approx(109.77 * 60)


def test_an_arbitrary_unit_is_an_undeclared_one(saved):
    assert find_sidecar(saved("image.json", {"Units": "arbitrary"})).units is None


def test_stir_files():
    blood, _ = read_blood(shared_data("stir-plasma/plasma.if"))
    assert (blood.plasma.max(), blood.time[blood.plasma.argmax()]) == pytest.approx(
        (93.8, 84), 0.01
    )
    assert len(read_frames(shared_data("stir-plasma/time.fdef"))[0]) == 28


def test_dasb_has_sparse_fractions_and_overlapping_frames():
    folder = shared_data("bids/dasb")
    blood, notices = read_blood(folder / "sub-01_ses-01_recording-manual_blood.tsv")
    assert blood.plasma[12] == pytest.approx(14509.6888 * 0.50774032)
    assert "no whole blood" in notices[0]
    with pytest.raises(InputError, match=r"overlap: frame 2 .* frame 3 .*end times"):
        read_frames(folder / "sub-01_ses-01_pet.json")
