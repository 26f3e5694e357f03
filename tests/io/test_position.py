"""Where a reconstruction lies in the patient."""

import nibabel
import numpy as np
import pytest

import torchrecon as tr

# The patient's left, back and head in the room, seen from the bed: x right, y down, z towards us.
RIGHT, DOWN, OUT = np.eye(3)
LYING = {
    "HFS": (RIGHT, DOWN, -OUT),
    "HFP": (-RIGHT, -DOWN, -OUT),
    "HFDR": (-DOWN, RIGHT, -OUT),  # on the right side, so the left one is up
    "HFDL": (DOWN, -RIGHT, -OUT),
    "FFS": (-RIGHT, DOWN, OUT),
    "FFP": (RIGHT, -DOWN, OUT),
    "FFDR": (-DOWN, -RIGHT, OUT),
    "FFDL": (DOWN, RIGHT, OUT),
    "ARI": (-DOWN, -RIGHT, -OUT),
    None: (RIGHT, DOWN, OUT),
}
ORIGIN = np.array([5.0, -140, 900])


def brightest(data, affine):
    """Return the place of the largest of (cols, rows, slices), in LPS mm."""
    return (affine @ [*np.unravel_index(data.argmax(), data.shape), 1])[:3] * [-1, -1, 1]


@pytest.mark.parametrize("position", LYING)
def test_a_source_is_written_where_it_lay_in_the_patient(tmp_path, position):
    point, angles = np.array([7.0, -3, 4]), np.arange(12) * np.pi / 12
    counts = np.zeros((1, 3, 12, 12))
    across = 2 * (np.arange(12) - 5.5) - (7 * np.cos(angles) + 3 * np.sin(angles))[:, None]
    counts[0, 2] = 100 * np.exp(-(across**2) / 4)
    place = {"patient_position": position, "patient_origin": ORIGIN, "frame_of_reference": "1.2"}
    study = tr.Study(counts=counts, bin_size=2, slice_thickness=4, **place)
    image = tr.reconstruct(study, "mlem", iterations=5, out=tmp_path).image[0]
    assert np.unravel_index(int(image.argmax()), image.shape) == (2, 4, 9)

    expected = ORIGIN + np.array(LYING[position]) @ point
    written = nibabel.load(tmp_path / "image.nii.gz")
    assert brightest(written.get_fdata()[..., 0], written.affine) == pytest.approx(expected)
    assert written.get_qform() == pytest.approx(written.get_sform(), abs=1e-4)
    stored = tr.io.read_image(tmp_path / "result.h5")
    assert brightest(stored.data[0].T, stored.grid_affine) == pytest.approx(expected)
    assert stored.identity["FrameOfReferenceUID"] == "1.2"


def test_the_offset_of_a_3d_image_goes_into_its_affine(tmp_path):
    events = np.stack([np.arange(96), (np.arange(96) + 48) % 96], axis=1) + 96 * 3
    grid = {"image_shape": (5, 7), "slices": 3, "pixel_size": 8, "slice_thickness": 4}
    study = tr.Study(
        events=events, scanner="small", image_offset=(8, -4, 2), patient_position="hfs", **grid
    )
    tr.save(study, tmp_path / "scan.h5")
    tr.reconstruct(tmp_path / "scan.h5", "mlem", iterations=1, out=tmp_path / "out")
    affine = nibabel.load(tmp_path / "out" / "image.nii.gz").affine
    assert affine @ [3, 2, 1, 1] == pytest.approx([-8, 4, -2, 1])
    with pytest.raises(tr.InputError, match="patient_position"):
        study.replace(patient_position="supine")
