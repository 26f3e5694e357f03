import pickle
import re
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from tests.io.scans import assert_same_study, save_h5, save_mat73, save_npz, scan
from tests.support import shared_data
from torchrecon import InputError, Study, load, save
from torchrecon.io import read_frames

WRITERS = {
    "a.npz": lambda path, fields: np.savez_compressed(path, **fields),
    "a.h5": save_h5,
    "grouped.h5": lambda path, fields: save_h5(path, {f"run/{k}": v for k, v in fields.items()}),
    "capitals.h5": lambda path, fields: save_h5(path, {k.title(): v for k, v in fields.items()}),
    "hdf5 by another name.dat": save_h5,
    "old.mat": scipy.io.savemat,
    "struct.mat": lambda path, fields: scipy.io.savemat(path, {"scan": fields}),
    "new.mat": save_mat73,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_container_gives_the_same_study(tmp_path, name):
    WRITERS[name](tmp_path / name, scan())
    study = load(tmp_path / name)
    assert_same_study(study, Study(**scan()))
    assert study.counts.dtype == torch.float32
    assert study.notices == ()


@pytest.mark.parametrize("name", ["scan.h5", "scan.npz"])
@pytest.mark.parametrize("spect", [False, True])
def test_a_saved_study_loads_unchanged(tmp_path, name, spect):
    camera = {"modality": "spect", "radius": 90.0, "blur": (0.02, 1.0), "bin_size": 3.0}
    counts = np.arange(8 * 3 * 6.0).reshape(8, 3, 6)
    study = Study(counts=counts, **camera) if spect else Study(**scan(angles=None))
    save(study, tmp_path / name)
    loaded = load(tmp_path / name, dtype="float64")
    assert_same_study(loaded, study)
    assert loaded.notices == study.notices
    assert [file.name for file in tmp_path.iterdir()] == [name]


def test_a_later_format_is_refused(tmp_path):
    save(Study(**scan()), tmp_path / "scan.h5")
    with h5py.File(tmp_path / "scan.h5", "r+") as file:
        file.attrs["format_version"] = 4
    with pytest.raises(InputError, match=r"version 4.*Upgrade"):
        load(tmp_path / "scan.h5")


@pytest.mark.parametrize("dtype", ["u1", ">i2", "<u2", ">u4", "u8", "f2", ">f4", ">f8", "g"])
def test_any_number_type_and_byte_order(tmp_path, dtype):
    counts = scan()["counts"]
    np.save(tmp_path / "a.npy", np.asfortranarray(counts.astype(dtype)))
    (tmp_path / "a.bin").write_bytes(b"head" + counts.astype(dtype).tobytes())
    raw = {"raw_shape": counts.shape, "raw_dtype": dtype, "raw_offset": 4}
    assert np.array_equal(load(tmp_path / "a.npy", bin_size=2).counts, counts)
    assert np.array_equal(load(tmp_path / "a.bin", bin_size=2, **raw).counts, counts)


@pytest.mark.parametrize(
    ("stored", "options", "message"),
    [
        ("<u2", {}, "raw_shape"),
        ("<u2", {"raw_shape": (3, 10, 14)}, "both raw_shape and raw_dtype"),
        ("<u2", {"raw_shape": (10, 14), "raw_dtype": "u2"}, "840 bytes.*make 280"),
        ("<u2", {"raw_shape": (10**6, 10**6), "raw_dtype": "u2"}, "truncated"),
        ("<u2", {"raw_shape": (3, 10, 14), "raw_dtype": "short int"}, "not a number type"),
        (">u2", {"raw_shape": (3, 10, 14), "raw_dtype": "<u2"}, "bytes swapped"),
        (">f4", {"raw_shape": (3, 10, 14), "raw_dtype": "<f4"}, "bytes swapped"),
    ],
)
def test_raw_binary_that_is_described_wrongly(tmp_path, stored, options, message):
    scan()["counts"].astype(stored).tofile(tmp_path / "a.bin")
    with pytest.raises(InputError, match=message):
        load(tmp_path / "a.bin", bin_size=2, **options)


def test_options_name_the_variables(tmp_path):
    fields = scan()
    moved = {"sino": fields["counts"], "randoms": fields["background"]}
    path = save_npz(tmp_path / "a.npz", counts=None, background=None, **moved)
    with pytest.raises(InputError, match=r"sino \(3, 10, 14\).*variable=NAME"):
        load(path)
    with pytest.raises(InputError, match="Did you mean sino"):
        load(path, variable="sinno")
    assert "study.background=randoms" in load(path, variable="sino").notices[0]
    assert_same_study(load(path, variable="sino", background="randoms"), Study(**fields))


def test_later_fields_of_a_hand_made_file_are_read_as_its_notice_says(tmp_path):
    later = {"half_life": 1221.8, "patient_position": "FFS", "corrected_for": "attenuation"}
    path = save_npz(tmp_path / "a.npz", units=None, unit="nCi/cc", **later)
    unasked = load(path)
    assert (unasked.half_life, unasked.patient_position, unasked.units) == (None, None, None)
    study = load(path, **dict(re.findall(r"study\.(\w+)=(\w+)", unasked.notices[0])))
    assert_same_study(study, Study(**scan(units="nCi/cc", **later)))
    assert (study.half_life, study.patient_position, study.units) == (1221.8, "FFS", "nCi/cc")
    assert load(path, units="counts").units == "counts"


def test_fields_come_from_other_files(tmp_path):
    fields = scan()
    np.save(tmp_path / "counts.npy", fields["counts"])
    np.savetxt(tmp_path / "angles.txt", fields["angles"])
    scipy.io.savemat(tmp_path / "c.mat", {"norm": fields["factors"], "truth": fields["truth"]})
    (tmp_path / "frames.csv").write_text("frame_start,frame_end\n0,1\n1,3\n3,6\n")
    files = {
        "angles": tmp_path / "angles.txt",
        "factors": f"{tmp_path / 'c.mat'}:norm",
        "truth": tmp_path / "c.mat",
        "frame_start": tmp_path / "frames.csv",
    }
    study = load(tmp_path / "counts.npy", **scan(counts=None, frame_duration=None, **files))
    assert_same_study(study, Study(**fields))


def test_a_blood_table_gives_all_three_fields_in_the_unit_of_the_image(tmp_path):
    header = "time [min],plasma_radioactivity [Bq/mL],whole_blood_radioactivity [Bq/mL]"
    (tmp_path / "blood.csv").write_text(f"{header}\n0,0,0\n1,4000,3000\n2,2000,1000\n")
    study = load(save_npz(tmp_path / "a.npz"), plasma=tmp_path / "blood.csv")
    curves = torch.stack([study.blood_time, study.plasma, study.blood])
    np.testing.assert_allclose(curves, [[0, 60, 120], [0, 4, 2], [0, 3, 1]])


@pytest.mark.parametrize(
    ("name", "text", "seconds"),
    [
        ("f.txt", "1\n2\n3\n", [1, 2, 3]),
        ("f.txt", "frame_duration [min]\n1\n2\n3\n", [60, 120, 180]),
        ("f.txt", "Lengths\nmin\n1 2 3\n", [60, 120, 180]),
        ("f.tsv", "frame_start\tframe_end\n60\t600\n", [540]),
        ("F.FDEF", "2 60\n", [60, 60]),
    ],
)
def test_frame_lengths_from_a_list_or_a_table_of_one_row(tmp_path, name, text, seconds):
    (tmp_path / name).write_text(text)
    np.save(tmp_path / "a.npy", np.ones((len(seconds), 4, 5)))
    study = load(tmp_path / "a.npy", bin_size=2, frame_duration=tmp_path / name)
    assert study.frame_duration.tolist() == seconds


def test_a_list_of_plasma_values_is_converted_from_the_unit_in_its_heading(tmp_path):
    (tmp_path / "p.txt").write_text("plasma (Bq/mL)\n0\n4000\n2000\n")
    study = load(save_npz(tmp_path / "a.npz"), blood_time=[0, 3, 6], plasma=tmp_path / "p.txt")
    assert study.plasma.tolist() == [0, 4, 2]
    assert "from Bq/mL to kBq/mL" in study.notices[0]


def test_a_tilde_is_the_home_folder_for_writers_and_readers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    save(Study(**scan()), "~/scan.h5")
    assert load("~/scan.h5").image_shape == (9, 12)
    (tmp_path / "home/f.csv").write_text("start,end\n0,2\n")
    (tmp_path / "home/f.json").write_text('{"start": {"Units": "min"}}')
    assert read_frames("~/f.csv")[0].end.tolist() == [120]


def test_an_override_replaces_the_other_way_to_give_the_bins(tmp_path):
    path = save_npz(tmp_path / "a.npz", bin_size=None, bin_positions=np.arange(14.0) ** 1.1)
    assert load(path, bin_size=3).bin_positions.diff().unique().tolist() == [3]


@pytest.mark.parametrize("order", [(2, 1, 0), (1, 2, 0), (0, 2, 1), (2, 0, 1)])
def test_axes_in_any_order(tmp_path, order):
    fields = scan()
    stored = {name: fields[name].transpose(order) for name in ("counts", "background")}
    stored["factors"] = (
        fields["factors"].T if order.index(2) < order.index(1) else fields["factors"]
    )
    path = save_npz(tmp_path / "a.npz", **stored)
    axes = ",".join(("frames", "views", "bins")[axis] for axis in order)
    assert_same_study(load(path, axes=axes), Study(**fields))
    with pytest.raises(InputError, match=r"a\.npz"):
        load(path)


def test_axes_tell_slices_from_frames(tmp_path):
    np.save(tmp_path / "a.npy", scan()["counts"])
    assert load(tmp_path / "a.npy", bin_size=2, axes="slice angle bin").counts.shape[:2] == (1, 3)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ("tof,views,bins", "time-of-flight"),
        ("segments,views,bins", "fully 3D"),
        ("views,bins", "names 2 axes"),
        ("frames,bins,bins", "each axis once"),
        ("frames,veiws,bins", "Did you mean views"),
    ],
)
def test_axes_that_cannot_be_used(tmp_path, axes, message):
    with pytest.raises(InputError, match=message):
        load(save_npz(tmp_path / "a.npz"), axes=axes)


