"""ECAT 7, Analyze, MGH, the spaces of NIfTI, and the dialects of Interfile images."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pytest

from tests.io.image_files import HALF_LIFE, ecat_file, interfile_image
from torchrecon import InputError
from torchrecon.io import read_image, write_nifti

SERIES = np.arange(120.0).reshape(2, 3, 4, 5)
SAMPLES = Path(nibabel.__file__).parent / "tests" / "data"


def place_of(volume, value):
    """Where a value lies, in RAS+ mm."""
    index = np.argwhere(volume.data == value)[0][:-4:-1]
    return (volume.grid_affine @ [*index, 1])[:3].tolist()


def test_ecat_agrees_with_nibabel_and_knows_its_times(tmp_path):
    path = ecat_file(tmp_path / "a.v", SERIES, [1, 0.5], [600, 660], [60, 120])
    volume = read_image(path)
    assert np.array_equal(volume.data, SERIES[:, ::-1] * np.reshape([2, 1], (2, 1, 1, 1)))
    assert volume.voxel_size == pytest.approx((3, 2, 2)) and volume.units == "Bq/mL"
    assert (volume.frame_start.tolist(), volume.frame_duration.tolist()) == ([600, 660], [60, 120])
    assert (volume.decay.reference, volume.decay.half_life) == pytest.approx((600, HALF_LIFE))
    one = ecat_file(tmp_path / "b.v", SERIES[:1], [3], [0], [60])
    write_nifti(tmp_path / "b.nii", read_image(one))
    ours = nibabel.as_closest_canonical(nibabel.load(tmp_path / "b.nii")).get_fdata()
    with one.open("rb") as stream:
        files = {name: nibabel.FileHolder(fileobj=stream) for name in ("header", "image")}
        assert np.array_equal(ours, nibabel.ecat.EcatImage.from_file_map(files).get_frame(0))


def test_a_scanners_own_ecat_header():
    volume = read_image(SAMPLES / "tinypet.v")
    rate, decay = np.log(2) / 6586.2, volume.decay
    middle = volume.frame_start[0] + volume.frame_duration[0] / 2
    assert np.exp(rate * (middle - decay.reference)) == pytest.approx(1.18959, rel=1e-4)  # its own
    assert volume.data.shape == (3, 10, 10) and volume.applied["attenuation"] == "applied"


def test_ecat_positions_gates_and_damage(tmp_path):
    prone = read_image(ecat_file(tmp_path / "a.v", SERIES[:1], [0.5], [0], [60], position=1))
    assert place_of(prone, 0) == pytest.approx([-4, -3, 3])  # the top row is the back
    gates = ecat_file(tmp_path / "b.v", SERIES, [1, 1], [0, 0], [60, 60], step=1 << 24)
    assert read_image(gates).gated
    gates.write_bytes(gates.read_bytes()[:-500])
    with pytest.raises(InputError, match="truncated"):
        read_image(gates)


@pytest.mark.parametrize("name", ["a.hdr", "a.img"])
def test_analyze_with_spms_scale_factor(tmp_path, name):
    header = nibabel.Spm99AnalyzeHeader()
    header.set_data_dtype("<i2")
    header.set_data_shape(SERIES.T.shape)
    header.set_zooms((2, 3, 4, 1))
    header.set_slope_inter(0.5)
    (tmp_path / "a.hdr").write_bytes(header.binaryblock)
    SERIES.astype("<i2").tofile(tmp_path / "a.img")
    (tmp_path / "a.json").write_text('{"FrameDuration": [5, 10], "Units": "Bq/mL"}')
    volume = read_image(tmp_path / name)
    assert np.array_equal(volume.data, SERIES[:, :, ::-1] / 2)
    assert (volume.voxel_size, volume.frame_start.tolist()) == ((4, 3, 2), [0, 5])
    assert "which side is left" in volume.notices[0]


@pytest.mark.parametrize("name", ["a.mgz", "a.mgh"])
def test_freesurfers_labels_lie_where_their_nifti_does(tmp_path, name):
    conformed = np.array([[-1, 0, 0, 5], [0, 0, 2, -7], [0, -3, 0, 9], [0, 0, 0, 1.0]])
    nibabel.MGHImage(SERIES[0].astype(np.int32), conformed).to_filename(tmp_path / name)
    volume = read_image(tmp_path / name)
    assert place_of(volume, SERIES[0, 1, 2, 3]) == [4, -1, 3]
    assert volume.voxel_size == (3, 2, 1) and not volume.notices


def test_the_samples_of_nibabel_open():
    assert read_image(SAMPLES / "test.mgz").data.size == 3 * 4 * 5 * 2


@pytest.mark.parametrize("code", [1, 2, 3, 4, 5])
def test_a_map_stays_in_the_space_of_its_image(tmp_path, code):
    image = nibabel.Nifti1Image(SERIES[0], None)
    image.set_sform(np.diag([2, 2, 2, 1.0]), code)
    image.to_filename(tmp_path / "a.nii")
    volume = read_image(tmp_path / "a.nii")
    write_nifti(tmp_path / "b.nii", volume.with_map(volume.data))
    assert nibabel.load(tmp_path / "b.nii").header["sform_code"] == code


def test_an_sform_that_mirrors_the_qform_is_pointed_out(tmp_path):
    image = nibabel.Nifti1Image(SERIES[0], np.diag([2, 2, 2, 1.0]))
    image.set_qform(np.diag([-2, 2, 2, 1.0]), 1, update_affine=False)
    image.to_filename(tmp_path / "a.nii")
    assert "left and right" in read_image(tmp_path / "a.nii").notices[0]


def test_a_sidecar_gives_the_decay_state_and_each_slices_times(tmp_path):
    nibabel.Nifti1Image(np.ones((2, 2, 2, 2)), np.diag([2, 2, -2, 1.0])).to_filename(
        tmp_path / "a.nii"
    )
    sidecar = {"FrameTimesStart": [0, 600], "FrameDuration": 60, "SliceTiming": [0, 100]}
    sidecar |= {
        "InjectionStart": -HALF_LIFE,
        "DecayCorrection": "START",
        "TracerRadionuclide": "11C",
    }
    (tmp_path / "a.json").write_text(json.dumps(sidecar))
    volume = read_image(tmp_path / "a.nii")
    assert volume.slice_start.tolist() == [[100, 0], [700, 600]]
    assert volume.at_injection().data == pytest.approx(2)


def test_one_volume_is_read_although_its_sidecars_times_are_broken(tmp_path):
    nibabel.Nifti1Image(SERIES[0], np.eye(4)).to_filename(tmp_path / "a.nii")
    (tmp_path / "a.json").write_text('{"FrameDuration": [-1], "AttenuationCorrection": true}')
    assert "times are not used" in read_image(tmp_path / "a.nii").notices[0]


@pytest.mark.parametrize(
    "keys",
    [
        "data rescale slope := 10\ndata rescale offset := 1\nquantification units := 1\n",
        "%image slope:=10\n%image intercept:=1\n",
    ],
)
def test_interfile_rescaling(tmp_path, keys):
    volume = read_image(interfile_image(tmp_path / "a.hdr", SERIES[0], keys))
    assert np.array_equal(volume.data, 10 * SERIES[0] + 1)


@pytest.mark.parametrize(
    ("keys", "start"),
    [
        ("image start time (sec) [1] := 300\nimage start time (sec) [2] := 400\n", [300, 400]),
        ("image start time (sec) := 300\nimage start time (sec) := 400\n", [300, 400]),
        ("pause between frame groups (sec) := 5\n", [0, 65]),
    ],
)
def test_interfile_frame_times(tmp_path, keys, start):
    keys += "number of frame groups := 2\nimage duration (sec) := 60\nimage duration (sec) := 90\n"
    volume = read_image(interfile_image(tmp_path / "a.hdr", SERIES, keys))
    assert (volume.frame_start.tolist(), volume.frame_duration.tolist()) == (start, [60, 90])


def test_interfile_gates(tmp_path):
    keys = "number of time windows := 2\nimage duration (sec) := 60\n"
    volume = read_image(interfile_image(tmp_path / "a.hdr", SERIES, keys))
    assert volume.gated and volume.frame_duration is None and volume.data.shape == SERIES.shape


@pytest.mark.parametrize(
    ("version", "offsets", "first"),
    [
        ("STIR4.0", (8, -4, 0), [-8, 4, -2]),
        ("STIR4.0", (-4, -4, 5), [4, 4, 3]),
        ("CASToRv3.1", (8, 0, 0), [-4, 3, -2]),
        ("3.3", (-4, -3, -2), [4, 3, -2]),
    ],
)
def test_interfile_offsets_place_the_image_in_the_gantry(tmp_path, version, offsets, first):
    keys = f"version of keys := {version}\n"
    keys += "".join(f"first pixel offset (mm) [{i + 1}] := {v}\n" for i, v in enumerate(offsets))
    volume = read_image(interfile_image(tmp_path / "a.hv", SERIES[0], keys))
    assert (place_of(volume, 0), volume.space) == (first, "gantry")


def test_a_siemens_image_keeps_its_order_and_knows_where_the_head_is(tmp_path):
    keys = "%patient orientation:=HFS\nquantification units:=1/cm\n"
    interfile_image(tmp_path / "umap.v.hdr", SERIES[0], keys, "scale factor")
    volume = read_image(tmp_path / "umap.v")
    assert np.array_equal(volume.data, SERIES[0])
    assert (volume.voxel_size, volume.units) == ((2, 2, 2), "1/cm")
    write_nifti(tmp_path / "a.nii", volume)
    assert place_of(volume, 0) == place_of(read_image(tmp_path / "a.nii"), 0) == [4, 3, 2]
