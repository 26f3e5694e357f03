"""The adapter, against doubles of both torch-radon interfaces that share no code with ours."""

import math
import sys
from types import SimpleNamespace

import pytest
import torch
from torch.nn.functional import grid_sample

from tests.support import randn, relative_error
from torchrecon import InputError, Study
from torchrecon.operators import GaussianBlur, ParallelBeam, TorchRadon
from torchrecon.solvers import OSEM

ANGLES = torch.arange(24, dtype=torch.float64) * math.pi / 24


class Radon:
    """Version 1: square images of unit pixels, sampled along each ray."""

    def __init__(self, resolution, angles, det_count=-1, det_spacing=1.0, clip_to_circle=False):
        assert not clip_to_circle
        self.size, self.angles, self.bins, self.spacing = resolution, angles, det_count, det_spacing

    def forward(self, x):
        assert x.dtype == torch.float32 and x.is_contiguous()
        assert x.shape[-2:] == (self.size, self.size)
        t = ((torch.arange(self.bins) - (self.bins - 1) / 2) * self.spacing)[:, None]
        s = torch.arange(-self.size, self.size, 0.5)
        cos, sin = self.angles.cos()[:, None, None], self.angles.sin()[:, None, None]
        points = torch.stack([t * cos + s * sin, s * cos - t * sin], -1) * 2 / self.size
        samples = grid_sample(x[None], points.flatten(0, 1)[None], align_corners=False)
        return samples[0].sum(-1).view(len(x), -1, self.bins) / 2

    def backprojection(self, y):
        assert y.dtype == torch.float32 and y.is_contiguous()
        centres = torch.arange(self.size) - (self.size - 1) / 2
        cos, sin = self.angles.cos()[:, None, None], self.angles.sin()[:, None, None]
        t = (centres * cos - centres[:, None] * sin) * 2 / (self.bins * self.spacing)
        points = torch.stack([t, torch.zeros_like(t)], -1)
        return (
            grid_sample(y.transpose(0, 1)[:, :, None], points, align_corners=False).sum(0)
            / self.spacing
        )


class Version2:
    def __init__(self, det_count, angles, det_spacing=1.0, volume=None):
        self.make = lambda size: Radon(size, angles, det_count, det_spacing)
        self.radon = None

    def forward(self, x):
        self.radon = self.make(x.shape[-1])
        return self.radon.forward(x)

    def backward(self, y):
        return self.radon.backprojection(y)


class Mirrored(Radon):
    def forward(self, x):
        return super().forward(x.flip(-2))


class UnscaledBack(Radon):
    def backprojection(self, y):
        return super().backprojection(y) * self.spacing


@pytest.fixture
def install(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.Tensor, "cuda", lambda tensor: tensor)
    return lambda **names: monkeypatch.setitem(sys.modules, "torch_radon", SimpleNamespace(**names))


@pytest.mark.parametrize("library", [{"Radon": Radon}, {"ParallelBeam": Version2}])
@pytest.mark.parametrize("shape", [(32, 32), (24, 32)])
def test_both_versions_stand_in_for_the_built_in_projector(install, library, shape):
    install(**library)
    built_in = ParallelBeam(shape, ANGLES, 61, 2.0, 1.5, fwhm=3.0)
    backend = TorchRadon.like(built_in)
    x = GaussianBlur(shape, 6.0)(randn(2, 3, *shape))
    y = built_in(x)
    assert (
        relative_error(
            backend.subset([3, 8]).adjoint(y[..., [3, 8], :]),
            built_in.subset([3, 8]).adjoint(y[..., [3, 8], :]),
        )
        < 0.03
    )
    assert backend(x).dtype == torch.float64
    assert relative_error(backend(x), y) < 0.03

    study = Study(
        counts=built_in(x.exp()),
        angles=ANGLES,
        bin_size=1.5,
        image_shape=shape,
        pixel_size=2.0,
        resolution=3.0,
    )
    solver = OSEM(2, 4)
    assert relative_error(solver(study.replace(system=backend)).image, solver(study).image) < 0.03


@pytest.mark.parametrize(
    ("double", "direction"), [(Mirrored, "s projection"), (UnscaledBack, "back-projection")]
)
def test_a_mismatch_is_refused(install, double, direction):
    install(Radon=double)
    with pytest.raises(InputError, match=f"{direction} of a test image differs"):
        TorchRadon((32, 32), ANGLES, 61, 2.0, 1.5)


def test_geometry_that_it_cannot_do_is_refused(install):
    install(Radon=Radon)
    with pytest.raises(InputError, match="even, centred"):
        TorchRadon((8, 8), ANGLES, bin_positions=[-1.0, 0.0, 2.0])
    with pytest.raises(InputError, match="4096"):
        TorchRadon((8, 8), torch.zeros(5000), 9)


def test_what_is_missing_is_said_at_once(install, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_radon", None)
    with pytest.raises(InputError, match="cannot be imported"):
        TorchRadon((8, 8), ANGLES, 9)
    install(Radon=Radon)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(InputError, match="no CUDA device"):
        TorchRadon.require()


class MirroredBack(Radon):
    def backprojection(self, y):
        return super().backprojection(y).flip(-1)


@pytest.mark.parametrize("bin_size", [2.5, 3.0, 4.0, 6.0])
def test_bins_wider_than_the_pixels_pass_only_if_they_are_right(install, bin_size):
    geometry = (32, 32), ANGLES, round(92 / bin_size), 2.0, bin_size
    install(Radon=Radon)
    x = GaussianBlur((32, 32), 8.0)(randn(32, 32))
    assert relative_error(TorchRadon(*geometry)(x), ParallelBeam(*geometry)(x)) < 0.03
    for double in (UnscaledBack, MirroredBack):
        install(Radon=double)
        with pytest.raises(InputError, match="back-projection of a test image differs"):
            TorchRadon(*geometry)
