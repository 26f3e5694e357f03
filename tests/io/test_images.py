import json

import nibabel
import numpy as np
import pytest
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, PositronEmissionTomographyImageStorage

from tests.io.scans import GRID, save_npz, scan
from torchrecon import InputError, load
from torchrecon.io import Volume, read_image, write_nifti

SERIES = np.arange(2 * 3 * 4 * 5, dtype=np.float32).reshape(2, 3, 4, 5)
SIZE = (5.0, 3.0, 2.0)


def reoriented(path, codes):
    image = nibabel.load(path)
    start, end = nibabel.io_orientation(image.affine), nibabel.orientations.axcodes2ornt(codes)
    return image.as_reoriented(nibabel.orientations.ornt_transform(start, end))


def test_the_affine_puts_each_voxel_where_the_axes_say(tmp_path):
    write_nifti(tmp_path / "a.nii.gz", Volume(SERIES, SIZE))
    image = nibabel.as_closest_canonical(nibabel.load(tmp_path / "a.nii.gz"))
    *voxel, frame = np.argwhere(image.get_fdata() == SERIES[1, 2, 0, 3])[0]
    # Slice 2 of 3 is towards the head, row 0 of 4 at the front, column 3 of 5 on the left.
    assert nibabel.affines.apply_affine(image.affine, voxel).tolist() == [-2, 4.5, 5]
    assert frame == 1
    np.testing.assert_allclose(image.get_qform(), image.get_sform(), atol=1e-6)


@pytest.mark.parametrize("codes", ["RAS", "LAS", "LPI", "PIL", "SRA"])
def test_any_stored_orientation_reads_the_same_and_is_written_back(tmp_path, codes):
    write_nifti(tmp_path / "a.nii", Volume(SERIES, SIZE))
    source = reoriented(tmp_path / "a.nii", codes)
    source.to_filename(tmp_path / "b.nii.gz")
    volume = read_image(tmp_path / "b.nii.gz")
    assert np.array_equal(volume.data, SERIES)
    assert volume.voxel_size == SIZE
    write_nifti(tmp_path / "map.nii.gz", volume.with_map(volume.data[1]))
    written = nibabel.load(tmp_path / "map.nii.gz")
    assert np.array_equal(written.get_fdata(), source.get_fdata()[..., 1])
    assert np.array_equal(written.affine, source.affine)


def test_scaling_length_unit_and_sidecar(tmp_path):
    image = nibabel.Nifti1Image(SERIES.T.astype(">i2"), np.diag([-0.002, -0.003, 0.005, 1]))
    image.header.set_slope_inter(0.5, 10)
    image.header.set_xyzt_units("meter")
    image.to_filename(tmp_path / "a.nii")
    sidecar = {"FrameTimesStart": [0, 30], "FrameDuration": [30, 60], "Units": "Bq/mL"}
    (tmp_path / "a.json").write_text(json.dumps(sidecar))
    volume = read_image(tmp_path / "a.nii")
    assert np.array_equal(volume.data, 0.5 * SERIES + 10)
    assert volume.voxel_size == pytest.approx(SIZE)
    assert (volume.frame_duration.tolist(), volume.units) == ([30, 60], "Bq/mL")


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_a_nifti_that_is_cut_short_or_claims_too_much(tmp_path, name):
    write_nifti(tmp_path / name, Volume(SERIES, SIZE))
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-40])
    with pytest.raises(InputError, match="again"):
        read_image(tmp_path / name)
    header = nibabel.Nifti1Header()
    header.set_data_shape((30000,) * 3)
    with nibabel.openers.Opener(str(tmp_path / name), "wb") as stream:
        header.write_to(stream)
    with pytest.raises(InputError, match="claims shape"):
        read_image(tmp_path / name)


def test_labels_from_a_nifti_give_the_grid_or_follow_it(tmp_path):
    labels = scan()["labels"]
    write_nifti(tmp_path / "a.nii", Volume(labels[None], (2, 2, 2)))
    reoriented(tmp_path / "a.nii", "RAS").to_filename(tmp_path / "b.nii")
    path = save_npz(tmp_path / "a.npz", labels=None, image_shape=None, truth=None)
    study = load(path, labels=tmp_path / "b.nii")
    assert np.array_equal(study.labels, labels)
    assert study.image_shape == GRID
    finer = load(path, labels=tmp_path / "b.nii", pixel_size=1, image_shape=2 * np.array(GRID))
    assert np.array_equal(finer.labels, np.kron(labels, np.ones((2, 2))))


def write_series(folder, series=SERIES, *, flipped=False, uid="1.2.3"):
    """Write one file a slice, in no useful order, each with a slope of its own."""
    folder.mkdir(exist_ok=True)
    for number, (frame, index) in enumerate(np.ndindex(series.shape[:2])):
        slope = 0.5 / (1 + number)
        pixels = (series[frame, index] + 1) / slope
        image = Dataset()
        image.file_meta = FileMetaDataset()
        image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        image.set_pixel_data(
            pixels[:, :: -1 if flipped else 1].round().astype(np.int16), "MONOCHROME2", 16
        )
        image.SOPClassUID, image.Modality = PositronEmissionTomographyImageStorage, "PT"
        image.SeriesInstanceUID, image.SOPInstanceUID = uid, f"{uid}.{number}"
        image.ImageOrientationPatient = [-1 if flipped else 1, 0, 0, 0, 1, 0]
        image.ImagePositionPatient = [8 * flipped, 20, 5 * index - 100]
        image.PixelSpacing, image.Units = [3, 2], "BQML"
        image.RescaleSlope, image.RescaleIntercept = f"{slope:.10f}", -1
        image.AcquisitionDate = ("20200101", "20200102")[frame]
        image.AcquisitionTime = ("235945", "000020")[frame]
        image.ActualFrameDuration = 30000 * (1 + frame)
        image.save_as(folder / f"{uid}-{5 * number % 7}", enforce_file_format=True)
    return folder


@pytest.mark.parametrize("flipped", [False, True])
def test_a_dicom_series_is_sorted_scaled_and_placed(tmp_path, flipped):
    folder = write_series(tmp_path / "pet", flipped=flipped)
    (folder / "notes.txt").write_text("not DICOM")
    volume = read_image(folder)
    np.testing.assert_allclose(volume.data, SERIES, atol=1e-4)
    assert (volume.voxel_size, volume.units) == (SIZE, "Bq/mL")
    assert (volume.frame_start.tolist(), volume.frame_duration.tolist()) == ([0, 35], [30, 60])
    write_nifti(tmp_path / "a.nii", volume)
    assert reoriented(tmp_path / "a.nii", "LPS").affine[:3, 3].tolist() == [0, -20, -100]


def test_mixed_or_incomplete_dicom_series_are_named(tmp_path):
    folder = write_series(write_series(tmp_path / "pet"), 2 * SERIES, uid="1.2.4")
    with pytest.raises(InputError, match="2 series"):
        read_image(folder)
    np.testing.assert_allclose(read_image(folder / "1.2.4-0").data, 2 * SERIES, atol=1e-4)
    (folder / "1.2.4-5").unlink()
    with pytest.raises(InputError, match="files are missing"):
        read_image(folder / "1.2.4-0")
