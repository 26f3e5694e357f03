"""Siemens' 32-bit list mode, in each of its wrappings."""

import numpy as np
import pydicom
import pytest
import torch

import torchrecon as tr
from tests.io.raw_files import (
    GRID,
    LIST_MODE,
    MM_PER_PS,
    SOURCE,
    centre_of,
    coincidences,
    header_text,
    list_words,
    noticed,
    siemens_addresses,
    write_dicom,
    write_list,
)
from tests.support import shared_data
from torchrecon.cli import main
from torchrecon.errors import InputError
from torchrecon.io.listmode import siemens

WORDS = list_words(siemens_addresses()[0])
TIME, PROMPT = 0x80000000, 0x40000000
MMR = {
    "!originating system": 2008,
    "number of rings": 64,
    "%maximum ring difference": 60,
    "%number of projections": 344,
    "%number of views": 252,
}


def crystals():
    r1, d1, r2, d2, *_ = coincidences()
    return np.stack([96 * r1 + d1, 96 * r2 + d2], 1)


def stream(tags):
    return [word for tag in tags for word in (TIME | tag, PROMPT | 30)]


def test_events_times_and_windows_are_read_across_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(siemens, "_WORDS_AT_ONCE", 777)
    delayed = siemens_addresses()[0][:5]
    study = tr.load(write_list(tmp_path, [*delayed[:2], *WORDS, *delayed[2:]]))
    times = np.arange(len(crystals())) // 100 / 1000
    assert np.array_equal(study.events, crystals())
    assert np.array_equal(study.event_time, times.astype(np.float32))
    assert np.array_equal(study.delayed, crystals()[:5])
    assert study.delayed_time.tolist() == pytest.approx([0, 0, *3 * [times[-1]]])
    assert study.frame_duration.tolist() == pytest.approx([times[-1] + 0.001])
    assert (study.events.dtype, study.event_time.dtype) == (torch.int32, torch.float32)
    assert study.energy_range == (400, 620)
    assert (study.coincidence_window, study.half_life) == pytest.approx((2700, 1221.8))
    assert noticed(study, "The injection was 600 s earlier")


def test_the_published_example_word_of_an_mmr(tmp_path):
    study = tr.load(write_list(tmp_path, [TIME, 0x48111AB2], MMR))
    assert study.scanner == "mmr"
    assert study.events.tolist() == [[29 * 504 + 33, 15 * 504 + 327]]


@pytest.mark.parametrize(("span", "mashing", "times"), [(1, 1, 1), (3, 2, 9)])
def test_a_point_source_is_where_it_was(tmp_path, span, mashing, times):
    keys = {
        "%axial compression": span,
        "%number of views": 48 // mashing,
        "%number of TOF time bins": times,
    }
    path = write_list(tmp_path, list_words(siemens_addresses(span, mashing, times)[0]), keys)
    study = tr.load(path, **GRID)
    image = tr.reconstruct(study, "osem", iterations=2).image[0]
    assert centre_of(image, study.voxel_size) == pytest.approx(SOURCE, abs=1.5)
    assert noticed(study, "compressed") == (span > 1)
    assert not noticed(study, "on a gap")


def test_compressed_events_bin_to_the_scanners_own_sinogram(tmp_path):
    addresses, shape = siemens_addresses(3, 2)
    keys = {"%axial compression": 3, "%number of views": 24}
    study = tr.load(write_list(tmp_path, list_words(addresses), keys))
    binned = tr.physics.bin_events(study, span=3, mashing=2).counts
    assert np.array_equal(binned.flatten(), np.bincount(addresses, minlength=np.prod(shape)))


@pytest.mark.parametrize("sign", [1, -1])
def test_time_of_flight_points_at_the_source_and_a_wrong_sign_is_noticed(tmp_path, sign):
    words = list_words(siemens_addresses(times=9)[0])
    study = tr.load(write_list(tmp_path, words, {"%number of TOF time bins": 9}), tof_sign=sign)
    first, second = tr.geometry.named_scanner("small").positions[study.events].unbind(1)
    shift = torch.nn.functional.normalize(second - first) * MM_PER_PS * study.event_tof[:, None]
    seen = ((first + second) / 2 + shift).mean(0)[:2]
    assert seen.tolist() == pytest.approx(SOURCE[:2] * (sign > 0), abs=4)
    assert noticed(study, "sign looks wrong") == (sign < 0)


