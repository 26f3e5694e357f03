"""A small asymmetric scan, and ways to save it as other programs do."""

from functools import cache

import h5py
import numpy as np
import scipy.sparse
import torch

from torchrecon.operators import ParallelBeam

FRAMES, VIEWS, BINS, GRID = 3, 10, 14, (9, 12)


@cache
def _scan():
    random = np.random.default_rng(0)
    truth = np.zeros((FRAMES, *GRID))
    truth[:, 2:7, 2:9] = 1
    truth[:, 3, 7] = [2, 5, 9]
    angles = np.arange(VIEWS) * np.pi / VIEWS
    factors = random.uniform(0.5, 1, (VIEWS, BINS))
    background = random.uniform(0.1, 0.2, (FRAMES, VIEWS, BINS))
    duration = np.array([1.0, 2.0, 3.0])
    lines = ParallelBeam(GRID, angles, BINS, 2.0, 2.0)(torch.from_numpy(truth)).numpy()
    return {
        "counts": random.poisson(factors * duration[:, None, None] * lines + background),
        "angles": angles,
        "bin_size": 2.0,
        "image_shape": np.array(GRID),
        "pixel_size": 2.0,
        "frame_start": np.array([0.0, 1.0, 3.0]),
        "frame_duration": duration,
        "factors": factors,
        "background": background,
        "truth": truth,
        "labels": (truth[0] > 0) + (truth[0] > 1).astype(int),
        "units": "kBq/mL",
    }


def scan(**changes):
    """Return the fields of the scan; a change to None removes one."""
    return {name: value for name, value in (_scan() | changes).items() if value is not None}


def save_npz(path, **changes):
    np.savez(path, **scan(**changes))
    return path


def save_h5(path, fields):
    with h5py.File(path, "w") as file:
        file.update(fields)


def save_mat73(path, fields):
    """Write as MATLAB's `save -v7.3` does: two axes at least, reversed, and text as UTF-16."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in fields.items():
            if scipy.sparse.issparse(value):
                columns, group = value.tocsc(), file.create_group(name)
                group.update(data=columns.data, ir=columns.indices.astype("u8"))
                group["jc"] = columns.indptr.astype("u8")
                group.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                continue
            is_text = isinstance(value, str)
            array = np.frombuffer(value.encode("utf-16-le"), "<u2") if is_text else value
            file[name] = np.atleast_2d(array).T
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def assert_same_study(study, expected):
    for name, value in expected.fields().items():
        if isinstance(value, torch.Tensor):
            found, value = getattr(study, name).squeeze(), value.squeeze()
            torch.testing.assert_close(found, value.to(found), msg=name, rtol=1e-6, atol=1e-6)
        elif name not in ("notices", "system"):
            assert getattr(study, name) == value, name
