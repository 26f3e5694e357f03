"""Images with a position are brought onto the scan's grid, and the result overlays on them."""

import nibabel
import numpy as np
import pytest
import torch
from scipy.ndimage import binary_dilation, binary_erosion
from scipy.spatial.transform import Rotation

import torchrecon as tr
from tests.io import patient
from tests.io.image_files import interfile_image
from tests.io.patient import (
    CENTRE,
    activity_at,
    grid,
    hounsfield_at,
    labels_at,
    mu_at,
    nifti,
    sampled,
)
from tests.io.test_ct import SCAN, SHAPE, STEPS, told
from tests.io.test_dicom_nm import write as write_nm
from tests.io.test_position import LYING
from torchrecon.geometry.resampling import most_common

# Finer than any scan here, with its axes swapped and flipped, and off centre.
FINE = (60, 56, 80), np.array([[0, 0, -3.3], [0, -3.7, 0], [2.9, 0, 0]]), np.add(CENTRE, [7, -4, 5])
MISMATCH = "does not match the activity"


def fine(path, function):
    return nifti(path, function, FINE[0], grid(*FINE))


@pytest.fixture(scope="module")
def ct(tmp_path_factory):
    return fine(tmp_path_factory.mktemp("ct") / "ct.nii", hounsfield_at)


def on_scanner(function, position="LPS", points=3):
    """Return (slices, rows, cols) of a patient who lies so, with the centre at the origin."""
    axes = np.array(LYING.get(position, np.eye(3)))
    return sampled(function, SHAPE, grid(SHAPE, axes * STEPS), points).T.copy()


def stack_of(position=None):
    """Return the noise-free 2D sinograms of the patient, without their attenuation map."""
    place = {"patient_position": position, "patient_origin": CENTRE}
    empty = tr.Study(**SCAN | {"counts": np.ones((1, 8, 36, 40))}, **place)
    activity, mu = (torch.tensor(on_scanner(f, position)).float() for f in (activity_at, mu_at))
    return empty.replace(counts=empty.projector(activity)[None] * (-empty.projector(mu)).exp())


@pytest.mark.parametrize("position", ["HFS", "FFDL", None])
def test_a_ct_gives_the_image_of_its_mu_map_and_the_image_overlays_on_it(tmp_path, ct, position):
    study, options = stack_of(position), {"iterations": 3, "subsets": 6}
    matching = tr.reconstruct(study.replace(mu_map=on_scanner(mu_at, position)), "osem", **options)
    result = tr.reconstruct(study, "osem", reading={"ct": ct}, out=tmp_path, **options)
    assert (result.image - matching.image).norm() < 0.02 * matching.image.norm()
    assert MISMATCH not in told(result)
    assert "does not cover" not in told(result)

    written = nibabel.load(tmp_path / "image.nii.gz")
    beneath = sampled(activity_at, SHAPE, patient.RAS @ written.affine, 3)
    assert np.corrcoef(written.get_fdata().ravel(), beneath.ravel())[0, 1] > 0.98


def test_a_ct_that_misses_the_activity_is_told(ct):
    moved = {"ct": ct, "patient_origin": np.add(CENTRE, [0, 40, 0])}
    assert MISMATCH in told(tr.reconstruct(stack_of(), "osem", iterations=2, reading=moved))


def test_a_3d_grid_off_the_centre_gets_its_part_of_each_image(tmp_path, ct):
    events = np.stack([np.arange(96), (np.arange(96) + 48) % 96], axis=1)
    sizes = {"image_shape": (30, 36), "slices": 8, "pixel_size": 8, "slice_thickness": 10}
    np.savez(tmp_path / "scan.npz", events=events, scanner="small", **sizes)
    place = {"patient_position": "FFS", "image_offset": (10, -6, 4)}
    place["patient_origin"] = CENTRE - [-10, -6, 4]
    labels = fine(tmp_path / "labels.nii", lambda points: 7 * labels_at(points))
    study = tr.load(tmp_path / "scan.npz", ct=ct, anatomy=ct, labels=labels, **place)
    for found, function in ((study.mu_map, mu_at), (study.anatomy, hounsfield_at)):
        expected = on_scanner(function, "FFS")
        assert np.linalg.norm(found.numpy() - expected) < 0.05 * np.linalg.norm(expected)
    assert study.labels.unique().tolist() == [0, 7, 14, 21, 28]
    assert (study.labels.numpy() == 7 * on_scanner(labels_at, "FFS", 1)).mean() > 0.98


