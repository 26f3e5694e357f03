import sys

import numpy as np
import pytest

import torchrecon as tr
from tests.io.point_source import (
    DETECTORS,
    GRID,
    RINGS,
    SOURCE,
    brightest_place,
    centre_of,
    coincidences,
    noticed,
    timed_place,
)

uproot = pytest.importorskip("uproot")
COUNT = 4000


def tree(*, blur=200.0, ids=True, centred=False, source=True, delay=0.0, seed=0):
    """Sectors of 4 crystals round the ring, with 3 modules of 4 rings. Photon 1 is the earlier."""
    ring, detector, hits, tof = coincidences(COUNT, seed)
    random = np.random.default_rng(seed)
    tof = tof + random.normal(0, blur / 2.355, COUNT)
    start = 1000 + np.linspace(0, 10, COUNT)
    hits = centre_of(ring, detector) if centred else hits
    pairs = {f"globalPos{axis}": hits[..., i].astype("f4") for i, axis in enumerate("XYZ")}
    pairs["time"] = np.column_stack([start, start - tof * 1e-12])
    pairs["energy"] = random.normal(0.511, 0.511 * 0.15 / 2.355, (COUNT, 2)).astype("f4")
    pairs["eventID"] = np.arange(COUNT).repeat(2).reshape(-1, 2)
    if ids:
        pairs |= {"rsectorID": detector // 4, "moduleID": ring // 4, "layerID": 0 * ring}
        pairs["crystalID"] = ring % 4 * 4 + detector % 4
    if source:
        pairs |= {f"sourcePos{a}": np.full((COUNT, 2), SOURCE[i]) for i, a in enumerate("XYZ")}
    pairs = {name: np.where(tof[:, None] > 0, each[:, ::-1], each) for name, each in pairs.items()}
    pairs["time"] = pairs["time"] + [0, delay]
    return {f"{name}{n + 1}": each[:, n] for name, each in pairs.items() for n in range(2)}


def write(path, **trees):
    with uproot.recreate(path) as file:
        for name, branches in trees.items():
            file.mktree(name, {key: each.dtype for key, each in branches.items()}).extend(branches)
    return path


@pytest.mark.parametrize("options", [{}, {"centred": True}, {"centred": True, "ids": False}])
def test_the_rings_and_the_source_are_found_from_the_hits(tmp_path, options):
    study = tr.load(write(tmp_path / "run:1.root", Coincidences=tree(**options)), **GRID)

    found = study.geometry.detectors.scanner
    assert (found.rings, found.detectors) == (RINGS, DETECTORS)
    assert noticed(study, "never counted")
    assert brightest_place(study) == pytest.approx(SOURCE, abs=1)
    assert timed_place(study) == pytest.approx(SOURCE, abs=1)
    assert study.tof_resolution == pytest.approx(200, rel=0.06)
    assert study.energy_resolution == pytest.approx(0.15, rel=0.06)
    assert [float(study.frame_start), float(study.frame_duration)] == pytest.approx([1000, 10])


def test_hits_anywhere_in_a_crystal_need_ids_or_a_table(tmp_path):
    path = write(tmp_path / "out.root", Coincidences=tree(ids=False))
    with pytest.raises(tr.InputError, match=r"study\.crystals=FILE"):
        tr.load(path)
    table = centre_of(*np.indices((RINGS, DETECTORS)).reshape(2, -1))
    np.savetxt(tmp_path / "crystals.txt", table)
    study = tr.load(path, crystals=tmp_path / "crystals.txt")

    ring, detector, *_ = coincidences(COUNT)
    assert (np.sort(study.events) == np.sort(ring * DETECTORS + detector)).all()
    with pytest.raises(tr.InputError, match="from every crystal"):
        tr.load(path, scanner="mmr")


def test_unblurred_times_are_used_only_once_they_are_blurred(tmp_path):
    path = write(tmp_path / "out.root", Coincidences=tree(blur=0))
    plain, timed = tr.load(path), tr.load(path, tof_resolution=300)

    assert plain.event_tof is None
    assert noticed(plain, "did not blur them")
    added = timed.event_tof.numpy() + np.abs(coincidences(COUNT)[3])
    assert 2.355 * added.std() == pytest.approx(300, rel=0.04)


def test_times_of_unknown_blur_are_used_as_they_are_when_it_is_given(tmp_path):
    branches = tree(source=False)
    path = write(tmp_path / "out.root", Coincidences=branches)

    assert noticed(tr.load(path), "blur is unknown")
    stored = 1e12 * (branches["time1"] - branches["time2"])
    assert tr.load(path, tof_resolution=200).event_tof.numpy() == pytest.approx(stored, abs=1e-3)


def test_delayed_events_come_from_their_tree_or_their_file(tmp_path):
    delayed = {name: each[::4] for name, each in tree(delay=5e-7, seed=1).items()}
    together = write(tmp_path / "all.root", Coincidences=tree(), delay=delayed)
    split = write(tmp_path / "out.Coincidences.root", tree=tree())
    own = write(tmp_path / "out.delay.root", tree=delayed)
    alone = write(tmp_path / "alone.root", Coincidences=tree())

    for study in (tr.load(together), tr.load(split), tr.load(alone, delayed=own)):
        assert (len(study.events), len(study.delayed)) == (COUNT, COUNT // 4)
        assert study.delayed_time.numpy() == pytest.approx(delayed["time1"], abs=1e-6)
    with pytest.raises(tr.InputError, match="these are delayed coincidences"):
        tr.load(own)


def test_an_energy_range_selects_events_and_uncorrected_randoms_are_told(tmp_path):
    branches = tree()
    branches["eventID2"] = branches["eventID2"] + (np.arange(COUNT) % 5 == 0)
    path = write(tmp_path / "out.root", Coincidences=branches)
    energies = np.stack([branches["energy1"], branches["energy2"]])

    assert noticed(tr.load(path), "20% of the prompts are randoms")
    assert len(tr.load(path, energy_range=[480, 900]).events) == (energies >= 0.48).all(0).sum()


def test_what_cannot_be_read_is_refused(tmp_path, monkeypatch):
    turning = tree() | {"rotationAngle": np.arange(COUNT) // 1000 * 15.0}
    with pytest.raises(tr.InputError, match="rotationAngle changes"):
        tr.load(write(tmp_path / "turning.root", Coincidences=turning))
    with pytest.raises(tr.InputError, match="The file has: Singles"):
        tr.load(write(tmp_path / "singles.root", Singles={"globalPosX": np.ones(3)}))
    cut = write(tmp_path / "cut.root", Coincidences=tree())
    cut.write_bytes(cut.read_bytes()[:50_000])
    with pytest.raises(tr.InputError, match="damaged"):
        tr.load(cut)
    monkeypatch.setitem(sys.modules, "uproot", None)
    with pytest.raises(tr.InputError, match=r"torchrecon\[gate\]"):
        tr.load(cut)
