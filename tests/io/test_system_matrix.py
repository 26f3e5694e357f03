import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from tests.io.scans import BINS, GRID, VIEWS, save_mat73, save_npz, scan
from tests.support import randn, relative_error
from torchrecon import InputError, Study, load, save
from torchrecon.solvers import OSEM


@pytest.fixture(scope="module")
def entries():
    """The built-in projector as `(views, bins, rows, cols)`."""
    pixels = torch.eye(GRID[0] * GRID[1], dtype=torch.float64).view(*GRID, *GRID)
    return Study(**scan()).projector(pixels).permute(2, 3, 0, 1).numpy()


def sparse(entries):
    return scipy.sparse.csr_array(entries.reshape(VIEWS * BINS, -1))


def assert_is_the_projector(study):
    image = randn(*GRID)
    assert study.system is not None
    assert relative_error(study.projector(image), Study(**scan()).projector(image)) < 1e-12


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_a_matrix_saved_by_scipy(tmp_path, entries, layout):
    scipy.sparse.save_npz(tmp_path / "A.npz", sparse(entries).asformat(layout))
    assert_is_the_projector(load(save_npz(tmp_path / "a.npz"), system=tmp_path / "A.npz"))


@pytest.mark.parametrize("write", [scipy.io.savemat, save_mat73])
def test_a_matrix_built_on_matlabs_column_order(tmp_path, entries, write):
    write(tmp_path / "A.mat", {"G": sparse(entries.transpose(1, 0, 3, 2)), "note": 1.0})
    path = save_npz(tmp_path / "a.npz")
    assert "system_order=F" in load(path, system=tmp_path / "A.mat").notices[0]
    assert_is_the_projector(load(path, system=tmp_path / "A.mat", system_order="F"))


def test_the_rows_follow_the_stored_axes(tmp_path, entries):
    path = save_npz(tmp_path / "a.npz", counts=scan()["counts"].T, factors=None, background=None)
    matrix = sparse(entries.transpose(1, 0, 2, 3))
    assert_is_the_projector(load(path, system=matrix, axes="bins,views,frames"))


@pytest.mark.parametrize("name", ["b.h5", "b.npz"])
def test_the_matrix_is_saved_with_its_scan_and_gives_the_same_image(tmp_path, entries, name):
    save(load(save_npz(tmp_path / "a.npz"), system=sparse(entries)), tmp_path / name)
    study = load(tmp_path / name)
    assert_is_the_projector(study)
    assert_is_the_projector(load(tmp_path / name, system_order="F"))  # it is stored row by row
    assert relative_error(OSEM(2, 2)(study).image, OSEM(2, 2)(Study(**scan())).image) < 1e-5


def test_a_transposed_or_damaged_matrix_is_named(tmp_path, entries):
    path, matrix = save_npz(tmp_path / "a.npz"), sparse(entries)
    with pytest.raises(InputError, match="transposed"):
        load(path, system=matrix.T)
    matrix.indices[5] = np.iinfo(np.int32).max
    with pytest.raises(InputError, match="damaged"):
        load(path, system=matrix)