def test_an_oblique_image_is_averaged_and_not_sampled(tmp_path):
    np.savez(tmp_path / "scan.npz", counts=np.ones((1, 3, 4, 4)), bin_size=12.0)
    turn, shape = Rotation.from_euler("xz", [20, 30], degrees=True).as_matrix(), (90, 90, 90)
    noise = np.random.default_rng(0).normal(size=shape)
    mri = nifti(
        tmp_path / "a.nii", lambda p: p @ [1, 2, -3] + 20 * noise, shape, grid(shape, turn, 0)
    )
    expected = sampled(lambda p: p @ [1, 2, -3], (4, 4, 3), grid((4, 4, 3), (12, 12, 12), 0)).T
    assert tr.load(tmp_path / "scan.npz", anatomy=mri).anatomy == pytest.approx(expected, abs=2)


def test_a_coarse_voxel_gets_the_label_that_fills_most_of_it(tmp_path):
    labels = np.full((3, 3, 3), 2.0)
    labels[1, 1, 1], labels[0] = 5, 9
    assert most_common(labels, grid((1, 1, 1), (3, 3, 3), 1), (1, 1, 1)).item() == 2
    np.savez(tmp_path / "scan.npz", counts=np.ones((4, 5)), bin_size=6.0, pixel_size=6.0)
    tr.io.write_nifti(tmp_path / "labels.nii", tr.io.Volume(labels, (2, 2, 2)))
    assert "too small for it: 5, 9" in told(
        tr.load(tmp_path / "scan.npz", labels=tmp_path / "labels.nii")
    )


def test_an_image_with_the_grid_of_a_scan_that_has_no_position_gives_it_one(tmp_path):
    np.savez(tmp_path / "scan.npz", **SCAN)
    mu_map = nifti(tmp_path / "mu.nii", mu_at, SHAPE, grid(SHAPE, np.multiply(STEPS, [-1, 1, -1])))
    study = tr.load(tmp_path / "scan.npz", mu_map=mu_map)
    assert study.mu_map == pytest.approx(on_scanner(mu_at, points=1))
    assert study.patient_origin == pytest.approx(CENTRE)

    moved = tr.load(tmp_path / "scan.npz", mu_map=mu_map, patient_origin=np.add(CENTRE, [16, 0, 0]))
    assert moved.mu_map[..., :-2] == pytest.approx(study.mu_map[..., 2:], abs=1e-6)


def test_an_interfile_image_stays_on_the_gantrys_axes(tmp_path):
    np.savez(tmp_path / "scan.npz", counts=np.ones((1, 2, 4, 3)), bin_size=4.0)
    values = np.arange(4 * 6 * 6).reshape(4, 6, 6)
    means = values.reshape(2, 2, 3, 2, 3, 2).mean((1, 3, 5))
    for keys in ("", "%patient orientation:=FFP\n"):
        image = interfile_image(tmp_path / "a.hv", values, keys)
        place = {"patient_position": "FFP", "patient_origin": CENTRE}
        assert tr.load(tmp_path / "scan.npz", anatomy=image, **place).anatomy == pytest.approx(
            means
        )