def test_wrong_units_are_named_and_their_options_cure_them(tmp_path):
    mu_map = 0.0096 * (scan()["labels"] > 0)
    path = save_npz(tmp_path / "a.npz", angles=np.rad2deg(scan()["angles"]), mu_map=10 * mu_map)
    with pytest.raises(InputError, match="angle_unit=degrees"):
        load(path)
    with pytest.raises(InputError, match="mu_unit=1/cm"):
        load(path, angle_unit="degrees")
    assert_same_study(
        load(path, angle_unit="degrees", mu_unit="1/cm"), Study(**scan(mu_map=mu_map))
    )
    with pytest.raises(InputError, match="looks like radians"):
        load(save_npz(tmp_path / "b.npz"), angle_unit="degrees")


@pytest.mark.parametrize(
    ("half_life", "told"),
    [(109.8, "F-18 in minutes"), (6, "Tc-99m in hours"), (122.2, None), (6586, None)],
)
def test_a_half_life_in_a_longer_unit_is_pointed_out(half_life, told):
    study = Study(counts=np.ones((4, 4)), bin_size=2.0, frame_duration=600, half_life=half_life)
    doubts = [told in notice for notice in study.notices if notice.startswith("half_life")]
    assert doubts == [True] * bool(told)
    assert not any(n.startswith("half_life") for n in study.replace(half_life=6586).notices)