def wrapped(folder, form):
    text, data = header_text(LIST_MODE), WORDS.tobytes()
    if form in ("data", "renamed header", "renamed pair"):
        header = write_list(folder, WORDS)
        if form == "renamed pair":
            (folder / "scan.l").rename(folder / "new.l")
            return header.rename(folder / "new.l.hdr")
        header.rename(folder / ("other.l.hdr.STIR" if form == "renamed header" else header.name))
        return folder / "scan.l"
    if form in ("bf", "beside bf"):
        (folder / "1.2.bf").write_bytes(data)
        dicom = write_dicom(folder / "1.2.dcm", text)
        return folder / "1.2.bf" if form == "bf" else dicom
    if form in ("ptd", "signed ptd"):
        tail = write_dicom(folder / "tail", text).read_bytes()
        signature = len(tail).to_bytes(4, "little") + b"LARGE_PET_LM_RAWDATA"
        (folder / "a.ptd").write_bytes(data + tail + signature * (form != "ptd"))
        return folder / "a.ptd"
    if form == "implicit":
        return write_dicom(folder / "a", text, data, syntax=pydicom.uid.ImplicitVRLittleEndian)
    return write_dicom(folder / "a.IMA", text, data, 0x00291110 if form == "1110" else 0x00291010)


@pytest.mark.parametrize(
    "form",
    [
        "data",
        "renamed header",
        "renamed pair",
        "bf",
        "beside bf",
        "ptd",
        "signed ptd",
        "implicit",
        "1010",
        "1110",
    ],
)
def test_every_wrapping_gives_the_same_events(tmp_path, form):
    study = tr.load(wrapped(tmp_path, form))
    assert np.array_equal(study.events, crystals())
    assert study.delayed is None


@pytest.mark.parametrize("form", ["data", "1010"])
def test_a_truncated_file_gives_what_it_holds(tmp_path, form):
    path = wrapped(tmp_path, form)
    path.write_bytes(path.read_bytes()[:-42])
    study = tr.load(path)
    assert noticed(study, "truncated")
    assert len(crystals()) - 11 <= len(study.events) < len(crystals())
    assert np.array_equal(study.events, crystals()[: len(study.events)])


@pytest.mark.parametrize(
    ("form", "lost", "message"),
    [
        ("data", "scan.l.hdr", "need their header"),
        ("beside bf", "1.2.bf", "Put 1.2.bf beside it"),
        ("bf", "1.2.dcm", "Put the DICOM file"),
    ],
)
def test_a_missing_half_is_named(tmp_path, form, lost, message):
    path = wrapped(tmp_path, form)
    (tmp_path / lost).unlink()
    with pytest.raises(InputError, match=message):
        tr.load(path)


def test_a_ptd_without_its_end_is_refused(tmp_path):
    WORDS.tofile(tmp_path / "a.ptd")
    with pytest.raises(InputError, match="truncated"):
        tr.load(tmp_path / "a.ptd")


@pytest.mark.parametrize(
    ("tags", "expected", "notice"),
    [
        ([0, 1, 2, 0, 1, 2], [0, 1, 2, 3, 4, 5], "run backwards"),
        ([0, 1, 2, 999_999, 4, 5], [0, 1, 2, 3, 4, 5], "run backwards"),
        ([0, 1, 2, 3, 0, 5, 6], [0, 1, 2, 3, 4, 5, 6], "run backwards"),
        ([0, 1, 2, 502, 503], [0, 1, 2, 502, 503], "skip 0.5 s"),
        ([70_000, 70_001], [0, 1], "counted from the first"),
    ],
)
def test_a_faulty_clock_loses_no_event(tmp_path, tags, expected, notice):
    study = tr.load(write_list(tmp_path, stream(tags), {"image duration (sec)": 60}))
    assert (1000 * study.event_time).tolist() == pytest.approx(expected)
    assert noticed(study, notice)


