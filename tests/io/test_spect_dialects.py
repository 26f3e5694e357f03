"""The same projections in each format, and the arrays and images that come with them."""

import nibabel
import numpy as np
import pydicom
import pytest
import torch

from tests.io import test_dicom_nm as dicom
from tests.io.test_interfile import IMAGE, PET, SPECT
from tests.io.test_interfile import write as write_interfile
from torchrecon import InputError, load, solvers
from torchrecon.io import read_image

FRAMES = np.random.default_rng(0).integers(1, 20, (8, 3, 5)).astype("<f4")
FRAMES[:, 0, 0] += 100
HEAD_IN, STIR = "patient orientation := head_in\n", "version of keys := STIR4.0\n"
SIMIND = """!originating system := simind
program version := V7.0.1
;energy window lower level := 126.45
;energy window upper level := 154.55
;# Intrinsic FWHM for the camera := 0.360
;# Collimator hole diameter := 0.150
;# Collimator thickness := 3.500
;# SIMIND: Photon Energy := 140.500
"""
TWO_WINDOWS = "number of energy windows := 2\n"


def interfile(folder, keys="", data=FRAMES, changes=(), body=SPECT):
    """Like `camera`, it starts in front of the patient and turns clockwise."""
    folder.mkdir(exist_ok=True)
    return write_interfile(folder, body.replace("270", "0") + keys, changes, data)


def camera(folder, frames=FRAMES, **attributes):
    folder.mkdir(exist_ok=True)
    rotation = {"StartAngle": 180, "RotationDirection": "CW", "ActualFrameDuration": 20000}
    rotations = attributes.pop("rotations", [{}])
    windows = np.repeat(np.arange(len(frames) // 8) + 1, 8).tolist()
    attributes = {"PixelSpacing": [4, 2.5], "EnergyWindowVector": windows} | attributes
    return dicom.write(folder, frames, [rotation | each for each in rotations], **attributes)


def told(study, words):
    return any(words in notice for notice in study.notices)


@pytest.mark.parametrize("keys", [SIMIND, HEAD_IN, HEAD_IN + "conversion program := (X)MedCon\n"])
def test_frames_with_the_head_on_top_give_dicoms_image(tmp_path, keys):
    ours, theirs = (
        solvers.MLEM(2)(load(f)).image for f in (interfile(tmp_path, keys), camera(tmp_path))
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)
    assert ours[0].sum((1, 2)).argmax() == 2


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("", "does not say how"),
        (HEAD_IN + "data description := GATE simulation\n", "GATE does not record"),
        (HEAD_IN + STIR, "axes of STIR's images"),
    ],
)
def test_rows_that_follow_no_patient_stay_and_say_so(tmp_path, keys, words):
    study = load(interfile(tmp_path, keys))
    assert study.counts[0].sum((0, 2)).argmax() == 0
    assert told(study, words)


@pytest.mark.parametrize(
    "changes",
    [
        ("radius := 150", ";# Radius := 15.000"),
        ("radius := 150", "Radius := 15"),
        ("radius := 150", " ; #\xa0Radius :=\xa015 ; cm", "0.360", "unknown"),
        ("V7.0.1", "V8.0"),
        ("program version := V7.0.1\n", "", "radius := 150", "Radius := 15"),
        ("radius := 150", "orbit := noncircular\n;# Non-Uniform Orbit File := C:\\old\\orbit.cor"),
    ],
)
def test_siminds_radius_in_any_version(tmp_path, changes):
    (tmp_path / "orbit.cor").write_text("  15.000   3\n" * 8)
    assert load(interfile(tmp_path, SIMIND, changes=changes)).radius.tolist() == [150] * 8


