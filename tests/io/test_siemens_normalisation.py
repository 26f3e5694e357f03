"""Siemens' normalisation files, against the formula written out pair by pair."""

import numpy as np
import pytest
import torch

import torchrecon as tr
from tests.io.raw_files import (
    MMR,
    SMALL,
    header_text,
    list_words,
    listed,
    planes_of,
    segments_of,
    siemens_addresses,
    write_dicom,
    write_list,
)
from tests.support import shared_data
from torchrecon.cli import main
from torchrecon.errors import InputError
from torchrecon.physics.coincidences.pairs import Pairs

NAMES = "geometric effects", "crystal interference", "crystal efficiencies", "axial effects"
RNG = np.random.default_rng(0)
PARTS = [RNG.uniform(0.5, 2, size).astype("<f4") for size in ((15, 57), (57, 12), (8, 96), (47,))]


def write_norm(folder, parts=PARTS, keys=None):
    (folder / "norm.n").write_bytes(b"".join(each.tobytes() for each in parts))
    header = {
        "%SMS-MI header name space": "normalization header",
        "!name of data file": "norm.n",
        "image data byte order": "LITTLEENDIAN",
        "number format": "float",
        "number of bytes per pixel": 4,
        "%number of normalization components": 4,
        "%axial compression": 3,
        "%maximum ring difference": 7,
        "number of rings": 8,
    }
    for index, (name, part) in enumerate(zip(NAMES, parts, strict=True)):
        header[f"%normalization component [{index + 1}]"] = name
        header[f"data offset in bytes [{index + 1}]"] = sum(each.nbytes for each in parts[:index])
        header[f"%matrix size [{index + 1}]"] = listed(part.shape[::-1])
    (folder / "norm.n.hdr").write_text(header_text(header | (keys or {})), newline="")
    return folder / "norm.n.hdr"


def by_formula(ring, parts, segments, r1, r2, view, bin_):
    """Return the crystals of some bins, their planes and their efficiencies."""
    (geo, ci, eff, ax), (d1, d2) = parts, ring.ends(view, bin_)
    plane, live = (
        planes_of(segments, ring.rings, r1, r2)[0],
        d1 % ring.gap_every * (d2 % ring.gap_every) > 0,
    )
    value = eff[r1, d1 - 1] * eff[r2, d2 - 1] * geo[r1 + r2, bin_] * ci[bin_, view % ring.gap_every]
    pairs = np.stack([r1 * ring.detectors + d1, r2 * ring.detectors + d2], -1)
    return torch.from_numpy(pairs), plane, value / ax[plane] * live * (plane >= 0)


def efficiency(study, pairs):
    detectors, norm = study.geometry.detectors, study.normalisation
    pairs = Pairs(detectors, pairs)
    return (pairs.product(norm.of_crystals(detectors)) * norm.of_pairs(pairs)).numpy()


@pytest.fixture
def scan(tmp_path):
    return write_list(tmp_path, list_words(siemens_addresses()[0]))


@pytest.mark.parametrize("form", ["norm.n.hdr", "norm.n", "norm.dcm", "a.h5", "a.npz"])
def test_every_pair_in_either_order_from_every_form(tmp_path, scan, form):
    header = write_norm(tmp_path)
    write_dicom(tmp_path / "norm.dcm", header.read_text(), (tmp_path / "norm.n").read_bytes())
    if form.startswith("a."):
        tr.save(tr.load(scan, normalisation=header), tmp_path / form)
        study = tr.load(tmp_path / form)
    else:
        study = tr.load(scan, normalisation=tmp_path / form)
    bins = np.indices((8, 8, 48, 57)).reshape(4, -1)
    pairs, _, expected = by_formula(SMALL, PARTS, segments_of(3, 7), *bins)
    for order in (pairs, pairs.flip(1)):
        np.testing.assert_allclose(efficiency(study, order), expected, rtol=1e-5)


def test_a_compressed_bin_sums_its_pairs(tmp_path, scan):
    study = tr.physics.bin_events(tr.load(scan, normalisation=write_norm(tmp_path)), span=3)
    bins = np.indices((8, 8, 48, 57)).reshape(4, -1)
    _, plane, values = by_formula(SMALL, PARTS, segments_of(3, 7), *bins)
    expected = np.zeros((47, 48, 57))
    np.add.at(expected, (plane, *bins[2:]), values)
    gain = study.binned_model.gain[0].numpy()
    np.testing.assert_allclose(gain / gain.mean(), expected / expected.mean(), rtol=1e-4)


@pytest.mark.parametrize(
    ("parts", "keys", "message"),
    [
        (PARTS, {"data offset in bytes [4]": 10**6}, "truncated"),
        (PARTS, {"%normalization component [2]": "other"}, "no component 'crystal interference'"),
        (PARTS, {"%axial compression": 1}, "needs .64,."),
        ([-PARTS[0], *PARTS[1:]], {}, "negative"),
        ([np.nan * PARTS[0], *PARTS[1:]], {}, "NaN"),
        (
            PARTS,
            {"%number of normalization components": 5, "%normalization component [5]": "TOF"},
            "'tof', which is not modelled",
        ),
    ],
)
def test_a_faulty_file_is_named(tmp_path, scan, parts, keys, message):
    with pytest.raises(InputError, match=message):
        tr.load(scan, normalisation=write_norm(tmp_path, parts, keys))


def test_info_tells_of_the_components(tmp_path, capsys):
    assert main(["info", str(write_norm(tmp_path))]) == 0
    assert "geometric (15, 57)" in " ".join(capsys.readouterr().out.split())


def test_files_in_the_wrong_place_are_named(tmp_path, scan):
    with pytest.raises(InputError, match="normalisation=FILE"):
        tr.load(write_norm(tmp_path))
    with pytest.raises(InputError, match="no Siemens normalisation"):
        tr.load(scan, normalisation=scan)


@pytest.mark.parametrize("rings", [8, 9])
def test_another_scanner_is_refused_even_with_as_many_positions(tmp_path, scan, rings):
    other = tr.geometry.RingScanner.cylinder(rings, 96, 160, 10)
    with pytest.raises(InputError, match="of another scanner"):
        tr.load(scan, scanner=other, normalisation=write_norm(tmp_path))


def test_a_measured_file_with_and_without_its_header(tmp_path):
    file = shared_data("mmr-norm") / "mMR_norm.n"
    (tmp_path / "bare.n").write_bytes(file.read_bytes())
    stored = {0: (127, 344), 174752: (344, 9), 187136: (64, 504), 316160: (837,)}
    parts = [np.fromfile(file, "<f4", np.prod(n), offset=at).reshape(n) for at, n in stored.items()]
    bins = np.random.default_rng(0).integers((64, 64, 252, 344), size=(50_000, 4)).T
    pairs, _, expected = by_formula(MMR, parts, segments_of(11, 60), *bins)
    for path in (file, tmp_path / "bare.n"):
        study = tr.load(shared_data("mmr-listmode") / "small_listmode_file.l", normalisation=path)
        np.testing.assert_allclose(efficiency(study, pairs), expected, rtol=1e-5)
