import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch

import torchrecon as tr
from tests.learning.support import EVERYTHING, disturbed, pet
from torchrecon.errors import InputError
from torchrecon.learning import load_network, save_network
from torchrecon.regularizers import PatchDCT, TotalVariation
from torchrecon.solvers import FPPG, METHODS, OSEM, create


@pytest.fixture
def file(tmp_path):
    save_network(tr.unroll(create("dct"), 2), tmp_path / "model.ckpt")
    return tmp_path / "model.ckpt"


@pytest.mark.parametrize(
    "solver",
    [
        FPPG(PatchDCT(patch=(2, 4, 4), rotated=False), weight=0.3, start="flat"),
        OSEM(subsets=3, fwhm=15.0),
        create("st_tv", spatial=0.3, temporal=2.0),
        create("de", size=5),
    ],
)
def test_a_saved_network_gives_the_same_image(solver, tmp_path):
    network = disturbed(tr.unroll(solver, 3, block="beside", channels=4, learn=EVERYTHING))
    save_network(network, tmp_path / "model.ckpt", {"note": np.float32(2), "place": tmp_path})
    assert torch.equal(load_network(tmp_path / "model.ckpt")(pet()), network(pet()))
    content = torch.load(tmp_path / "model.ckpt", weights_only=True)
    assert content["version"] == 1 and content["config"] == {"note": 2, "place": str(tmp_path)}


@pytest.mark.parametrize("name", METHODS)
def test_every_method_is_saved_by_its_name(name, tmp_path):
    save_network(tr.unroll(create(name), 2), tmp_path / "model.ckpt")
    assert load_network(tmp_path / "model.ckpt").method["name"] == name


def test_a_solver_without_a_name_must_be_given_again(tmp_path):
    network = disturbed(tr.unroll(FPPG(PatchDCT() + 0.5 * TotalVariation()), 3))
    path = tmp_path / "model.ckpt"
    save_network(network, path)
    with pytest.raises(InputError, match=r"load_network\(path, solver\)"):
        load_network(path)
    with pytest.raises(InputError, match=r"parts\.1\.weight = 0\.5, but this solver has 1"):
        load_network(path, FPPG(PatchDCT() + TotalVariation()))
    loaded = load_network(path, FPPG(PatchDCT() + 0.5 * TotalVariation()))
    assert torch.equal(loaded(pet()), network(pet()))


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_code_in_a_file_is_never_run(file, tmp_path):
    content = torch.load(file) | {"config": Touch(tmp_path / "ran")}
    for write in (
        lambda: torch.save(content, file),
        lambda: file.write_bytes(pickle.dumps(content)),
    ):
        write()
        with pytest.raises(InputError, match="not a torchrecon network"):
            load_network(file)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "version is 3"),
        ({"format": "other"}, "not a torchrecon network"),
        ({"method": {"name": "collections.OrderedDict"}}, "Unknown method"),
        ({"method": {"name": "dct", "_target_": "collections.OrderedDict"}}, "no option"),
        ({"network": {"iterations": 5}}, "do not fit together"),
        ({"network": None}, "do not fit together"),
        ({"weights": {}}, "do not fit together"),
    ],
)
def test_a_changed_file_is_refused_by_name(file, change, message):
    torch.save(torch.load(file) | change, file)
    with pytest.raises(InputError, match=f"model.ckpt: .*{message}"):
        load_network(file)


def test_a_cut_file_a_folder_and_nan_weights_are_refused(file):
    content = torch.load(file)
    content["weights"]["numbers.logs.weight"][0] = torch.nan
    torch.save(content, file)
    with pytest.raises(InputError, match="NaN"):
        load_network(file)
    file.write_bytes(file.read_bytes()[:500])
    with pytest.raises(InputError, match="damaged"):
        load_network(file)
    with pytest.raises(InputError, match="is a folder"):
        load_network(file.parent)


@pytest.mark.slow
def test_loading_does_not_import_lightning(file):
    code = (
        "import sys, torchrecon as tr; tr.learning.load_network(sys.argv[1]); print(*sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", code, file], capture_output=True, text=True)
    assert "torchrecon.learning" in run.stdout.split() and "lightning" not in run.stdout.split()