def test_negative_values_need_asking_for(tmp_path):
    path = save_npz(tmp_path / "a.npz", counts=scan()["counts"] - 1.5)
    with pytest.raises(InputError, match=r"a\.npz: counts has negative"):
        load(path)
    assert "pre-corrected" in load(path, precorrected="auto").notices[0]
    assert not load(save_npz(tmp_path / "b.npz"), precorrected="auto").precorrected


class Touches:
    """Unpickling this creates a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_no_pickle_is_loaded(tmp_path):
    pickled = np.array(Touches(tmp_path / "ran"), dtype=object)
    np.save(tmp_path / "a.npy", pickled)
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(pickled))
    for path in (
        tmp_path / "a.npy",
        tmp_path / "a.pkl",
        save_npz(tmp_path / "a", counts=pickled).with_suffix(".npz"),
    ):
        with pytest.raises(InputError, match="never loaded"):
            load(path)
    assert "Not used: notes" in load(save_npz(tmp_path / "b.npz", notes=pickled)).notices[0]
    assert not (tmp_path / "ran").exists()


def test_a_header_that_claims_a_huge_array_is_refused_unread(tmp_path):
    header = {"descr": "<f4", "fortran_order": False, "shape": (10**4, 10**4, 10**4)}
    with (
        zipfile.ZipFile(tmp_path / "a.npz", "w") as archive,
        archive.open("counts.npy", "w") as out,
    ):
        np.lib.format.write_array_header_1_0(out, header)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("counts", header["shape"], "f4", chunks=(1, 100, 100))
        file.create_dataset("unwritten", (400, 400, 400), "f4")
    with pytest.raises(InputError, match="no value of it was ever written"):
        load(tmp_path / "a.h5", variable="unwritten")
    with pytest.raises(InputError, match="claims shape"):
        load(tmp_path / "a.npz")
    with pytest.raises(InputError, match=r"12,000 GB.*max_memory_gb=12000"):
        load(tmp_path / "a.h5")


@pytest.mark.parametrize("name", ["a.npz", "a.h5", "old.mat", "new.mat"])
@pytest.mark.parametrize("kept", [0, 0.01, 0.4, 0.9])
def test_a_truncated_file_is_named(tmp_path, name, kept):
    path = tmp_path / name
    WRITERS[name](path, scan())
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=rf"{name}: .*again"):
        load(path)


def test_mistyped_files_and_options_get_the_nearest(tmp_path):
    path = save_npz(tmp_path / "scan.npz")
    with pytest.raises(InputError, match=r"no such file.*Did you mean .*scan\.npz"):
        load(tmp_path / "scna.npz")
    with pytest.raises(InputError, match="Did you mean pixel_size"):
        load(path, pixelsize=2)


def test_an_interfile_scan_takes_the_grid_of_its_attenuation_map():
    folder = shared_data("spect-pinhole-gate")
    pinhole = {"pinhole_distance": 28.05, "pinhole_diameter": 1.0}
    study = load(folder / "input.hs", mu_map=folder / "attmap.hv", mu_unit="1/cm", **pinhole)
    assert (study.grid_shape, study.voxel_size) == ((120, 92, 92), (0.5, 0.5, 0.5))


def test_another_grid_leaves_out_the_stored_truth_and_labels(tmp_path):
    save_npz(tmp_path / "scan.npz")
    study = load(tmp_path / "scan.npz", image_shape=(6, 6), pixel_size=4)
    assert (study.grid_shape, study.truth, study.labels) == ((6, 6), None, None)
    assert "on another grid: truth" in " ".join(study.notices)
    assert load(tmp_path / "scan.npz", image_shape=(9, 12)).truth is not None
    with pytest.raises(InputError, match="truth has shape"):
        load(tmp_path / "scan.npz", image_shape=(6, 6), truth=scan()["truth"])
