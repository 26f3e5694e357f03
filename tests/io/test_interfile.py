"""Interfile projections, sinograms and images."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import shared_data
from torchrecon import InputError, load, solvers
from torchrecon.io.interfile.image import read_interfile_image
from torchrecon.io.interfile.reading import read_interfile_scan

COUNTS = np.arange(1, 121, dtype="<f4").reshape(8, 3, 5)
COMMON = """!INTERFILE :=
!name of data file := scan.i33
imagedata byte order := LITTLEENDIAN
!number format := short float
!number of bytes per pixel := 4
"""
SPECT = """!type of data := Tomographic
!process status := Acquired
!matrix size [1] := 5
!matrix size [2] := 3
scaling factor (mm/pixel) [1] := 2.5
scaling factor (mm/pixel) [2] := 4
!number of projections := 8
!extent of rotation := 360
!time per projection (sec) := 20
!direction of rotation := CW
start angle := 270
radius := 150
"""
PET = """!type of data := PET
applied corrections := {arc correction}
matrix axis label [4] := segment
!matrix size [4] := 1
matrix axis label [3] := view
!matrix size [3] := 8
matrix axis label [2] := axial coordinate
!matrix size [2] := { 3}
matrix axis label [1] := tangential coordinate
!matrix size [1] := 5
minimum ring difference per segment := { -1}
maximum ring difference per segment := { 1}
effective central bin size (cm) := 0.2
Distance between rings (cm) := 0.6
"""
IMAGE = """!matrix size [1] := 5
!matrix size [2] := 3
!number of slices := 8
scaling factor (mm/pixel) [1] := 2
scaling factor (mm/pixel) [2] := 2
"""


def write(folder, body, changes=(), data=COUNTS, encoding="utf-8"):
    """Write a header, with pairs of old and new text replaced, and its data."""
    text = COMMON + body + "!END OF INTERFILE :=\n"
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    (folder / "scan.i33").write_bytes(data if isinstance(data, bytes) else data.tobytes())
    (folder / "scan.h33").write_bytes(text.encode(encoding))
    return folder / "scan.h33"


def degrees(scan):
    return np.degrees(scan["angles"]).round(6).tolist()


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ((), {}),
        (("\n", "\r\n"), {"encoding": "utf-16"}),
        (("radius", "patient name := Zoë ; who\n RADIUS"), {"encoding": "cp1252"}),
        (("2.5", "2,5", " := ", ":=", "matrix size ", "Matrix_Size\t"), {}),
        (("2.5", "+0.250000+01 ; mm", "150", "{150, 150, 150, 150, \\\n150, 150, 150, 150}"), {}),
        (("scan.i33", "C:\\Old folder\\SCAN.I33"), {}),
        (("LITTLE", "BIG"), {"data": COUNTS.astype(">f4")}),
        (("short float", "unsigned integer", "l := 4", "l := 2"), {"data": COUNTS.astype("<u2")}),
        (("radius", "data offset in bytes := 7\nradius"), {"data": bytes(7) + COUNTS.tobytes()}),
    ],
)
def test_headers_as_people_save_them(tmp_path, changes, options):
    scan = read_interfile_scan(write(tmp_path, SPECT, changes, **options))
    np.testing.assert_array_equal(scan["counts"], COUNTS)
    assert degrees(scan) == [90, 45, 0, 315, 270, 225, 180, 135]
    assert (scan["bin_size"], scan["row_size"], scan["view_duration"]) == (2.5, 4, 20)
    assert scan["radius"].tolist() == [150] * 8


@pytest.mark.parametrize(
    ("direction", "keys", "first"),
    [
        ("CW", "start angle := 60", 60),
        ("CCW", "start angle := 60", -60),
        ("CW", "first projection angle in data set := 60", 60),
        ("CW", "start angle := 60\nconversion program := (X)MedCon", 60),
        ("CCW", "start angle := 60\nconversion program := (X)MedCon", 60),
    ],
)
def test_a_source_lands_on_its_side_of_the_gantry(tmp_path, direction, keys, first):
    # Like a clock's hand, the detector points up at 0 degrees and to the right at 90.
    clock = np.radians(first + np.arange(24) * (15 if direction == "CW" else -15))
    right, up = 8.75, 3.75
    across = 2.5 * (np.arange(16) - 7.5) - (right * np.cos(clock) - up * np.sin(clock))[:, None]
    data = np.zeros((24, 3, 16), "<f4")
    data[:, 0] = 1000 * np.exp(-(across**2) / 9).round(6)
    changes = "ns := 8", "ns := 24", "[1] := 5", "[1] := 16", "CW", direction
    path = write(tmp_path, SPECT, (*changes, "start angle := 270", keys), data)
    image = solvers.MLEM(10)(load(path)).image[0]
    assert np.unravel_index(int(image.argmax()), image.shape) == (0, 6, 11)


def test_what_the_standard_leaves_open_is_told(tmp_path):
    keys = "orbit := non-circular\nfirst projection angle in data set := 45\n"
    scan = read_interfile_scan(write(tmp_path, SPECT + keys))
    assert degrees(scan)[0] == 90
    assert "radius" not in scan
    for words in ("differs from 'start angle'", "direction of rotation", "non-circular"):
        assert any(words in notice for notice in scan["notices"])


def test_header_and_data_in_one_file(tmp_path):
    path = write(tmp_path, SPECT, ("scan.i33", "scan.h33\n!data starting block := 1"))
    path.write_bytes(path.read_bytes().ljust(2048, b"\0") + COUNTS.tobytes())
    np.testing.assert_array_equal(read_interfile_scan(path)["counts"], COUNTS)


def test_heads_and_energy_windows(tmp_path):
    second = "!direction of rotation := CCW\nstart angle := 180\nradius := 170\n"
    changes = "ns := 8", "ns := 2\nnumber of detector heads := 2\nnumber of energy windows := 2"
    path = write(tmp_path, SPECT + second, (*changes, "360", "60"))
    scan = read_interfile_scan(path)
    np.testing.assert_array_equal(scan["counts"], COUNTS[4:])
    assert degrees(scan) == [90, 60, 180, 210]
    assert scan["radius"].tolist() == [150, 150, 170, 170]
    assert "Energy window 2" in scan["notices"][0]
    np.testing.assert_array_equal(load(path, energy_window=1).counts[0], COUNTS[:4])
    with pytest.raises(InputError, match="no energy window 3"):
        read_interfile_scan(path, 3)


@pytest.mark.parametrize(
    ("views", "extent", "step"), [(91, 270, 3), (64, 180, 2.8125), (37, 360, 360 / 37)]
)
def test_an_arc_may_include_its_end(tmp_path, views, extent, step):
    changes = "ns := 8", f"ns := {views}", "360", str(extent)
    scan = read_interfile_scan(write(tmp_path, SPECT, changes, np.ones((views, 3, 5), "<f4")))
    assert degrees(scan)[1] == pytest.approx(90 - step)


def test_stirs_files_give_the_image_with_its_rows_reversed(tmp_path):
    images = [
        solvers.MLEM(3)(load(write(tmp_path, SPECT, ("270", start)), blur=(0.02, 1))).image
        for start in ("280", "80\n!version of keys := STIR4.0")
    ]
    np.testing.assert_allclose(images[1], images[0].flip(-2), rtol=1e-4)


@pytest.mark.parametrize(
    ("body", "changes", "message"),
    [
        (SPECT, ("ns := 8", "ns := 9"), "truncated"),
        (SPECT, ("ns := 8", "ns := 9000000000000"), "truncated"),
        (SPECT, ("ns := 8", "ns := 4"), "more than the header describes"),
        (SPECT, ("scan.i33", "other.i33"), "'other.i33' is missing"),
        (SPECT, ("LITTLE", "BIG"), "byte order"),
        (SPECT, ("short float", "ASCII"), "number format := ASCII"),
        (SPECT, ("l := 4", "l := 3"), "bytes per pixel"),
        (SPECT, ("Tomographic", "GSPECT"), "GSPECT' is not supported"),
        (SPECT, ("angle :=", "angle ="), "'start angle = 270' must read"),
        (SPECT, ("CW", "left"), "direction of rotation := left"),
        (SPECT, ("!extent", ";"), "no 'extent of rotation'"),
        (SPECT, ("150", "15 cm"), "without a unit"),
        (SPECT + "!matrix size [1] := 6\n", (), "several values"),
        (SPECT + "data compression := huffman\n", (), "data compression"),
        (SPECT + "orbit := non-circular\nversion of keys := STIR3.0\n", (), "1 values for 8 proj"),
        (SPECT + "orbit := non-circular\n", ("150", "{150, 160}"), "2 values for 8 projections"),
        (SPECT + "Centre_of_rotation := For_every_angle\n", (), "For_every_angle' is not supp"),
        (SPECT + "X_offset := 3\n", (), "centre of rotation"),
        (
            SPECT + "number of detector heads := 2\n",
            ("ns := 8", "ns := 4"),
            "'start angle' for each",
        ),
        (SPECT + "total number of images := 5\n", (), "total number of images"),
        (SPECT + "number of time frames := 2\n", (), "several time frames"),
        (PET, ("[4] := 1", "[4] := 3", "{ 3}", "{2,3,2}"), "fully 3D"),
        (PET, ("{ -1}", "{ 1}"), "oblique"),
        (
            PET + "matrix axis label [5] := timing positions\nmatrix size [5] := 9\n",
            (),
            "time-of-flight",
        ),
        (PET + "number of time frames := 9000000000000\n", (), "truncated"),
        (IMAGE, (), "an image, not a scan"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, body, changes, message):
    with pytest.raises(InputError, match=message):
        read_interfile_scan(write(tmp_path, body, changes))


@given(line=st.integers(0, 11), value=st.text("0123456789-+.,{}e x", max_size=12))
def test_any_value_is_read_or_refused(tmp_path_factory, line, value):
    lines = SPECT.splitlines()
    lines[line] = f"{lines[line].partition(':=')[0]}:= {value}"
    path = write(tmp_path_factory.mktemp("header"), "\n".join([*lines, ""]))
    try:
        assert read_interfile_scan(path)["counts"].size == COUNTS.size
    except InputError as error:
        assert str(path) in str(error)


def test_pet_sinogram_puts_a_source_where_stir_does(tmp_path):
    phi, s = np.arange(32)[:, None] * math.pi / 32 + math.radians(10), 2.0 * (np.arange(24) - 12)
    sinogram = np.exp(-((s - 9 * np.cos(phi) + 5 * np.sin(phi)) ** 2) / 8).astype("<f4")
    changes = "[3] := 8", "[3] := 32", "{ 3}", "{1}", "[1] := 5", "[1] := 24"
    path = write(tmp_path, PET + "View offset (degrees) := 10\n", changes, sinogram)
    image = solvers.MLEM(10)(load(path, image_shape=(24, 24), pixel_size=2.0)).image[0]
    assert divmod(int(image.argmax()), 24) == (9, 16)  # y = -5 mm, x = 9 mm


def test_pet_frames_axis_order_and_bins_on_a_ring(tmp_path):
    keys = """number of time frames := 2
