"""DICOM NM projections and volumes."""

import numpy as np
import pytest
from pydicom import Dataset
from pydicom.uid import ExplicitVRLittleEndian, NuclearMedicineImageStorage, generate_uid

from torchrecon import InputError, load, solvers
from torchrecon.io.dicom.nm import read_dicom_nm, read_dicom_nm_image

FRAMES = np.arange(1, 121).reshape(8, 3, 5)
ROTATION = {"StartAngle": 0, "AngularStep": 45, "RotationDirection": "CC"}
ROTATION |= {"ActualFrameDuration": 2000}
TWO_HEADS = {"DetectorVector": [1] * 4 + [2] * 4}
# Frames as seen from behind and from the patient's left, with the head up.
FROM_BACK, FROM_LEFT = [-1, 0, 0, 0, 0, -1], [0, 1, 0, 0, 0, -1]
VOLUME = {
    "ImageType": ["DERIVED", "PRIMARY", "RECON TOMO", "EMISSION"],
    "detectors": [{"ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}],
}


def item(attributes):
    dataset = Dataset()
    for name, value in attributes.items():
        nested = name.endswith("Sequence")
        setattr(dataset, name, [item(each) for each in value] if nested else value)
        if name.endswith("ValueMapped"):
            dataset[name].VR = "US"
    return dataset


def write(folder, frames=FRAMES, rotations=({},), detectors=({},), **attributes):
    defaults = {
        "SOPClassUID": NuclearMedicineImageStorage,
        "SOPInstanceUID": generate_uid(entropy_srcs=["scan"]),
        "Modality": "NM",
        "ImageType": ["ORIGINAL", "PRIMARY", "TOMO", "EMISSION"],
        "PixelSpacing": [4, 2],
        "RotationInformationSequence": [ROTATION | each for each in rotations],
        "DetectorInformationSequence": detectors,
    }
    dataset = item(defaults)
    dataset.set_pixel_data(frames.astype("u2"), "MONOCHROME2", 16, generate_instance_uid=False)
    dataset.update(item(attributes))
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.save_as(folder / "scan.dcm", enforce_file_format=True)
    return folder / "scan.dcm"


def degrees(scan):
    return np.degrees(scan["angles"]).round(6).tolist()


def value_map(first, last, slope):
    limits = {"RealWorldValueFirstValueMapped": first, "RealWorldValueLastValueMapped": last}
    return limits | {"RealWorldValueSlope": slope, "RealWorldValueIntercept": 1}


@pytest.mark.parametrize(("direction", "start"), [("CC", 0), ("CW", 100)])
def test_a_source_lands_on_its_side_of_the_patient(tmp_path, direction, start):
    # DICOM's detector is behind the patient at 0 degrees, and at the left at 90.
    turn = np.radians(start + np.arange(24) * (15 if direction == "CC" else -15))
    outward = np.column_stack([np.sin(turn), np.cos(turn), 0 * turn])
    rightward = np.cross([0, 0, 1], outward)  # as seen from the detector, with the head up
    left_back_head = np.array([7.0, -3, 4])
    across = 2 * (np.arange(16) - 7.5) - (rightward @ left_back_head)[:, None]
    frames = np.zeros((24, 3, 16))
    frames[:, 0] = 1000 * np.exp(-(across**2) / 6)
    rotation = {"StartAngle": start, "AngularStep": 15, "RotationDirection": direction}
    image = solvers.MLEM(10)(load(write(tmp_path, frames, [rotation]))).image[0]
    assert np.unravel_index(int(image.argmax()), image.shape) == (2, 6, 11)


@pytest.mark.parametrize(
    ("rotations", "detectors"),
    [
        ([{}], [{"StartAngle": a, "RadialPosition": [r] * 4} for a, r in ((0, 150), (180, 170))]),
        ([{"RadialPosition": 150}, {"StartAngle": 180, "RadialPosition": 170}], [{}, {}]),
        ([{"RadialPosition": 150}], [{}, {"RadialPosition": 170}]),
        ([{}], [{"StartAngle": 0, "RadialPosition": r} for r in (150, 170)]),
    ],
)
def test_start_and_radius_in_either_sequence(tmp_path, rotations, detectors):
    heads = {"DetectorVector": [1, 2] * 4, "AngularViewVector": [1, 1, 2, 2, 3, 3, 4, 4]}
    scan = read_dicom_nm(write(tmp_path, FRAMES, rotations, detectors, **heads))
    assert degrees(scan) == [180, 0, 225, 45, 270, 90, 315, 135]
    assert scan["radius"].tolist() == [150, 170] * 4
    assert (scan["row_size"], scan["bin_size"], "view_start" in scan) == (4, 2, False)


def test_rotations_make_a_dynamic_study(tmp_path):
    back = {"StartAngle": 45, "RotationDirection": "CW", "ActualFrameDuration": 5000}
    vectors = {"DetectorVector": [1] * 4 + [2] * 4, "RotationVector": [1, 1, 2, 2] * 2}
    path = write(tmp_path, FRAMES, [{}, back], [{"StartAngle": 0}, {"StartAngle": 90}], **vectors)
    assert degrees(read_dicom_nm(path)) == [180, 225, 225, 180, 270, 315, 315, 270]
    study = load(path)
    assert study.view_start.tolist() == [0, 2, 4, 9] * 2
    assert study.frame_duration.tolist() == [2, 2, 5, 5]


def test_one_rotation_of_several_turns_is_dynamic(tmp_path):
    study = load(write(tmp_path, rotations=[{"AngularStep": 90, "ScanArc": 720}]))
    assert study.view_start.tolist() == list(range(0, 16, 2))


@pytest.mark.parametrize(
    ("nominal", "arc", "step"),
    [(5.6, 45, 5.625), (5.63, 45, 5.625), (5.6, 39.2, 5.6), (45, 315, 45), (45, 359, 45)],
)
def test_the_arc_restores_a_rounded_step(tmp_path, nominal, arc, step):
    scan = read_dicom_nm(write(tmp_path, rotations=[{"AngularStep": nominal, "ScanArc": arc}]))
    assert degrees(scan) == pytest.approx((180 + step * np.arange(8)) % 360)
    assert not scan["notices"]


def test_views_keep_their_angles_when_the_first_are_missing(tmp_path):
    rotation = {"AngularStep": 10, "RadialPosition": list(range(100, 110))}
    scan = read_dicom_nm(write(tmp_path, FRAMES, [rotation], AngularViewVector=list(range(3, 11))))
    assert degrees(scan) == list(range(200, 280, 10))
    assert scan["radius"].tolist() == list(range(102, 110))


def test_views_may_count_on_from_head_to_head(tmp_path):
    rotations = [{"RadialPosition": list(range(100, 108))}]
    heads, views = [{"StartAngle": 0}, {"StartAngle": 90}], list(range(1, 9))
    path = write(tmp_path, FRAMES, rotations, heads, AngularViewVector=views, **TWO_HEADS)
    scan = read_dicom_nm(path)
    assert degrees(scan) == [180, 225, 270, 315, 270, 315, 0, 45]
    assert scan["radius"].tolist() == list(range(100, 108))


def test_heads_are_placed_by_their_orientation(tmp_path):
    heads = [{"ImageOrientationPatient": each} for each in (FROM_BACK, FROM_LEFT)]
    scan = read_dicom_nm(write(tmp_path, detectors=heads, **TWO_HEADS))
    assert degrees(scan) == [180, 225, 270, 315, 270, 315, 0, 45]
    assert not scan["notices"]


def test_the_first_head_may_leave_its_start_to_the_rotation(tmp_path):
    scan = read_dicom_nm(write(tmp_path, detectors=[{}, {"StartAngle": 90}], **TWO_HEADS))
    assert degrees(scan)[::4] == [180, 270]


def test_heads_with_a_rotation_each_never_share_a_place(tmp_path):
    scan = read_dicom_nm(write(tmp_path, rotations=[{}, {}], **TWO_HEADS))
    assert degrees(scan) == [180, 225, 270, 315, 0, 45, 90, 135]


def test_each_head_has_its_own_way_up(tmp_path):
    heads = [{"ImageOrientationPatient": each} for each in (FROM_BACK, [0, -1, 0, 0, 0, 1])]
    frames = np.concatenate([FRAMES[:4], FRAMES[4:, ::-1, ::-1]])
    scan = read_dicom_nm(write(tmp_path, frames, detectors=heads, **TWO_HEADS))
    np.testing.assert_array_equal(scan["counts"], FRAMES[:, ::-1])
    assert degrees(scan)[4] == 270


def test_one_head_takes_the_radius_of_each_rotation(tmp_path):
    rotations = [{"RadialPosition": radius} for radius in (150, 170)]
    path = write(tmp_path, FRAMES, rotations, [{"RadialPosition": 150}], RotationVector=[1, 2] * 4)
    assert read_dicom_nm(path)["radius"].tolist() == [150, 170] * 4


@pytest.mark.parametrize(
    ("options", "notice"),
    [
        ({"detectors": [{"StartAngle": 90}]}, "StartAngle is 0"),
        ({"detectors": [{"ImageOrientationPatient": FROM_LEFT}]}, "that of 90"),
        ({"detectors": [{"CenterOfRotationOffset": -2}]}, "CenterOfRotationOffset of 2 mm"),
        ({"detectors": [{"ZoomCenter": [30, 0]}]}, "ZoomCenter of 30 mm"),
        ({"detectors": [{"GantryDetectorTilt": 15}]}, "Tilt of 15 degrees"),
        ({"detectors": [{"CollimatorType": "NONE"}]}, "CollimatorType is NONE"),
        ({"detectors": [{"CollimatorType": "PINH", "FocalDistance": 200}] * 2}, "pinhole"),
        ({"rotations": [{"NumberOfFramesInRotation": 4}]}, "has 8 views"),
        ({"rotations": [{"ScanArc": 180}]}, "ScanArc is 180"),
        ({"rotations": [{"RadialPosition": [150] * 16}]}, "16 values for 8 views"),
        ({"rotations": [{"AngularStep": 90, "ActualFrameDuration": None}]}, "static"),
        ({"TypeOfDetectorMotion": "CONTINUOUS"}, "half a step"),
        ({"CorrectedImage": ["UNIF", "ATTN", "SCAT"]}, "attenuation and scatter"),
        ({"LossyImageCompression": "01"}, "lossy"),
        ({"AcquisitionTerminationCondition": "CNTS"}, "CNTS"),
        ({"PatientGantryRelationshipCodeSequence": [{"CodeValue": "F-10480"}]}, "feet first"),
    ],
)
def test_what_is_not_modelled_is_told(tmp_path, options, notice):
    (told,) = read_dicom_nm(write(tmp_path, **options))["notices"]
    assert notice in told


def test_an_ordinary_file_has_no_notice(tmp_path):
    detector = {"CollimatorType": "PARA", "FocalDistance": 0, "ImageOrientationPatient": FROM_BACK}
    detector |= {"ZoomFactor": [2, 2], "ZoomCenter": [0, 0], "CenterOfRotationOffset": 2}
    rotation = {"ScanArc": 360, "NumberOfFramesInRotation": 8}
    other = {"CorrectedImage": ["UNIF", "COR"], "TypeOfDetectorMotion": "STEP AND SHOOT"}
    scan = read_dicom_nm(write(tmp_path, FRAMES, [rotation], [detector], **other))
    assert (scan["notices"], scan["bin_size"]) == ((), 2)


def test_a_window_without_limits_or_frames_is_named(tmp_path):
    windows = [{}, {"EnergyWindowName": "Tc99m", "EnergyWindowRangeSequence": [{}]}]
    path = write(tmp_path, EnergyWindowVector=[2] * 8, EnergyWindowInformationSequence=windows)
    assert "2: Tc99m" in read_dicom_nm(path)["notices"][0]
    with pytest.raises(InputError, match="window 1 has no frames"):
        read_dicom_nm(path, 1)


def test_energy_windows(tmp_path):
    ranges = [
        {"EnergyWindowLowerLimit": low, "EnergyWindowUpperLimit": low + 20} for low in (108, 130)
    ]
    windows = [{"EnergyWindowRangeSequence": [each]} for each in ranges]
    path = write(
        tmp_path, EnergyWindowVector=[1] * 4 + [2] * 4, EnergyWindowInformationSequence=windows
    )
    scan = read_dicom_nm(path)
    np.testing.assert_array_equal(scan["counts"], FRAMES[4:, ::-1])
    assert degrees(scan) == [180, 225, 270, 315]
    assert "2: 130.0 to 150.0 keV" in scan["notices"][0]
    np.testing.assert_array_equal(read_dicom_nm(path, 1)["counts"], FRAMES[:4, ::-1])


@pytest.mark.parametrize(
    "scaling",
    [
        {"RescaleSlope": 0.5, "RescaleIntercept": 1},
        {
            "RealWorldValueMappingSequence": [
                {"RealWorldValueSlope": 0.5, "RealWorldValueIntercept": 1}
            ]
        },
        {"RealWorldValueMappingSequence": [value_map(0, 50, 9), value_map(0, 200, 0.5)]},
    ],
)
def test_values_are_rescaled(tmp_path, scaling):
    counts = read_dicom_nm(write(tmp_path, **scaling))["counts"]
    np.testing.assert_array_equal(counts, FRAMES[:, ::-1] / 2 + 1)


@pytest.mark.parametrize(("spacing", "expected"), [(3, FRAMES), (-3, FRAMES[::-1])])
def test_volume_follows_the_sign_of_its_slice_spacing(tmp_path, spacing, expected):
    place = {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "ImagePositionPatient": [0, 0, 0]}
    kind = ["DERIVED", "PRIMARY", "RECON TOMO", "EMISSION"]
    path = write(tmp_path, detectors=[place], ImageType=kind, SpacingBetweenSlices=spacing)
    volume = read_dicom_nm_image(path)
    np.testing.assert_array_equal(volume.data, expected)
    assert volume.voxel_size == (3, 4, 2)


def test_volume_without_a_spacing_says_so(tmp_path):
    volume = read_dicom_nm_image(write(tmp_path, SliceThickness=3, **VOLUME))
    assert "no SpacingBetweenSlices" in volume.notices[0]


@pytest.mark.parametrize("slices", [[1, 2, 3, 4] * 2, [1, 2, 3, 4, 6, 7, 8, 9]])
def test_slices_that_are_not_one_volume_are_refused(tmp_path, slices):
    with pytest.raises(InputError, match="repeats or skips"):
        read_dicom_nm_image(write(tmp_path, SliceVector=slices, SpacingBetweenSlices=3, **VOLUME))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"ImageType": ["ORIGINAL", "PRIMARY", "GATED TOMO"]},
            "GATED TOMO, which is not supported",
        ),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "TOMO", "TRANSMISSION"]}, "TRANSMISSION"),
        (
            {"RotationVector": [1, 2] * 4, "rotations": [{"TableTraverse": z} for z in (0, 380)]},
            "several bed positions",
        ),
        (
            {"RotationVector": [1, 2] * 4, "rotations": [{"TableHeight": y} for y in (90, 120)]},
            "TableHeight",
        ),
        ({"TimeSlotVector": [1, 2] * 4}, "TimeSlotVector"),
        ({"AngularViewVector": [1, 2, 3, 4] * 2}, "repeats a view"),
        ({"detectors": [{"FocalDistance": 400}]}, "focusing collimator"),
        ({"detectors": [{"ImageOrientationPatient": [0, 0, 1, 1, 0, 0]}]}, "sideways"),
        ({"RealWorldValueMappingSequence": [{"RealWorldValueLUTData": [0, 1]}]}, "look-up table"),
        (
            {"RealWorldValueMappingSequence": [value_map(0, 50, 1), value_map(51, 200, 2)]},
            "each range",
        ),
        ({"Modality": "PT"}, "Modality PT"),
        ({"detectors": [{"CollimatorType": "FANB"}]}, "fan-beam"),
        ({"NumberOfFrames": 2_000_000_000}, "truncated"),
        ({"NumberOfDetectors": 2}, "no DetectorVector"),
        ({"DetectorVector": [1, 2]}, "each of the 8 frames"),
        (
            {"DetectorVector": [1, 2] * 4, "rotations": [{"AngularStep": 3}]},
            "no StartAngle for each",
        ),
        ({"RotationVector": [1, 2] * 4}, "2 rotations"),
        ({"rotations": [{"RadialPosition": [1, 2]}]}, "2 values for 8 views"),
        ({"rotations": [{"RotationDirection": ""}]}, "no RotationDirection"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read_dicom_nm(write(tmp_path, **options))


def test_a_file_cut_short_is_named(tmp_path):
    path = write(tmp_path)
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(InputError, match="truncated"):
        read_dicom_nm(path)
