"""STIR's and Siemens' fully 3D sinograms."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchrecon as tr
from tests.io.raw_files import (
    GRID,
    SIEMENS,
    SMALL,
    SOURCE,
    centre_of,
    coincidences,
    header_text,
    listed,
    noticed,
    planes_of,
    segments_of,
    siemens_addresses,
    time_bin,
    write_dicom,
)
from tests.support import shared_data
from torchrecon.cli import main
from torchrecon.errors import InputError
from torchrecon.io.interfile import stir
from torchrecon.io.interfile.header import Header
from torchrecon.io.scans.scan import override

SPAN_3 = segments_of(3, 7)
ASCENDING = sorted(SPAN_3)
MIXED_TIMES = [0, -1, 1, -2, 2, -3, 3]


def write_stir(
    path, segments=ASCENDING, *, views_first=True, mashing=1, offset=0.0, bin_size=None,
    times=(0,), dtype="<f4", frames=1, keys=None,
):  # fmt: skip
    """Write the point source's sinogram. `times` are STIR's time bins in their stored order."""
    ring = replace(SMALL, gap_every=None, offset=offset)
    r1, _, r2, _, view, bin_, toward_first = coincidences(ring)
    if bin_size:
        angle = math.pi * view / 48 + math.radians(offset)
        bin_ = np.rint((SOURCE[0] * np.cos(angle) + SOURCE[1] * np.sin(angle)) / bin_size) + 28
    plane, sizes = planes_of(segments, 8, r1, r2)
    stored = [list(times).index(each) for each in time_bin(toward_first, len(times))]
    counts = np.zeros((len(times), sum(sizes), 48 // mashing, 57))
    np.add.at(counts, (stored, plane, view // mashing, bin_.astype(int)), 1)
    parts = np.split(counts, np.cumsum(sizes)[:-1], axis=1)
    parts = [
        (each.swapaxes(1, 2) if views_first else each).reshape(len(times), -1) for each in parts
    ]
    data = np.stack([np.hstack(parts) * (frame + 1) for frame in range(frames)])
    data.astype(dtype).tofile(path.with_suffix(".s"))
    view_axis, plane_axis = (3, 2) if views_first else (2, 3)
    header = {
        "name of data file": path.with_suffix(".s").name,
        "imagedata byte order": "LITTLEENDIAN" if dtype[0] == "<" else "BIGENDIAN",
        "!number format": {"f": "float", "i": "signed integer"}[dtype[1]],
        "!number of bytes per pixel": dtype[2],
        "applied corrections": "{arc correction}" if bin_size else "{None}",
        "effective central bin size (cm)": bin_size and bin_size / 10,
        "matrix axis label [4]": "segment",
        "!matrix size [4]": len(segments),
        f"matrix axis label [{view_axis}]": "view",
        f"!matrix size [{view_axis}]": 48 // mashing,
        f"matrix axis label [{plane_axis}]": "axial coordinate",
        f"!matrix size [{plane_axis}]": listed(sizes),
        "matrix axis label [1]": "tangential coordinate",
        "!matrix size [1]": 57,
        "minimum ring difference per segment": listed(least for least, _ in segments),
        "maximum ring difference per segment": listed(most for _, most in segments),
        "Number of rings": 8,
        "Number of detectors per ring": 96,
        "Inner ring diameter (cm)": 30.6,
        "Average depth of interaction (cm)": 0.7,
        "Distance between rings (cm)": 1,
        "View offset (degrees)": offset,
        "number of time frames": frames,
    }
    if len(times) > 1:
        header |= {
            "matrix axis label [5]": "timing positions",
            "!matrix size [5]": len(times),
            "TOF mashing factor": 3,
            "Size of unmashed TOF time bins (ps)": 100,
            "TOF timing resolution (ps)": 400,
            "TOF bin order": None if list(times) == sorted(times) else listed(times),
        }
    path.write_text(header_text(header | (keys or {})), newline="")
    return path


def write_siemens(folder, times=1, keys=None):
    addresses, shape = siemens_addresses(3, 2, times)
    prompts = np.bincount(addresses, minlength=np.prod(shape)).astype("<i2")
    randoms = np.zeros(shape[1:], "<i2")
    randoms[3, 4, 5] = 7
    (folder / "a.s").write_bytes(bytes(64) + prompts.tobytes() + randoms.tobytes())
    header = SIEMENS | {
        "%SMS-MI header name space": "sinogram subheader",
        "!name of data file": "a.s",
        "%compression": "off",
        "image data byte order": "LITTLEENDIAN",
        "number format": "signed integer",
        "!number of bytes per pixel": 2,
        **{f"matrix axis label [{n}]": v for n, v in enumerate(("bin", "projection", "plane"), 1)},
        **{f"matrix size [{n}]": size for n, size in enumerate(shape[:0:-1], 1)},
        "%axial compression": 3,
        "%number of segments": 5,
        "%number of TOF time bins": times,
        "number of scan data types": 2,
        "scan data type description [1]": "prompts",
        "scan data type description [2]": "randoms",
        "data offset in bytes [1]": 64,
        "data offset in bytes [2]": 64 + prompts.nbytes,
        "!image duration (sec)": 120,
        "!image relative start time (sec)": 30,
    }
    (folder / "a.s.hdr").write_text(header_text(header | (keys or {})), newline="")
    return folder / "a.s.hdr"


def check_source(study):
    image = tr.reconstruct(study, "osem", iterations=2, subsets=4).image[0]
    assert centre_of(image, study.voxel_size) == pytest.approx(SOURCE, abs=1.5)
    if study.layout.tof_bins:  # the lines alone would find the source with either sign
        first, second = study.layout.endpoints()
        far = [(end - torch.tensor(SOURCE)).norm(dim=-1) for end in (first, second)]
        expected = (far[0] - far[1]) / 0.2998
        products = study.counts[0] * study.layout.tof_centres.view(-1, 1, 1, 1) * expected
        assert products.sum() / (study.counts[0] * expected**2).sum() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"segments": sorted(segments_of(1, 7)), "dtype": ">i2"},
        {"segments": SPAN_3, "views_first": False, "mashing": 4},
        {"segments": sorted(segments_of(2, 7)), "offset": -12.0},
        {"segments": ASCENDING[::-1], "bin_size": 4.0, "offset": 7.0, "mashing": 2},
        {"times": range(-3, 4)},
        {"times": MIXED_TIMES, "segments": [(-7, 7)], "views_first": False},
    ],
    ids=["span 1", "mashed", "GE", "arc-corrected", "time bins", "mixed time bins"],
)
def test_a_point_source_in_a_stir_sinogram_is_where_it_was(tmp_path, options):
    check_source(tr.load(write_stir(tmp_path / "a.hs", **options), **GRID))


@pytest.mark.parametrize("times", [1, 9])
def test_a_point_source_in_a_siemens_sinogram_is_where_it_was(tmp_path, times):
    study = tr.load(write_siemens(tmp_path, times), **GRID)
    check_source(study)
    assert study.delayed.nonzero().tolist() == [[0, 3, 4, 5]]
    assert (study.frame_start.tolist(), study.frame_duration.tolist()) == ([30], [120])


def test_a_siemens_sinogram_is_read_from_its_data_and_from_dicom(tmp_path):
    header = write_siemens(tmp_path)
    dicom = write_dicom(tmp_path / "b.dcm", header.read_text(), (tmp_path / "a.s").read_bytes())
    for path in (tmp_path / "a.s", dicom):
        assert torch.equal(tr.load(path).counts, tr.load(header).counts)


def test_net_trues_and_randoms_make_the_prompts(tmp_path):
    plain = tr.load(write_siemens(tmp_path))
    study = tr.load(write_siemens(tmp_path, keys={"scan data type description [1]": "net trues"}))
    assert torch.equal(study.counts, plain.counts + plain.delayed)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"%compression": "on"}, "compressed"),
        ({"%axial compression": 1}, "make 64"),
        ({"data offset in bytes [2]": 10**6}, "Check the matrix sizes"),
        ({"!number of bytes per pixel": 8}, "truncated"),
        ({"scan data type description [2]": "singles"}, "must be one of"),
        ({"%SMS-MI header name space": "sinogram main header"}, "main header"),
    ],
)
def test_a_siemens_sinogram_that_cannot_be_read_is_named(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        tr.load(write_siemens(tmp_path, keys=keys))


def test_frames_scales_and_energies_are_applied(tmp_path):
    keys = {
        "image scaling factor[2]": 0.5,
        "image duration (sec)[1]": 10,
        "image duration (sec)[2]": 20,
        "image relative start time (sec)[1]": 5,
        "image relative start time (sec)[2]": 15,
        "radionuclide name[1]": "^18^Fluorine",
        "energy window lower level[1]": 350,
        "energy window upper level[1]": 650,
        "Energy resolution": 0.2,
        "patient orientation": "feet_in",
        "patient rotation": "prone",
    }
    study = tr.load(write_stir(tmp_path / "a.hs", frames=2, times=range(-1, 2), keys=keys))
    assert torch.equal(*study.counts)
    assert (study.frame_start.tolist(), study.frame_duration.tolist()) == ([5, 15], [10, 20])
    assert (study.half_life, study.energy_range, study.energy_resolution) == (
        6586.2,
        (350, 650),
        0.2,
    )
    assert noticed(study, "FFP")
    assert (study.layout.tof_bin_width, study.tof_resolution) == (300, 400)
    assert torch.equal(tr.load(tmp_path / "a.hs", tof_sign=-1).counts, study.counts.flip(1))


def test_a_study_in_memory_takes_the_sign_of_time_of_flight(tmp_path):
    study = tr.load(write_stir(tmp_path / "a.hs", times=range(-1, 2)))
    assert torch.equal(override(study, tof_sign=-1).counts, study.counts.flip(1))


@pytest.mark.parametrize(("mode", "half_life"), [("N", 6586.2), ("none", 6586.2), ("start", None)])
def test_the_half_life_is_applied_unless_decay_was_corrected(tmp_path, mode, half_life):
    keys = {"decay correction": mode, "isotope name": "F-18"}
    assert tr.load(write_stir(tmp_path / "a.hs", keys=keys)).half_life == half_life


def test_corrections_that_were_made_are_not_made_again(tmp_path):
    def load(done):
        keys = {"applied corrections": done, "isotope name": "F-18"}
        return tr.load(write_stir(tmp_path / "a.hs", keys=keys))

    assert load("{decay correction}").half_life is None
    assert noticed(load(None), "STIR assumes the opposite")
    assert not noticed(load("{None}"), "STIR assumes the opposite")
    normalised, net = load("{normalisation}"), load("{randoms}")
    assert (normalised.precorrected, net.precorrected) == (True, True)
    assert normalised.factors.unique().tolist() == [1]
    assert net.factors.unique().tolist() == [1, 2]
    negative = write_stir(tmp_path / "a.hs", keys={"image scaling factor[1]": -1})
    assert noticed(tr.load(negative, precorrected="auto"), "lists no correction")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"Number of rings": 10**11}, "No scanner has"),
        ({"Number of rings": 9}, "axial positions"),
        ({"Inner ring diameter (cm)": None}, "inner ring diameter"),
        ({"Number of detectors per ring": 100}, "48 views do not fit"),
        ({"minimum ring difference per segment": "{0}"}, "5 whole numbers"),
        ({"TOF bin order": "{0,1,2}"}, "each of -1 to 1"),
        ({"Size of unmashed TOF time bins (ps)": None}, "size of unmashed"),
        ({"TOF timing resolution (ps)": -1}, "tof_resolution"),
        ({"number of time frames": 2}, "truncated"),
        ({"Scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)": "Generic"}, "cylindrical"),
    ],
)
def test_a_stir_sinogram_that_cannot_be_read_is_named(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        tr.load(write_stir(tmp_path / "a.hs", times=range(-1, 2), keys=keys))


def test_factors_and_background_are_put_in_the_scans_order(tmp_path):
    scan = write_stir(tmp_path / "a.hs", times=range(-3, 4))
    plain = write_stir(tmp_path / "b.hs", SPAN_3, views_first=False)
    timed = write_stir(tmp_path / "c.hs", SPAN_3, times=MIXED_TIMES)
    study = tr.load(scan, factors=plain, background=timed)
    assert torch.equal(study.background, study.counts)
    assert torch.equal(study.factors, study.counts.sum(1, keepdim=True))
    assert torch.allclose(7 * tr.load(scan, background=plain).background, study.factors)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mashing": 2}, "planes, views, bins"),
        ({"offset": 3.0}, "first view"),
        ({"bin_size": 4.0}, "arc correction"),
        ({"times": range(-1, 2)}, "time bin count"),
        ({"keys": {"Distance between rings (cm)": 2}}, "last ring"),
        ({"segments": [(-7, 7)]}, "2D sinogram"),
    ],
)
def test_a_companion_of_another_layout_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        tr.load(write_stir(tmp_path / "a.hs"), factors=write_stir(tmp_path / "b.hs", **options))


def test_a_background_replaces_the_delayed_sinogram(tmp_path):
    study = tr.load(write_siemens(tmp_path), background=0.5)
    assert study.delayed is None
    assert noticed(study, "must hold the randoms too")


@pytest.mark.parametrize("mashing", [1, 2])
@pytest.mark.parametrize("filled", [False, True])
def test_a_known_scanner_has_gaps_unless_they_hold_counts(tmp_path, monkeypatch, filled, mashing):
    monkeypatch.setattr(stir, "known_scanner", lambda _: tr.geometry.named_scanner("small"))
    path = write_stir(tmp_path / "a.hs", views_first=False, mashing=mashing)
    d1, d2 = SMALL.ends(*np.indices((48, 57)))
    lines = (filled | (d1 % 12 * (d2 % 12) > 0)) * np.hanning(57)
    counts = np.tile(lines.reshape(-1, mashing, 57).sum(1), (47, 1, 1))
    np.random.default_rng(0).poisson(counts).astype("<f4").tofile(tmp_path / "a.s")
    assert tr.load(path).layout.scanner.live.all() == filled


def test_info_tells_of_the_layout(tmp_path, capsys):
    assert main(["info", str(write_siemens(tmp_path, 9))]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    for words in ("(1, 9, 47, 24, 57)", "5 segments", "mashed by 2", "300 ps", "delayeds 7"):
        assert words in shown


@pytest.mark.parametrize(
    ("name", "scanner", "shape"),
    [
        ("template_span1.hs", "mmr", (4084, 252, 344)),
        ("template_span11.hs", "mmr", (837, 252, 344)),
        ("PET_TOF_Interfile_header_Signa_PETMR.hs", "signa", (27, 1981, 224, 357)),
    ],
)
def test_the_layouts_of_stirs_own_headers(name, scanner, shape):
    layout = stir.stir_layout(Header(shared_data("stir-headers") / name))
    assert (layout.scanner.name, layout.shape) == (scanner, shape)
    assert torch.allclose(layout.scanner.positions, tr.geometry.named_scanner(scanner).positions)


def test_a_real_compressed_header_is_refused():
    with pytest.raises(InputError, match="compressed"):
        tr.load(shared_data("stir-headers") / "mMR_sinogram.s.hdr")
