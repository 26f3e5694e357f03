"""What MATLAB and Octave save besides plain arrays."""

import gzip
import sys

import h5py
import numpy as np
import pandas
import pytest

import torchrecon as tr
from torchrecon import InputError
from torchrecon.io import read_curves
from torchrecon.io.arrays.containers import open_variables

COUNTS = np.arange(108.0).reshape(9, 12)


def octave(name, kind, *lines):
    return "\n".join([f"# name: {name}", f"# type: {kind}", *lines, "", "", ""])


def test_octave_text_is_read_with_its_axes(saved):
    rows = (" ".join(map(str, row)) for row in COUNTS)
    word = octave("<cell-element>", "sq_string", "# elements: 1", "# length: 1", "p")
    parts = [
        "# Created by Octave 7.3.0\n",
        octave("f", "function handle", "@<anonymous>", "@(x) x"),
        octave("counts", "matrix", "# rows: 9", "# columns: 12", *rows),
        octave("units", "string", "# elements: 1", "# length: 6", "kBq/mL"),
        octave("s", "scalar struct", "# ndims: 2", " 1 1", "# length: 1"),
        octave("bin_size", "scalar", "2.5"),
        octave("cube", "int16 matrix", "# ndims: 3", " 2 1 2", "1", "2", "3", "4"),
        octave("r", "double_range", "# base, limit, increment", "0 7 2"),
        octave("m", "sparse matrix", "# nnz: 1", "# rows: 1", "# columns: 2", "1 2 5"),
        octave("c", "cell", "# rows: 1", "# columns: 1", word),
    ]
    file = saved("a.mat", "".join(parts))
    study = tr.load(file)
    np.testing.assert_equal(study.counts.squeeze().numpy(), COUNTS)
    assert (study.units, study.bin_size) == ("kBq/mL", 2.5)
    with open_variables(file) as variables:
        assert variables["cube"].read("").tolist() == [[[1, 3]], [[2, 4]]]
        assert variables["r"].read("").tolist() == [[0, 2, 4, 6]]
        assert variables["m"].read("").toarray().tolist() == [[0, 5]]
        assert variables["c"].read("").item() == "p"
        with pytest.raises(InputError, match="f is an Octave function handle"):
            variables["f"].read("f")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"Octave-1-L\0\1\0\0\0a", "Octave's own binary format.*-v7"),
        (gzip.compress(b"# Created by Octave", mtime=0), "gzip.*-v7"),
        (b" 1.0e+00 NaN\n", "save -ascii.*-v7"),
        (b"# name: a\n# type: matrix\n# rows: 2\n# columns: 2\n 1 2\n", "cut short"),
    ],
)
def test_other_forms_of_save_are_named(tmp_path, content, message):
    (tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(InputError, match=message):
        tr.load(tmp_path / "a.mat")


def test_the_handle_of_a_string_never_becomes_the_unit(tmp_path):
    handle = np.uint32([[0xDD000000, 2, 1, 1, 1, 1]])
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        for name, value, kind in (("counts", COUNTS.T, "double"), ("units", handle, "string")):
            file[name] = value
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with pytest.raises(InputError, match=r"units is a MATLAB string.*as char"):
        tr.load(tmp_path / "a.mat")


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_strings_tables_and_cells_are_read(tmp_path, monkeypatch, version):
    matio = pytest.importorskip("matio")
    units = np.array([["kBq/mL"]], np.dtypes.StringDType())
    table = pandas.DataFrame({"start": [0, 30.0, 60], "stop": [30, 60.0, 90]})
    curves = {"T": table, "tacs": COUNTS[:3, :2], "names": np.array([["a", "bb"]], object)}
    scan = {"scan": {"counts": COUNTS, "bin_size": 2.0, "units": units}}
    for name, content in (("scan.mat", scan), ("curves.mat", curves | {"units": units})):
        matio.save_to_mat(str(tmp_path / name), content, version=version)
    assert tr.load(tmp_path / "scan.mat").units == "kBq/mL"
    found = read_curves(tmp_path / "curves.mat")
    assert (found.names, found.units, found.frames.end[-1]) == (("a", "bb"), "kBq/mL", 90)
    np.testing.assert_equal(found.values, COUNTS[:3, :2])
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(InputError, match=r"MATLAB string.*torchrecon\[matlab\]"):
        tr.load(tmp_path / "scan.mat")