def density_map(folder, data, keys=""):
    kind = "short float" if data.dtype.kind == "f" else "unsigned integer"
    data.tofile(folder / "map.ict")
    (folder / "map.hct").write_text(
        "!INTERFILE :=\n!originating system := simind\n!name of data file := map.ict\n"
        "imagedata byte order := LITTLEENDIAN\n!total number of images := 3\n"
        f"!number format := {kind}\n!number of bytes per pixel := {data.itemsize}\n"
        "!matrix size [1] := 5\n!matrix size [2] := 5\n!number of projections := 3\n"
        "scaling factor (mm/pixel) [1] := 2.5\nscaling factor (mm/pixel) [2] := 2.5\n"
        f";# scaling factor (mm/pixel) [3] := 4.000\n{keys}!END OF INTERFILE :=\n"
    )
    return folder / "map.hct"


@pytest.mark.parametrize(
    ("water", "kind", "unit"),
    [(1000, "<u2", "g/cm3*1000"), (1000, "<u2", ""), (0.1537, "<f4", "mu"), (0.1537, "<f4", "")],
)
def test_siminds_map_is_attenuation_on_the_scans_slices(tmp_path, water, kind, unit):
    data = np.zeros((3, 5, 5), kind)
    data[0, 1] = water  # at the head
    path = density_map(tmp_path, data, f";# Units of data (ECT) := {unit}\n")
    assert read_image(path).voxel_size == (4, 2.5, 2.5)
    mu_map = load(interfile(tmp_path, SIMIND), mu_map=path).mu_map
    np.testing.assert_allclose(mu_map, 0.01537 * (data[::-1] > 0), rtol=0.003)


def test_a_density_needs_an_energy(tmp_path):
    with pytest.raises(InputError, match=r"study\.photopeak"):
        load(interfile(tmp_path), mu_map=density_map(tmp_path, np.ones((3, 5, 5), "<u2")))


def test_an_interfile_map_stays_aligned_with_its_scan(tmp_path):
    data = np.zeros((3, 5, 5), "<f4")
    data[0] = 0.01
    changes = "[2] := 3", "[2] := 5", "slices := 8", "slices := 3", ":= 2\n", ":= 2.5\n"
    keys = HEAD_IN + "slice thickness (pixels) := 1.6\n"
    path = interfile(tmp_path / "map", keys, data, changes, IMAGE)
    study = load(interfile(tmp_path, HEAD_IN), mu_map=path)
    assert study.mu_map.sum((1, 2)).argmax() == study.counts[0].sum((0, 2)).argmax() == 2


@pytest.mark.parametrize(
    ("width", "value", "keys", "thickness"),
    [
        (
            8.8,
            "+11.200000e+00",
            "type of data := Tomographic\nconversion program := (X)MedCon",
            11.2,
        ),
        (4, "+2.000000e+00", "", 2),
        (4, "2.0", "originating system := GATE", 2),
        (8.8, "11.2", "centre-centre slice separation (pixels) := 1", 11.2),
        (3.125, "3.125", "", 3.125),
        (4, "+2.000000e+00", "type of data := Tomographic", 8),
        (1.25, "4", "", 5),
        (0.5, "10", "", 5),
    ],
)
def test_slice_thickness_in_gates_mm_or_the_standards_pixels(
    tmp_path, width, value, keys, thickness
):
    keys += f"\nslice thickness (pixels) := {value}\n"
    volume = read_image(interfile(tmp_path, keys, body=IMAGE, changes=(":= 2\n", f":= {width}\n")))
    assert volume.voxel_size[0] == thickness
    assert width < 2 or f"are {thickness:g} mm apart" in volume.notices[0]


def scan_file(folder, kind, frames):
    if kind == "dicom":
        return camera(folder, frames)
    windows = TWO_WINDOWS if len(frames) > 8 else ""
    return interfile(folder, {"simind": SIMIND, "stir": STIR}[kind] + windows, frames)