def camera_counts(turn, activity, bins=80, rows=24, size=4.0):
    """Return (views, rows, bins) in MBq that reach DICOM's detector, by marching along each ray."""

    def at_140_kev(points):  # water and a mixture of water with 60% of cortical bone, from NIST
        return np.array([0, 0.01538, 0.3 * 0.01538, 0.0240, 0.01538])[labels_at(points)]

    views, step = [], 3.0
    for angle in turn:
        outward = np.array([np.sin(angle), np.cos(angle), 0])  # behind the patient at 0
        steps = np.column_stack(
            [-step * outward, size * np.cross([0, 0, 1], outward), [0, 0, -size]]
        )
        rays = (80, bins, rows), grid((80, bins, rows), steps)
        depth = step * sampled(at_140_kev, *rays)
        emitted = activity * sampled(activity_at, *rays) * step * size**2 / 1e9
        views.append((emitted * np.exp(depth / 2 - depth.cumsum(0))).sum(0).T)
    return np.reshape(views, (-1, rows // 2, 2, bins // 2, 2)).sum((2, 4))  # four rays a bin


@pytest.mark.slow
def test_a_clinical_spect_ct_gives_becquerels_in_the_patients_space(tmp_path):
    activity, sensitivity, seconds = 2e5, 90, 20
    primary = sensitivity * seconds * camera_counts(np.radians(np.arange(24) * 15), activity)
    scatter = 0.3 * primary.mean(-1, keepdims=True) * np.hanning(40) * 2
    windows = [(126, 154), (119, 126), (154, 161)]
    limits = [
        dict(zip(("EnergyWindowLowerLimit", "EnergyWindowUpperLimit"), w, strict=True))
        for w in windows
    ]
    rotation = {"AngularStep": 15, "ActualFrameDuration": 1000 * seconds}
    place = {"ImagePositionPatient": [CENTRE[0] + 156, CENTRE[1], CENTRE[2] + 44]}
    place["ImageOrientationPatient"] = [-1, 0, 0, 0, 0, -1]
    folder = patient.ct_series(tmp_path / "exam", np.arange(-60, 61, 5.0))
    scan = write_nm(
        folder,
        np.concatenate([primary + scatter, 0.4 * scatter, 0.1 * scatter]).round(),
        [rotation],
        [place],
        PixelSpacing=[8, 8],
        FrameOfReferenceUID=patient.FRAME,
        EnergyWindowVector=np.repeat([1, 2, 3], 24).tolist(),
        EnergyWindowInformationSequence=[{"EnergyWindowRangeSequence": [each]} for each in limits],
    )
    reading = {"ct": folder, "camera_sensitivity": sensitivity}
    options = {"corrections": {"scatter": "auto"}, "iterations": 8, "subsets": 6}
    result = tr.reconstruct(scan, "osem", reading=reading, out=tmp_path / "out", **options)
    assert {result.applied[name] for name in ("attenuation", "scatter", "calibration")} == {
        "applied"
    }
    assert MISMATCH not in told(result)

    image = tr.io.read_image(tmp_path / "out" / "image.nii.gz")
    where = (40, 40, 12), patient.RAS @ image.grid_affine
    values, truth = image.series[0].T, activity * sampled(activity_at, *where, 3)
    assert image.units == "Bq/mL"
    # Regions keep clear of the edges, at which OSEM overshoots.
    for region in (binary_erosion(truth == activity), binary_dilation(truth > activity)):
        assert values[region].mean() == pytest.approx(truth[region].mean(), rel=0.02)
    with pytest.raises(tr.InputError, match="turn them twice"):
        tr.load(scan, patient_position="FFS")


@pytest.mark.parametrize("modality", ["pet", "spect"])
@pytest.mark.parametrize("name", ["mu_map", "labels"])
@pytest.mark.parametrize(("x", "y", "moves"), [(-15, -15, 0), (-16, -16, 0), (-5, -19, (-2, 5))])
def test_an_interfile_image_on_the_grid_is_moved_by_its_offset(
    tmp_path, modality, name, x, y, moves
):
    """16 pixels of 2 mm are centred from -15 mm on, which STIR writes as -16."""
    values = np.pad(np.full((3, 4, 4), 0.0096 if name == "mu_map" else 1), [(0, 0), (6, 6), (6, 6)])
    offsets = (f"first pixel offset (mm) [{k}] := {mm}\n" for k, mm in enumerate((x, y, 0), 1))
    keys = "version of keys := STIR4.0\n" + "".join(offsets)
    image = interfile_image(tmp_path / "image.hv", values, keys)
    shape = (12, 3, 16) if modality == "spect" else (1, 3, 12, 16)
    np.savez(tmp_path / "scan.npz", counts=np.ones(shape), bin_size=2.0, modality=modality)
    found = getattr(tr.load(tmp_path / "scan.npz", **{name: image}), name)
    np.testing.assert_allclose(found, np.roll(values, moves, (1, 2)), atol=1e-6)
