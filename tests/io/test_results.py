import errno
import json

import numpy as np
import pytest
import torch

from tests.io.scans import GRID, scan
from tests.support import randn
from torchrecon import InputError, Result, Study, load
from torchrecon.io import load_result, read_image, save_result
from torchrecon.io.atomic import atomic_path, write_json
from torchrecon.solvers import Record, WeightSearch


def test_a_result_is_read_back_whole(tmp_path):
    result = Result(
        image=randn(3, *GRID),
        history=(Record(1, 0.5, 0.1, 9.0), Record(10, 2.5, 0.01, 7.0)),
        converged=True,
        labels=torch.as_tensor(scan()["labels"]),
        maps={"K1": randn(*GRID, seed=1)},
        curves={"factors": randn(2, 3)},
        weight_search=WeightSearch(1.5, (1.0, 2.0), (4.0, 5.0), 0.8),
        notices=("One.", "Two."),
    )
    save_result(result, Study(**scan()), tmp_path / "result.h5")
    loaded = load_result(tmp_path / "result.h5")
    for name in ("image", "labels", "maps", "curves"):
        torch.testing.assert_close(getattr(loaded, name), getattr(result, name), rtol=0, atol=0)
    for name in ("history", "converged", "weight_search", "notices"):
        assert getattr(loaded, name) == getattr(result, name)
    volume = read_image(tmp_path / "result.h5")
    assert np.array_equal(volume.data[:, 0], result.image)
    assert (volume.frame_start.tolist(), volume.units) == ([0, 1, 3], "kBq/mL")
    with pytest.raises(InputError, match="result, not a scan"):
        load(tmp_path / "result.h5")


def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("earlier")
    with pytest.raises(InputError, match="disk is full"), atomic_path(path) as partial:
        partial.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "earlier"


def test_json_is_strict(tmp_path):
    write_json(tmp_path / "a.json", {"a": [torch.tensor([1.0, torch.inf]), float("nan")]})
    assert json.loads((tmp_path / "a.json").read_text()) == {"a": [[1.0, None], None]}
