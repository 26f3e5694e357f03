import math
from pathlib import Path

import pytest
import torch

import torchrecon as tr
from tests.scans import tiny_study
from torchrecon import InputError
from torchrecon.cli import main
from torchrecon.geometry import Motion
from torchrecon.io import load_result, read_motion
from torchrecon.io.stored.fingerprints import fingerprint

HALF = math.radians(15)
TABLES = {
    "ours": "time [s]\ttrans_x [mm]\ttrans_y [mm]\ttrans_z [mm]\trot_x [deg]\trot_y [deg]\t"
    "rot_z [deg]\n0\t0\t0\t0\t0\t0\t0\n90\t1\t-2\t3.5\t0\t30\t0\n",
    "radians": "Rx_rad,Ry_rad,Rz_rad,Tx_cm,Ty_cm,Tz_cm,t_ms\n0,0,0,0,0,0,0\n"
    f"0,{2 * HALF},0,0.1,-0.2,0.35,90000\n",
    "a row of units": "Tracker 1\nTime;x;y;z;rx;ry;rz\nmin;mm;mm;mm;\u00b0;\u00b0;\u00b0\n"
    "0;0;0;0;0;0;0\n1,5;1;-2;3,5;0;30;0\n",
    "quaternions": "time Q0 Qx Qy Qz Tx Ty Tz Error\n0 1 0 0 0 0 0 0 0.1\n"
    f"45 {'-3.697314E28 ' * 8}\n90 {math.cos(HALF)} 0 {math.sin(HALF)} 0 1 -2 3.5 0.1\n",
}


def table(folder, text):
    (folder / "poses.txt").write_text(text, "utf-8")
    return folder / "poses.txt"


@pytest.mark.parametrize("name", TABLES)
def test_tables_of_the_same_motion(tmp_path, name):
    motion, notices = read_motion(table(tmp_path, TABLES[name]))
    assert motion.time.tolist() == [0, 90]
    assert motion.poses.flatten().tolist() == pytest.approx([0] * 6 + [1, -2, 3.5, 0, 30, 0])
    assert len(notices) == (name == "quaternions")


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("ours", " [deg]", "", "degrees or in radians"),
        ("ours", "[mm]", "[px]", "unknown unit 'px'"),
        ("ours", "trans_y", "other", "no column trans_y"),
        ("ours", "90\t", "0\t", "must ascend"),
        ("quaternions", "0 1 0", "0 2 0", "line 2: the quaternion has a length of 2"),
    ],
)
def test_an_unclear_table_is_refused(tmp_path, name, old, new, message):
    with pytest.raises(InputError, match=message):
        read_motion(table(tmp_path, TABLES[name].replace(old, new)))


def test_a_stored_scan_keeps_its_motion():
    motion = tr.load(Path(__file__).parents[1] / "stored/v3/scan.h5").motion
    assert motion.time.tolist() == [0, 1]
    assert motion.poses.tolist() == [[0] * 6, [1.5, -2, 0, 0, 0, 10]]
    assert (motion.estimated.tolist(), motion.reference) == ([False, True], 1)


def test_a_table_goes_through_a_command_and_back_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tr.save(tiny_study(), "scan.npz")
    table(tmp_path, "t,x,y,z,rx deg,ry deg,rz deg\n0,41,7,0,0,0,0\n3,43,7,0,0,0,0\n")
    run = "reconstruct", "scan=scan.npz", "method=osem"
    assert main([*run, "study.motion=poses.txt", "corrections.motion_reference=last", "out=a"]) == 0
    assert main([*run, "study.motion=a/motion.tsv", "out=b"]) == 0
    first, second = (load_result(f"{name}/result.h5") for name in "ab")
    assert first.motion.poses[:, 0].tolist() == pytest.approx([-2, 0])
    assert torch.equal(first.image, second.image)
    assert main([*run, "corrections.motion_reference=2", "out=c"]) != 0


def test_a_run_resumes_only_with_its_own_motion(tmp_path):
    def digest(shift, *estimated, **reference):
        motion = Motion([0, 3], [[0] * 6, [shift, 0, 0, 0, 0, 0]], *estimated, **reference)
        study = tiny_study().replace(motion=motion)
        tr.save(study, tmp_path / "scan.npz")
        assert torch.equal(tr.load(tmp_path / "scan.npz").motion.poses, motion.poses)
        return fingerprint(study, {})

    first, rounded, last = (digest(x, [1, 1], reference=k) for x, k in ((2, 1), (2.001, 1), (2, 2)))
    assert first == rounded
    assert len({fingerprint(tiny_study(), {}), digest(1), digest(2), first, last}) == 5
