import sys

import numpy as np
import pydicom
import pytest
import torch

import torchrecon as tr
from tests.io.point_source import (
    DETECTORS,
    GRID,
    MM_PER_PS,
    PITCH,
    RADIUS,
    RINGS,
    SOURCE,
    brightest_place,
    centre_of,
    coincidences,
    noticed,
    timed_place,
)
from tests.support import shared_data
from torchrecon.io.scans.time_of_flight import with_tof_sign
from torchrecon.physics.coincidences.pairs import Pairs

petsird = pytest.importorskip("petsird")
helpers = pytest.importorskip("petsird.helpers")

TOF_EDGES = np.linspace(-105, 105, 22, dtype="f4")
COUNT, BLOCKS = 2000, 4


def placed(turn=0.0, shift=(0, 0, 0)):
    cos, sin = np.cos(turn), np.sin(turn)
    matrix = np.column_stack([[[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]], shift])
    return petsird.RigidTransformation(matrix=matrix.astype("f4"))


def modules(detectors, depth):
    """A module is the line of crystals along the axis at one place in the ring."""
    corners = (np.array(list(np.ndindex(2, 2, 2))) - 0.5) * [depth, 4, PITCH]
    box = petsird.BoxShape(corners=[petsird.Coordinate(c=each.astype("f4")) for each in corners])
    elements = petsird.ReplicatedObject(
        object=petsird.SolidVolume(shape=box, material_id=0),
        transforms=[placed(shift=centre_of(np.array(r), np.array(0))) for r in range(RINGS)],
    )
    return petsird.ReplicatedObject(
        object=petsird.DetectorModule(detecting_elements=elements),
        transforms=[placed(2 * np.pi * each / DETECTORS) for each in detectors],
    )


def scanner_of(types=1, energies=(430, 650), depth=2, **changes):
    def for_pairs(value):
        return [[value] * (a + 1) for a in range(types)]

    halves = np.split(np.arange(DETECTORS), types)
    fields = {
        "scanner_geometry": petsird.ScannerGeometry(
            replicated_modules=[modules(each, depth) for each in halves]
        ),
        "tof_bin_edges": for_pairs(petsird.BinEdges(edges=TOF_EDGES)),
        "tof_resolution": for_pairs(20.0),
        "event_energy_bin_edges": [petsird.BinEdges(edges=np.array(energies, "f4"))] * types,
        "energy_resolution_at_511": [0.11] * types,
    }
    return petsird.ScannerInformation(**fields | changes)


def interval(start, stop):
    return petsird.TimeInterval(start=start, stop=stop)