@pytest.mark.parametrize(
    ("extra", "keys", "options", "notice"),
    [
        ([PROMPT | 64 * 48 * 57], {}, {}, "1 of the"),
        ([0] * 500, {}, {}, "500 words are zero"),
        ([], {"%total listmode word counts": 10**6}, {}, "1,000,000 words"),
        ([], {"%segment table": "{15,13,13}"}, {}, "segment table has 41 planes"),
        ([], {"gantry tilt angle (degrees)": 5}, {}, "tilted by 5"),
        ([], {"start horizontal bed position (mm)": -80}, {}, "is -80"),
        ([], {"%patient orientation": "FFP"}, {}, "FFP"),
        ([], {"isotope name": None}, {}, "decay is not corrected"),
        ([], {"isotope branching factor": 0.89}, {}, "branching factor of 0.89"),
        ([], {}, {"frame_duration": [1, 1]}, "No events lie in frame 2"),
    ],
)
def test_what_is_odd_is_noticed_and_the_events_are_kept(tmp_path, extra, keys, options, notice):
    study = tr.load(write_list(tmp_path, [*WORDS, *extra], keys), **options)
    assert noticed(study, notice)
    assert np.array_equal(study.events, crystals())
    assert study.delayed is None


@pytest.mark.parametrize(
    ("keys", "options", "message"),
    [
        ({"%LM event and tag words format (bits)": 64}, {}, "64-bit"),
        ({"%maximum ring difference": 1}, {}, "outside the scanner"),
        ({"%number of views": 47}, {}, "47 views"),
        ({"%number of TOF time bins": 5}, {}, "width is not known"),
        ({"number of rings": 9}, {}, "is not known"),
        ({"!originating system": 2008}, {}, "mmr has 64"),
        ({"horizontal bed translation": "CONTINUOUS"}, {}, "bed moved"),
        ({"number of energy windows": 2}, {}, "several energy windows"),
        ({}, {"max_memory_gb": 1e-5}, "events needs about"),
        ({}, {"tof_sign": -1}, "has none"),
        ({}, {"tof_sign": 2}, "1 or -1"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, keys, options, message):
    with pytest.raises(InputError, match=message):
        tr.load(write_list(tmp_path, WORDS, keys), **options)


@pytest.mark.parametrize(
    ("system", "rings", "span", "most", "shape", "width"),
    [(1104, 55, 11, 49, (621, 168, 400), 312), (1208, 80, 19, 79, (815, 50, 520), 143.231)],
)
def test_an_mct_and_a_vision_address(tmp_path, system, rings, span, most, shape, width):
    keys = {
        "!originating system": system,
        "number of rings": rings,
        "%axial compression": span,
        "%maximum ring difference": most,
        "%number of views": shape[1],
        "%number of projections": shape[2],
        "%number of TOF time bins": 13 if system == 1104 else 33,
    }
    address = np.ravel_multi_index((3, 20, 3, shape[2] // 2 + 4), (4, *shape))
    study = tr.load(write_list(tmp_path, [TIME, *[PROMPT | address] * 50], keys))
    ring = study.events // tr.geometry.named_scanner(study.scanner).detectors
    assert ring.sum(1).tolist() == [20] * 50
    assert 0 < ring.diff().abs().max() <= span // 2
    assert study.event_tof.tolist() == pytest.approx([-2 * width] * 50)


def test_info_tells_of_the_events_and_the_scanner(tmp_path, capsys):
    write_list(tmp_path, [*stream(range(501)), 30])
    assert main(["info", str(tmp_path / "scan.l")]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    for words in ("Siemens list mode", "prompts 501, or 1,002 a second", "0 to 0.5 s", "8 rings"):
        assert words in shown


def test_every_event_of_a_measured_scan():
    folder = shared_data("mmr-listmode")
    study = tr.load(folder / "PET_ACQ_small.l.hdr.STIR")
    with np.load(folder / "answers.npz") as known:
        pairs = np.stack([504 * known[f"r{n}"].astype(int) + known[f"d{n}"] for n in "12"], 1)
        assert np.array_equal(study.events, pairs[known["prompt"]])
        assert np.array_equal(study.delayed, pairs[~known["prompt"]])
    assert study.frame_duration.tolist() == pytest.approx([0.613])
    assert noticed(study, "The header claims 900 s")
