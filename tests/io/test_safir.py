import numpy as np
import pytest
import torch

import torchrecon as tr
from tests.io.point_source import (
    DETECTORS,
    GRID,
    RADIUS,
    RINGS,
    SOURCE,
    brightest_place,
    centre_of,
    coincidences,
    noticed,
)
from tests.support import shared_data
from torchrecon.cli import main

LAYER = 6.0


def write_map(path, layers=1, rings=RINGS):
    """The rows are in no order, so that an address cannot pass for a row."""
    numbers = np.random.default_rng(0).permutation(list(np.ndindex(rings, DETECTORS, layers)))
    places = centre_of(*numbers.T[:2], RADIUS + LAYER * numbers[:, 2])
    rows = np.hstack([numbers[:, : 2 + (layers > 1)], places])
    np.savetxt(path, rows, "%.6g", "\t", header="ring detector x y z")
    return path


def write_scan(path, ring, detector, layer=None, delayed=False, tags=True):
    """A time tag of 0, 100, 200 ... ms comes before each 400 events."""
    layer = np.zeros_like(ring) if layer is None else layer
    fields = (*ring.T, *detector.T, *layer.T, np.broadcast_to(delayed, len(ring)))
    shifts = 0, 8, 16, 32, 48, 52, 62
    words = sum(each.astype("u8") << np.uint64(n) for each, n in zip(fields, shifts, strict=True))
    if tags:
        places = np.arange(0, len(words), 400)
        words = np.insert(words, places, (places // 4).astype("u8") | np.uint64(1 << 63))
    path.write_bytes(b"SAFIR CListModeData\0".ljust(32, b"?") + words.astype("<u8").tobytes())
    return path


@pytest.fixture
def scan(tmp_path):
    write_map(tmp_path / "map.txt")
    return write_scan(tmp_path / "point.clm.safir", *coincidences()[:2])


def test_a_point_source_is_found_with_the_map_beside_the_file(scan):
    (scan.parent / "notes.txt").write_text("A point source.")
    write_map(scan.parent / "longer.txt", rings=2 * RINGS)
    study = tr.load(scan, **GRID)

    assert noticed(study, "the map map.txt fits")
    assert brightest_place(study) == pytest.approx(SOURCE, abs=1)


def test_layers_times_and_delayed_events_are_decoded(tmp_path):
    ring, detector, *_ = coincidences()
    layer, delayed = np.random.default_rng(1).integers(0, 2, ring.shape), np.arange(4000) % 5 == 0
    path = write_scan(tmp_path / "scan.bin", ring, detector, layer, delayed)
    study = tr.load(path, crystals=write_map(tmp_path / "map.dat", layers=2), **GRID)

    places, times = centre_of(ring, detector, RADIUS + LAYER * layer), np.arange(4000) // 400 / 10
    assert study.crystals[study.events].numpy() == pytest.approx(places[~delayed], abs=1e-3)
    assert study.crystals[study.delayed].numpy() == pytest.approx(places[delayed], abs=1e-3)
    assert study.event_time.numpy() == pytest.approx(times[~delayed])
    assert study.delayed_time.numpy() == pytest.approx(times[delayed])
    assert study.frame_duration.tolist() == pytest.approx([1.0])


def test_a_cut_or_padded_file_keeps_its_whole_events(scan):
    scan.write_bytes(scan.read_bytes()[:-8] + bytes(803))
    study = tr.load(scan)

    assert len(study.events) == 3999
    assert noticed(study, "truncated")


def test_a_file_without_time_tags_is_one_frame(scan):
    study = tr.load(write_scan(scan, *coincidences()[:2], tags=False))
    assert study.event_time is None
    assert noticed(study, "no running clock")


def test_a_missing_wrong_or_doubtful_map_is_refused(scan):
    short, twice = write_map(scan.parent / "short.dat", rings=4), scan.parent / "twice.dat"
    twice.write_text(short.read_text() * 2)
    with pytest.raises(tr.InputError, match="first ring 4, detector"):
        tr.load(scan, crystals=short)
    with pytest.raises(tr.InputError, match="more than once"):
        tr.load(scan, crystals=twice)
    copy = write_map(scan.parent / "copy.txt")
    with pytest.raises(tr.InputError, match=r"several beside it fit: copy\.txt, map\.txt"):
        tr.load(scan)
    copy.unlink()
    (scan.parent / "map.txt").unlink()
    with pytest.raises(tr.InputError, match=r"study\.crystals=FILE"):
        tr.load(scan)


def test_convert_stores_a_scan_that_needs_no_map_or_options(scan, capsys):
    out, arguments = scan.parent / "stored" / "point.h5", ["convert", str(scan), "study.slices=9"]
    assert main([*arguments, f"out={out}"]) == 0
    assert "front faces" in capsys.readouterr().err
    assert main([*arguments, f"out={out}"]) == 1
    assert "overwrite=true" in capsys.readouterr().err
    assert main([*arguments, f"out={out.parent}"]) == 0

    raw = tr.load(scan, slices=9)
    for stored in map(tr.load, (out, out.with_name("scan.h5"))):
        assert stored.grid_shape == raw.grid_shape
        assert set(stored.notices) == set(raw.notices)
        for name in ("events", "event_time", "crystals"):
            assert torch.equal(getattr(stored, name), getattr(raw, name))
    with pytest.raises(tr.InputError, match="the scan itself"):
        tr.convert(out, out, overwrite=True)


@pytest.mark.parametrize(
    ("name", "prompts", "place"),
    [("point_5", 35844, (4.6, 0, 0)), ("coincidencesLM", 1408, (0, 0, 0))],
)
@pytest.mark.slow
def test_stirs_point_sources_lie_in_their_places(name, prompts, place):
    study = tr.load(shared_data(f"safir/{name}.clm.safir"), max_ring_difference=15)
    assert len(study.events) == prompts
    assert brightest_place(study) == pytest.approx(place, abs=0.5)