@pytest.mark.parametrize("kind", ["dicom", "simind", "stir"])
@pytest.mark.parametrize("name", ["background", "factors"])
def test_an_array_in_the_files_order_is_turned_with_the_counts(tmp_path, kind, name):
    frames = np.concatenate([FRAMES, 2 * FRAMES])
    path = scan_file(tmp_path, kind, frames)
    np.save(tmp_path / "half.npy", FRAMES / 2)
    for source in (tmp_path / "half.npy", FRAMES / 2, frames / 2, frames.reshape(2, 8, 3, 5) / 2):
        study = load(path, energy_window=1, **{name: source})
        np.testing.assert_array_equal(getattr(study, name), study.counts[0] / 2)
        assert told(study, "reversed with those of the counts")
    one_view = load(path, energy_window=1, **{name: FRAMES[0]})
    np.testing.assert_array_equal(getattr(one_view, name)[0], one_view.counts[0, 0])


def test_a_background_made_from_the_study_is_left_as_it_is(tmp_path):
    path = camera(tmp_path)
    half = load(path).counts / 2
    for source in (half, half[0].numpy()):
        np.testing.assert_array_equal(load(path, background=source).background.squeeze(), half[0])


@pytest.mark.parametrize("scan", ["dicom", "simind", "stir"])
@pytest.mark.parametrize("kind", ["dicom", "simind", "stir"])
def test_a_background_file_has_the_scans_window_and_order(tmp_path, scan, kind):
    path = scan_file(tmp_path, scan, np.concatenate([4 * FRAMES, 6 * FRAMES]))
    scatter = scan_file(tmp_path / "scatter", kind, np.concatenate([2 * FRAMES, FRAMES]))
    for window, source, share in ((None, scatter, 6), (1, scatter, 2), (2, f"{scatter}:1", 3)):
        study = load(path, energy_window=window, background=source)
        np.testing.assert_array_equal(share * study.background, study.counts[0])


