import numpy as np
import pytest
import torch

import torchrecon as tr
from torchrecon.io import Volume, write_nifti

SCAN = {"counts": np.ones((2, 3, 6, 8)), "bin_size": 2.0}
MRI = np.arange(3 * 8 * 8).reshape(3, 8, 8) - 50


@pytest.mark.parametrize("suffix", [".h5", ".npz"])
def test_anatomy_is_read_from_an_image_and_stored(tmp_path, suffix):
    np.savez(tmp_path / "scan.npz", **SCAN)
    write_nifti(tmp_path / "mri.nii", Volume(MRI, (2.0, 2.0, 2.0)))
    study = tr.load(tmp_path / "scan.npz", anatomy=tmp_path / "mri.nii")
    tr.save(study, tmp_path / f"saved{suffix}")
    stored = tr.load(tmp_path / f"saved{suffix}").anatomy
    assert stored.dtype == torch.float32
    np.testing.assert_array_equal(stored, MRI)


def test_anatomy_follows_the_dtype_and_must_be_on_the_grid():
    assert tr.Study(**SCAN, anatomy=MRI).to(torch.float64).anatomy.dtype == torch.float64
    with pytest.raises(tr.InputError, match="anatomy has shape"):
        tr.Study(**SCAN, anatomy=MRI[:, :5])
