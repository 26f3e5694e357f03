"""Scans and tools for the tests of several processes."""

import socket
from contextlib import suppress

import psutil
import torch

from tests.catalog import SCANS
from torchrecon.physics import bin_events

CPU = torch.device("cpu")


def events():
    return SCANS["events"][0]()


def sinogram():
    """Its factors differ between the views, so a rank that took another's would show."""
    study = bin_events(events(), span=3, tof_bins=3, tof_bin_width=150.0)
    by_view = torch.linspace(400, 600, study.layout.views, dtype=torch.float64)
    return study.replace(factors=by_view[:, None], efficiency=torch.ones(48))


def difference(image, expected):
    """Return the largest, as a share of the brightest voxel."""
    image, expected = torch.as_tensor(image), torch.as_tensor(expected)
    assert image.shape == expected.shape
    return float((image - expected).abs().max() / expected.abs().max())


def workers():
    """Return the processes that `processes=N` has started from this one."""
    found = []
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            found += [child] * ("torchrecon.ranks.worker" in child.cmdline())
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]
