"""A geometry and a model that no solver has heard of, and the direction of all imports."""

from dataclasses import dataclass
from graphlib import TopologicalSorter

import grimp
import pytest
import torch

from tests.scans import equipped
from tests.support import relative_error
from torchrecon import Study, simulate
from torchrecon.operators import ParallelBeam
from torchrecon.physics import PoissonModel, kinds
from torchrecon.physics.parts.sinogram import SinogramGeometry
from torchrecon.solvers import create
from torchrecon.solvers.methods import PET, REGISTRY

POISSON_METHODS = [
    name
    for name, method in REGISTRY.items()
    if PET in method.takes and not method.needs_bins and name != "fbp"
]


@dataclass(eq=False, repr=False, kw_only=True)
class Mirrored(SinogramGeometry):
    def projector(self, mu_map):
        bins = -self.bin_positions
        return ParallelBeam(
            self.image_shape, self.angles, pixel_size=self.pixel_size, bin_positions=bins
        )


class Narrow(PoissonModel):
    """Shows nothing of a model but the abstract methods."""

    requires_grad = False
    sensitivity = property(lambda self: self.__model.sensitivity)
    frame_trues = property(lambda self: self.__model.frame_trues)

    def __init__(self, model):
        super().__init__(model.voxel_size)
        self.__model = model

    def back_project_ratio(self, image):
        return self.__model.back_project_ratio(image)

    def deviance(self, image):
        return self.__model.deviance(image)

    def subsets(self, count):
        return tuple(map(Narrow, self.__model.subsets(count)))

    def filled_subsets(self):
        return self.__model.filled_subsets()

    def summed(self, membership):
        return Narrow(self.__model.summed(membership))

    def _noise_scale(self):
        return self.__model.noise_scale()


class NewScan(kinds.SinogramScan):
    parts = kinds.SinogramScan.parts | {"geometry": Mirrored}

    def model(self):
        return Narrow(super().model())


@pytest.mark.parametrize("method", POISSON_METHODS)
def test_a_poisson_method_needs_only_the_interface(method, monkeypatch):
    study = simulate("brain", size=16, frames=4).replace(resolution=0.0).to(torch.float64)
    study, solver = equipped(method, study), create(method, iterations=3)
    expected = solver(study).image
    monkeypatch.setattr(kinds, "KINDS", (NewScan,))
    per_bin = {name: getattr(study, name) for name in ("counts", "factors", "background")}
    new = Study(**study.fields() | {name: bins.flip(-1) for name, bins in per_bin.items()})
    assert isinstance(new.model, Narrow)
    assert relative_error(solver(new).image, expected) < 1e-6


def test_no_modules_import_each_other_even_for_their_types():
    graph = grimp.build_graph("torchrecon", cache_dir=None)
    modules = graph.modules - {"torchrecon"}  # which names its packages, and loads them on use
    imports = {name: graph.find_modules_directly_imported_by(name) & modules for name in modules}
    assert len(list(TopologicalSorter(imports).static_order())) == len(modules)
