import subprocess
import sys

import numpy as np
import pytest
from omegaconf import OmegaConf

import torchrecon as tr
from tests.io.scans import save_npz, scan
from torchrecon.cli import main
from torchrecon.cli.usage import choices


def test_help_imports_neither_torch_nor_hydra():
    script = """
import sys
from torchrecon.cli import main
assert main(["--help"]) == main(["reconstruct", "method=osem", "--help"]) == 0
assert not {"torch", "numpy", "hydra"} & sys.modules.keys()
"""
    shown = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert all(word in shown.stdout for word in ("simulate", "subsets: 8", "angle_unit", "resume"))


def test_a_mistyped_command_gets_the_nearest(capsys):
    assert main(["reconstrct"]) == 1
    assert "Did you mean reconstruct" in capsys.readouterr().err


def test_the_settings_offer_every_field_and_reading_option(capsys):
    assert main(["reconstruct", "--cfg", "job"]) == 0
    config = OmegaConf.create(capsys.readouterr().out)
    fields = tr.Study(**scan()).fields().keys() - {"notices"}
    assert set(config.study) == fields | {"ct", "ct_kvp"}  # which become mu_map on reading
    assert {name: config[name] for name in tr.load.__kwdefaults__} == tr.load.__kwdefaults__


def test_every_method_has_its_configuration():
    assert set(choices("method")) == set(tr.solvers.METHODS)


def test_info_says_what_was_read_and_assumed(folder, capsys):
    save_npz("a=b, c.npz", angles=None, units="\x1b[2Jx")
    assert main(["info", "a=b, c.npz", "study.pixel_size=2.5"]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    assert "counts (3, 10, 14)" in shown
    assert "pixel_size 2.5 mm" in shown
    assert "No angles were given" in shown
    assert "\x1b" not in shown


def test_info_lists_the_variables_of_a_file_that_it_cannot_use(folder, capsys):
    np.savez("a.npz", counts=np.ones((4, 5)), spacing=2.0)
    assert main(["info", "a.npz"]) == 1
    assert "holds counts (4, 5), spacing ()" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "text", "kind"),
    [
        ("a.tsv", "frame_start\tframe_end\tFC\n0\t10\t1\n10\t30\t2\n", "region curves"),
        ("a.csv", "time,plasma_radioactivity\n0,0\n10,5\n20,3\n", "blood samples"),
        ("a.json", '{"FrameTimesStart": [0, 5], "FrameDuration": [5, 5]}', "frame times"),
        ("a.nii", None, "an image"),
    ],
)
def test_info_tells_the_kinds_of_file_apart(folder, capsys, name, text, kind):
    if text is None:
        tr.io.write_nifti(name, tr.io.Volume(np.ones((2, 3, 4)), (1, 1, 1)))
    else:
        (folder / name).write_text(text)
    assert main(["info", name]) == 0
    assert capsys.readouterr().out.startswith(f"{name}: {kind}")


def test_info_describes_a_scan_with_motion(folder, capsys):
    motion = tr.geometry.Motion([0, 100], [(0,) * 6, (1, 0, 0, 0, 0, 0)])
    tr.save(tr.simulate("brain", size=8, frames=2, slices=2).replace(motion=motion), "a.h5")
    assert main(["info", "a.h5"]) == 0
    assert f"motion {motion}" in " ".join(capsys.readouterr().out.split())