def test_a_background_that_is_no_scatter_of_the_scan_is_refused(tmp_path):
    path = camera(tmp_path)
    with pytest.raises(InputError, match="own counts"):
        load(path, background=path)
    with pytest.raises(InputError, match="other angles"):
        load(path, background=camera(tmp_path / "b", FRAMES // 2, rotations=[{"StartAngle": 10}]))


def test_a_background_is_matched_view_by_view(tmp_path):
    later = camera(tmp_path / "b", np.roll(FRAMES, -2, 0), rotations=[{"StartAngle": 90}])
    study = load(camera(tmp_path, 2 * FRAMES), background=later)
    np.testing.assert_array_equal(2 * study.background, study.counts[0])


@pytest.mark.parametrize(
    "syntax", [pydicom.uid.ExplicitVRLittleEndian, pydicom.uid.ImplicitVRLittleEndian]
)
@pytest.mark.parametrize("items", [1, 2])
def test_ges_offsets_are_added_to_the_radius(tmp_path, syntax, items):
    heads = [{"StartAngle": start, "RadialPosition": 200} for start in (180, 0)]
    path = camera(tmp_path, detectors=heads, DetectorVector=[1, 2] * 4)
    dataset, sequence = pydicom.dcmread(path), []
    for offsets in np.split(np.arange(8.0), items):
        sequence.append(pydicom.Dataset())
        block = sequence[-1].private_block(0x0013, "GEMS_GENIE_1", create=True)
        block.add_new(0x1E, "FD", [value for each in offsets for value in (0, 0, each)])
    dataset.private_block(0x0055, "GEMS_GENIE_1", create=True).add_new(0x22, "SQ", sequence)
    dataset.file_meta.TransferSyntaxUID = syntax
    pydicom.dcmwrite(
        path, dataset, implicit_vr=syntax.is_implicit_VR, little_endian=True, force_encoding=True
    )
    assert load(path).radius.tolist() == [200, 204, 201, 205, 202, 206, 203, 207]


@pytest.mark.parametrize(
    ("drug", "start"),
    [
        ({"RadiopharmaceuticalStartTime": "235000"}, 1200),
        ({"RadiopharmaceuticalStartDateTime": "20260101001000"}, 86400),
    ],
)
def test_times_count_from_the_injection(tmp_path, drug, start):
    clock = {"AcquisitionDate": "20260102", "AcquisitionTime": "001000"}
    clock["RadiopharmaceuticalInformationSequence"] = [drug]
    heads = {"detectors": [{"StartAngle": 180}, {"StartAngle": 0}], "DetectorVector": [1, 2] * 4}
    static = load(camera(tmp_path, **clock, **heads))
    assert (static.frame_start.item(), static.frame_duration.item()) == (start, 80)
    dynamic = load(camera(tmp_path, rotations=[{"AngularStep": 90}], **clock))
    assert dynamic.view_start.tolist() == list(range(start, start + 160, 20))


@pytest.mark.parametrize(
    ("body", "keys", "words"),
    [
        (SPECT, "decay corrected := Y", "already corrected for decay"),
        (SPECT, "flood corrected := N", "uniformity"),
        (SPECT, "acquisition mode := continuous", "half a step"),
        (SPECT, "preprocessed := smoothed", "smoothed"),
        (SPECT, "calibration factor := 12.5", "12.5 is not applied"),
        (PET.replace("correction}", "correction, randoms}"), "", "corrected for randoms"),
        (PET, "PET data type := Normalisation", "Normalisation"),
        (PET, "start horizontal bed position (mm) := 120", "is 120"),
    ],
)
def test_what_an_interfile_scan_says_of_its_counts_is_told(tmp_path, body, keys, words):
    assert told(load(interfile(tmp_path, keys + "\n", body=body)), words)


def nifti(path, data, steps):
    image = nibabel.Nifti1Image(data, np.diag([*steps[:3], 1]))
    image.header.set_zooms(steps)
    image.header.set_xyzt_units("mm", "sec")
    nibabel.save(image, path)
    return path


def test_projections_in_nifti(tmp_path):
    path = nifti(tmp_path / "scan.nii.gz", FRAMES.T, (2.5, 4, 1))
    scatter = nifti(tmp_path / "scatter.nii", FRAMES.T / 2, (1, 1, 1))
    study = load(path, modality="spect", axes="bins,rows,views", background=scatter)
    np.testing.assert_array_equal(study.counts[0], FRAMES)
    np.testing.assert_array_equal(study.background, FRAMES / 2)
    assert (study.bin_size, study.row_size) == (2.5, 4)
    assert load(scatter, modality="spect", axes="bins,rows,views", bin_size=6).row_size == 6
    beside_dicom = load(camera(tmp_path), background=scatter)
    np.testing.assert_array_equal(beside_dicom.background, beside_dicom.counts[0] / 2)
    with pytest.raises(InputError, match="axes=bins,rows,views"):
        load(path)


def test_a_series_of_sinograms_in_nifti(tmp_path):
    series = np.stack([FRAMES, 2 * FRAMES])
    path = nifti(tmp_path / "scan.nii", series.T, (2, 1, 3, 30))
    study = load(path, axes="bins,views,slices,frames")
    assert torch.equal(study.counts, torch.from_numpy(series))
    assert (study.bin_size, study.slice_thickness, study.frame_start.tolist()) == (2, 3, [0, 30])


@pytest.mark.parametrize("form", ["array", "file", "tensor"])
def test_a_map_that_is_stored_like_the_rows_stays_with_them(tmp_path, form):
    mu = np.array([0.0, 0.01, 0.02])[:, None, None] * np.ones((5, 5))
    as_stored = solvers.MLEM(2)(load(interfile(tmp_path), mu_map=mu)).image
    np.save(tmp_path / "mu.npy", mu)
    given = {"array": mu, "file": tmp_path / "mu.npy", "tensor": torch.tensor(mu).flip(0)}[form]
    turned = solvers.MLEM(2)(load(interfile(tmp_path, HEAD_IN), mu_map=given)).image
    np.testing.assert_allclose(turned.flip(1), as_stored, rtol=1e-4)