image duration (sec) [1] := 10
image duration (sec) [2] := 30
image scaling factor [2] := 2
Number of detectors per ring := 8
Inner ring diameter (cm) := 60
Average depth of interaction (cm) := 1
"""
    by_view = read_interfile_scan(write(tmp_path, PET))
    np.testing.assert_array_equal(by_view["counts"][0], COUNTS.transpose(1, 0, 2))
    changes = "[3] := view", "[3] := axial coordinate", "[2] := axial coordinate", "[2] := view"
    changes += "[3] := 8", "[3] := 3", "{ 3}", "4", "arc correction", "None"
    study = load(write(tmp_path, PET + keys, changes))
    scaled = COUNTS.reshape(2, 3, 4, 5) * np.reshape([1, 2], (2, 1, 1, 1))
    np.testing.assert_array_equal(study.counts, scaled)
    np.testing.assert_allclose(study.bin_positions, 310 * np.sin(np.arange(-2, 3) * math.pi / 8))
    assert (study.frame_duration.tolist(), study.slice_thickness) == ([10, 30], 3)


@pytest.mark.parametrize(
    ("keys", "data", "thickness"),
    [
        ("", COUNTS, 2),
        ("centre-centre slice separation (pixels) := 1.5\n", COUNTS, 3),
        ("scaling factor (mm/pixel) [3] := -5\n", COUNTS[::-1], 5),
        ("NUD/rescale slope := 2\nNUD/rescale intercept := 1\n", 2 * COUNTS + 1, 2),
        ("quantification units := 3\n", 3 * COUNTS, 2),
        ("quantification units := 3\nimage scaling factor [1] := 3\n", 3 * COUNTS, 2),
    ],
)
def test_image_spacing_direction_and_scaling(tmp_path, keys, data, thickness):
    volume = read_interfile_image(write(tmp_path, IMAGE + keys))
    np.testing.assert_array_equal(volume.data, data)
    assert volume.voxel_size == (thickness, 2, 2)


def test_image_orientation_is_never_passed_over(tmp_path):
    prone = read_interfile_image(write(tmp_path, IMAGE + "patient rotation := prone\n"))
    assert "lies prone" in prone.notices[-1]
    with pytest.raises(InputError, match="slice orientation := Coronal"):
        read_interfile_image(write(tmp_path, IMAGE + "slice orientation := Coronal\n"))
    with pytest.raises(InputError, match="projections, not an image"):
        read_interfile_image(write(tmp_path, SPECT))


def test_images_of_other_programs():
    brain = read_interfile_image(shared_data("anatomy/Brain_Perfusion_Source_120x120x120.h33"))
    assert (brain.data.shape, brain.voxel_size) == ((120, 120, 120), (2, 2, 2))
    assert {230, 920, 1012} < set(np.unique(brain.data))
    thorax = read_interfile_image(shared_data("stir-thorax/FDG_g1.hv"))
    assert (thorax.data.shape, thorax.voxel_size) == ((15, 155, 155), (6.75, 3.129, 3.129))


@pytest.mark.parametrize("body", [SPECT, PET], ids=["spect", "pet"])
def test_a_half_life_that_is_not_applied_gets_a_notice(tmp_path, body):
    def is_told(lines, **given):
        study = load(
            write(tmp_path, body + "isotope gamma halflife (sec) := 1223\n" + lines), **given
        )
        return any("study.half_life=1223" in each for each in study.notices)

    assert is_told("")
    assert not is_told("decay corrected := Y\n") and not is_told("", half_life=1223)