def event_blocks(scanner, delayed=False):
    """Four blocks of 500 ms from 1 s on. Each photon's energy window is drawn at random."""
    types = len(scanner.event_energy_bin_edges)
    windows = scanner.event_energy_bin_edges[0].number_of_bins()
    ring, detector, _, tof = coincidences(COUNT)
    window = np.random.default_rng(0).integers(0, windows, ring.shape)
    overall = (detector * RINGS + ring) * windows + window
    distance = np.where(overall[:, 0] < overall[:, 1], -tof, tof) * MM_PER_PS / 2
    kinds, bins = np.divmod(np.sort(overall)[:, ::-1], DETECTORS * RINGS * windows // types)
    for block, some in enumerate(np.split(np.arange(COUNT), BLOCKS)):
        lists = [[[] for _ in range(a + 1)] for a in range(types)]
        for i in some:
            index = int(np.digitize(distance[i], TOF_EDGES)) - 1
            event = petsird.CoincidenceEvent(detection_bins=bins[i].tolist(), tof_idx=index)
            lists[kinds[i, 0]][kinds[i, 1]].append(event)
        yield petsird.TimeBlock.EventTimeBlock(
            petsird.EventTimeBlock(
                time_interval=interval(1000 + 500 * block, 1500 + 500 * block),
                prompt_events=lists,
                delayed_events=[[each[:10] for each in row] for row in lists] if delayed else [],
            )
        )


def write(folder, scanner, blocks=None, exam=None):
    with petsird.BinaryPETSIRDWriter(str(folder / "scan.petsird")) as writer:
        writer.write_header(petsird.Header(scanner=scanner, exam=exam))
        writer.write_time_blocks(event_blocks(scanner) if blocks is None else blocks)
    return folder / "scan.petsird"


def efficiencies(types, windows, tables=True):
    random, count, bins = np.random.default_rng(0), DETECTORS // types, RINGS * windows

    def groups(a, b):
        return [random.integers(-1, 3, m + 1 if a == b else count).tolist() for m in range(count)]

    def vector(*_):
        values = random.uniform(0.5, 1, (3, bins, bins)).tolist()
        return [petsird.ModulePairEfficiencies(values=v, sgid=i) for i, v in enumerate(values)]

    def for_pairs(make):
        return [[make(a, b) for b in range(a + 1)] for a in range(types * tables)]

    return petsird.DetectionEfficiencies(
        calibration_factor=0.25,
        detection_bin_efficiencies=random.uniform(0.5, 1, (types, count * bins)).tolist(),
        module_pair_sgidlut=for_pairs(groups),
        module_pair_efficiencies_vectors=for_pairs(vector),
    )


@pytest.mark.parametrize("options", [{}, {"types": 2, "energies": (430, 500, 650)}])
def test_a_point_source_fixes_the_axes_and_the_sign_of_time(tmp_path, options):
    study = tr.load(write(tmp_path, scanner_of(**options)), **GRID)

    assert len(study.events) == COUNT
    assert brightest_place(study) == pytest.approx(SOURCE, abs=1)
    assert timed_place(study) == pytest.approx(SOURCE, abs=1)
    # 20 mm and bins of 10 mm, at 0.15 mm a ps.
    assert study.tof_resolution == pytest.approx(np.hypot(20, 2.355 * 10 / 12**0.5) / 0.1499, 1e-3)
    assert study.coincidence_window == pytest.approx(210 / 0.1499, 1e-3)
    assert study.energy_range == (430, 650)
    assert torch.histc(study.event_time, 4, 1, 3).tolist() == [500] * 4
    assert (float(study.frame_start), float(study.frame_duration)) == (1, 2)
    assert not noticed(study, "backwards")


def test_each_pairs_efficiency_is_the_librarys_own_summed_over_the_windows(tmp_path):
    scanner = scanner_of(2, (430, 500, 650), detection_efficiencies=efficiencies(2, 2))
    tr.convert(write(tmp_path, scanner), tmp_path / "scan.h5", fov_radius=RADIUS)
    study = tr.load(tmp_path / "scan.h5")

    def own(pair):
        kinds, crystals = zip(*(divmod(r, 32 * RINGS) for r in sorted(pair)[::-1]), strict=True)
        bins = [(2 * crystals[0] + a, 2 * crystals[1] + b) for a, b in np.ndindex(2, 2)]
        return sum(helpers.get_detection_efficiency(scanner, kinds, *each) for each in bins)

    rows = torch.randint(DETECTORS * RINGS, (300, 2), generator=torch.Generator().manual_seed(0))
    rows = rows[rows[:, 0] // RINGS != rows[:, 1] // RINGS]
    detectors = study.geometry.detectors
    ours = study.factors * study.parts.response.efficiency(
        Pairs(detectors, detectors.numbered(rows))
    )
    assert ours.tolist() == pytest.approx([own(pair) for pair in rows.tolist()], rel=1e-5)
    assert (ours == 0).any()
    assert brightest_place(study.replace(**GRID)) == pytest.approx(SOURCE, abs=1.5)


def test_an_energy_range_chooses_windows_with_their_efficiencies(tmp_path):
    given = efficiencies(1, 2, tables=False)
    path = write(tmp_path, scanner_of(1, (300, 430, 650), detection_efficiencies=given))
    study = tr.load(path, energy_range=[425, 700])

    assert len(study.events) == np.random.default_rng(0).integers(0, 2, (COUNT, 2)).all(1).sum()
    assert study.energy_range == (430, 650)
    assert study.efficiency.tolist() == pytest.approx(given.detection_bin_efficiencies[0][1::2])
    assert noticed(study, "calibration_factor of 0.25 is not applied")
    with pytest.raises(tr.InputError, match="300, 430, 650 keV"):
        tr.load(path, energy_range=[450, 600])


def test_the_tracer_the_depth_and_the_delayed_events_are_read(tmp_path):
    tracer = petsird.DICOMRadiopharmaceuticalInformation(
        radionuclide_code_sequence=petsird.DICOMBasicCodeSequence(code_meaning="^11^Carbon"),
        radiopharmaceutical_start_date_time=petsird.DateTime.from_components(2024, 5, 6, 10, 0),
    )
    began = petsird.DateTime.from_components(2024, 5, 6, 10, 5)
    exam = petsird.ExamInformation(radiopharmaceuticals=[tracer], start_of_acquisition=began)
    exam.patient_orientation.patient_orientation_modifier_code_sequence.code_meaning = "prone"
    edges = [[petsird.BinEdges(edges=np.array([-300, 300], "f4"))]]
    scanner = scanner_of(depth=20, tof_bin_edges=edges, gantry_alignment=placed(shift=(0, 0, 9)))
    dead = petsird.TimeBlock.DeadTimeTimeBlock(petsird.DeadTimeTimeBlock())
    study = tr.load(write(tmp_path, scanner, [dead, *event_blocks(scanner, delayed=True)], exam))

    assert study.half_life == pytest.approx(20.36 * 60, rel=1e-3)
    assert study.patient_position == "RAS"
    assert study.event_tof is None
    assert torch.histc(study.delayed_time, 4, 1, 3).tolist() == [10] * 4
    depth = np.average(steps := np.linspace(0, 20, 2001), weights=np.exp(-0.087 * steps))
    assert study.crystals[:, :2].norm(dim=1).numpy() == pytest.approx(RADIUS - 10 + depth, abs=0.02)
    for words in ("scan_start=300", "lies prone", "gantry_alignment", "dead-time"):
        assert noticed(study, words)


def test_a_table_of_which_modules_meet_is_no_normalisation(tmp_path):
    given = efficiencies(1, 1)
    whole = tr.load(write(tmp_path, scanner_of(detection_efficiencies=given)))
    given.detection_bin_efficiencies, given.module_pair_efficiencies_vectors = [], []
    bare = tr.load(write(tmp_path, scanner_of(detection_efficiencies=given)))
    assert [each.applied["normalisation"] for each in (whole, bare)] == ["applied", "not applied"]


def test_the_exam_reaches_the_dicom_series(tmp_path):
    tracer = petsird.DICOMRadiopharmaceuticalInformation(
        radionuclide_code_sequence=petsird.DICOMBasicCodeSequence(code_meaning="^11^Carbon"),
        radiopharmaceutical_start_date_time=petsird.DateTime.from_components(2024, 5, 6, 10, 0),
        radionuclide_total_dose=370,
    )
    exam = petsird.ExamInformation(
        radiopharmaceuticals=[tracer],
        start_of_acquisition=petsird.DateTime.from_components(2024, 5, 6, 10, 5),
        patient=petsird.DICOMPatientInformation(patient_id="P3", patients_weight=61.5),
    )
    scan, grid = write(tmp_path, scanner_of(), exam=exam), {"pixel_size": 12.0, "slices": 2}
    tr.reconstruct(scan, "mlem", iterations=1, reading=grid, out=tmp_path, dicom=True)
    image = pydicom.dcmread(tmp_path / "image_dicom" / "00001.dcm")
    item = image.RadiopharmaceuticalInformationSequence[0]
    assert (image.PatientID, image.PatientWeight, item.RadionuclideTotalDose) == ("P3", 61.5, 37e7)
    assert (image.SeriesDate, image.SeriesTime) == ("20240506", "100500.000000")
    assert item.RadiopharmaceuticalStartDateTime == "20240506100000.000000"


def test_a_gantry_may_stand_elsewhere_but_nothing_may_move(tmp_path):
    scanner, shifted = scanner_of(), placed(shift=(0, 0, 5))
    blocks = list(event_blocks(scanner))
    gantry = petsird.GantryMovementTimeBlock(time_interval=interval(0, 1), transforms=[shifted])
    bed = petsird.BedMovementTimeBlock(time_interval=interval(2000, 2001), transform=shifted)

    path = write(tmp_path, scanner, [petsird.TimeBlock.GantryMovementTimeBlock(gantry), *blocks])
    assert timed_place(tr.load(path)) == pytest.approx(SOURCE + np.array([0, 0, 5]), abs=1)
    blocks.insert(2, petsird.TimeBlock.BedMovementTimeBlock(bed))
    with pytest.raises(tr.InputError, match="The bed moves at 2 s"):
        tr.load(write(tmp_path, scanner, blocks))


def test_a_row_that_the_librarys_generator_repeats_is_read_once(tmp_path):
    scanner = scanner_of(types=2)
    blocks = list(event_blocks(scanner))
    for block in blocks:
        block.value.prompt_events.append(block.value.prompt_events[1])

    assert len(tr.load(write(tmp_path, scanner, blocks)).events) == COUNT


def test_a_truncated_file_keeps_its_whole_blocks(tmp_path):
    path = write(tmp_path, scanner_of())
    path.write_bytes(path.read_bytes()[:-1000])
    study = tr.load(path)

    assert (len(study.events), float(study.frame_duration)) == (1500, 1.5)
    assert noticed(study, "truncated")


def test_what_cannot_be_read_is_refused(tmp_path, monkeypatch):
    scanner = scanner_of()
    blocks = list(event_blocks(scanner))
    event = blocks[1].value.prompt_events[0][0][0]
    event.tof_idx = 21
    with pytest.raises(tr.InputError, match="time bin 21"):
        tr.load(write(tmp_path, scanner, blocks))
    event.detection_bins[0] = DETECTORS * RINGS
    with pytest.raises(tr.InputError, match="detection bin 768, outside the scanner"):
        tr.load(write(tmp_path, scanner, blocks))
    path = write(tmp_path, scanner)
    path.write_bytes(path.read_bytes().replace(b"tofIdx", b"tofBin"))
    with pytest.raises(tr.InputError, match=r"schema of petsird 0\.12"):
        tr.load(path)
    monkeypatch.setitem(sys.modules, "petsird", None)
    with pytest.raises(tr.InputError, match=r"torchrecon\[petsird\]"):
        tr.load(path)


def test_the_simset_file_has_its_known_first_events():
    study = tr.load(shared_data("petsird/simset_body_300k.petsird"))

    assert len(study.events) == 300_000
    assert study.events[:2].tolist() == [[31363, 14985], [23462, 4807]]
    assert (study.event_tof[:2] * MM_PER_PS / 2).tolist() == pytest.approx([-130, -100])
    # The lung shifts the lines' mean against that of the times, which is no wrong sign.
    assert not noticed(study, "sign looks wrong")
    assert noticed(with_tof_sign(study, -1), "sign looks wrong")
