"""Each convex method against CVXPY, on an objective written out here with dense matrices."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch

from tests.scans import tiny_study
from tests.support import relative_error
from torchrecon import Study
from torchrecon.operators import DCT, Patches, Rotation
from torchrecon.regularizers import Hyperbolic, PatchDCT, TotalVariation
from torchrecon.regularizers.matching import match_blocks
from torchrecon.solvers import FPPG, PoissonTV, SplitBregman, create
from torchrecon.solvers.least_squares.base import LeastSquares

TO_THE_END = {"iterations": 4000, "tolerance": 1e-6}


def levelling_rotations(scales):
    """Return the rotation, in the plane of the two, that turns each row towards all ones."""
    unit = scales / scales.norm(dim=1, keepdim=True)
    level = torch.full_like(unit, unit.shape[1] ** -0.5)
    angle = (unit * level).sum(1).clamp_max(1).acos().view(-1, 1, 1)
    plane = level[:, :, None] * unit[:, None] - unit[:, :, None] * level[:, None]
    return torch.matrix_exp(plane / torch.sinc(angle / math.pi))


class Problem:
    """The unknown image as a CVXPY vector, and the terms of the objectives."""

    def __init__(self, study, solver):
        self.study, self.shape = study, tuple(study.truth.shape)
        self.x = cp.Variable(math.prod(self.shape), nonneg=True)
        self.basis = torch.eye(self.x.size, dtype=torch.float64).view(-1, *self.shape)
        penalty = solver.penalty(study)
        self.scale, self.scaled = penalty.scale, penalty.scale * self.basis
        self.strengths = [strength for strength, _ in (*penalty.smooth, *penalty.norms)]
        self.counts = study.counts.flatten().numpy()
        background = study.background.expand_as(study.counts).flatten().numpy()
        self.mean = self.of(study.model.project(self.basis)) + background

    def of(self, responses):
        """Return the linear function of x that has these responses to the unit images."""
        return responses.flatten(1).T.numpy() @ self.x

    def poisson(self):
        return cp.sum(self.mean) - self.counts @ cp.log(self.mean)

    def least_squares(self, weighted):
        weights = LeastSquares(self.study.model, weighted).weights.expand_as(self.study.counts)
        return weights.flatten().numpy() @ cp.square(self.mean - self.counts) / 2

    def differences(self, images):
        sizes = np.array(self.study.voxel_size) / self.study.pixel_size
        axes = zip(range(-len(sizes), 0), sizes, strict=True)
        steps = [images.diff(dim=k, append=images.narrow(k, -1, 1)) / size for k, size in axes]
        return cp.vstack([self.of(each) for each in steps])

    def tv(self):
        return cp.sum(cp.norm(self.differences(self.scaled), axis=0))

    def temporal_tv(self):
        return cp.norm1(
            self.of(torch.minimum(self.scale[1:], self.scale[:-1]) * self.basis.diff(dim=1))
        )

    def level(self):
        return self.study.model.signal_level().expand(self.shape).flatten().numpy()

    def quadratic(self):
        return cp.sum(cp.square(self.differences(self.scaled)) @ (1 / self.level())) / 2

    def hyperbolic(self, delta):
        differences = self.differences(self.scaled)
        return sum(
            cp.sum(cp.norm(cp.vstack([each, delta * self.level()]), axis=0)) for each in differences
        )

    def patches(self, patch, keep_mean, stride=None):
        """Return the patches of the scaled image, and the scale of each one's frames."""

        def cut(*copies):
            return torch.cat([Patches(each.shape[1:], patch, stride)(each) for each in copies], 1)

        copies = self.scaled, Rotation(self.shape[-2:])(self.scaled)
        patches, scales = cut(*copies), cut(*(self.scale.expand_as(each[:1]) for each in copies))
        return patches - keep_mean * patches.mean((-2, -1), keepdim=True), scales[0, :, :, 0, 0]

    def dct(self, patch, keep_mean=True, keep_constant=True):
        patches, scales = self.patches(patch, keep_mean)
        if keep_constant:
            patches = torch.einsum("pst,bptrc->bpsrc", levelling_rotations(scales), patches)
        return cp.norm1(self.of(DCT(patch)(patches)))

    def spectra(self, tensors, scales):
        """Return the matrix of each tensor and frequency, in real form with its values twice."""
        unit = (scales / scales.norm(dim=-1, keepdim=True))[..., None, None]
        constant = (unit * tensors).sum(2, keepdim=True)
        spectrum = torch.fft.fft(tensors - unit * constant, dim=2, norm="ortho")
        spectrum[:, :, :1] += 1j * constant
        spectrum = spectrum.flatten(1, 2)
        top, bottom = (spectrum.real, -spectrum.imag), (spectrum.imag, spectrum.real)
        blocks = torch.cat([torch.cat(top, -1), torch.cat(bottom, -1)], -2)
        return [cp.reshape(self.of(each), each.shape[1:], order="C") for each in blocks.unbind(1)]

    def assert_minimised_by(self, solver, objective):
        cp.Problem(cp.Minimize(objective)).solve(solver=cp.CLARABEL)
        expected = torch.from_numpy(self.x.value).view(self.shape)
        assert relative_error(solver(self.study).image, expected) < 1e-3
        # Otherwise the penalty would be too weak for the comparison to show anything.
        unpenalised = create("mlem", iterations=200)(self.study).image
        assert relative_error(unpenalised, expected) > 0.03


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dual_step": "scalar", "momentum": 0.0, "keep_mean": False, "start": "flat"},
        {"patch": (1, 4, 4)},
        {"keep_constant": False},
    ],
    ids=["defaults", "as printed", "2D", "as first released"],
)
def test_dct(options):
    options = {"patch": (2, 4, 4), "keep_mean": True, "keep_constant": True} | options
    solver = create("dct", **options, **TO_THE_END)
    problem = Problem(tiny_study(), solver)
    penalty = problem.dct(options["patch"], options["keep_mean"], options["keep_constant"])
    problem.assert_minimised_by(solver, problem.poisson() + problem.strengths[0] * penalty)


def test_tnn():
    solver = create("tnn", patch=(3, 2, 3), stride=(3, 2, 3), **TO_THE_END)
    problem = Problem(tiny_study(size=4), solver)
    matrices = problem.spectra(*problem.patches((3, 2, 3), True, stride=(3, 2, 3)))
    penalty = sum(map(cp.normNuc, matrices)) / 2
    problem.assert_minimised_by(solver, problem.poisson() + problem.strengths[0] * penalty)


def test_nonlocal():
    options = {"patch": 2, "neighbours": 3, "radius": 2, "stride": 2}
    solver, study = create("nonlocal", **options, **TO_THE_END), tiny_study(size=4)
    problem = Problem(study, solver)
    pixels = match_blocks(study.model.composite_image().sum(0)[None, None], **options).pixels
    groups = problem.scaled.flatten(2)[:, :, pixels].transpose(1, 2)
    threshold = 0.1 * study.model.signal_level().square().mean().sqrt().item()
    low_rank = 0
    centred = groups - groups.mean((-2, -1), keepdim=True)
    for matrix in problem.spectra(centred, problem.scale.flatten()):
        near = cp.Variable(matrix.shape)
        low_rank += (cp.normNuc(near) + cp.sum_squares(near - matrix) / (2 * threshold)) / 2
    first, second = problem.strengths
    problem.assert_minimised_by(
        solver, problem.poisson() + first * low_rank + second * problem.tv()
    )


@pytest.mark.parametrize("slices", [None, 2])
@pytest.mark.parametrize("name", ["poisson_tv", "ls_tv", "ist_tv", "tv_al"])
def test_tv_methods(name, slices):
    solver = create(name, **TO_THE_END)
    problem = Problem(tiny_study(frames=2, slices=slices), solver)
    data = problem.poisson() if name == "poisson_tv" else problem.least_squares(name == "tv_al")
    problem.assert_minimised_by(solver, data + problem.strengths[0] * problem.tv())


@pytest.mark.slow
def test_constrained_ls_tv_is_the_flattest_image_that_fits_the_data():
    truth = tiny_study(frames=1).truth + 1
    study = Study(
        counts=np.ones((3, 6)), angles=[0, math.pi / 4, math.pi / 2], bin_size=2, truth=truth
    )
    study = study.replace(counts=study.model.mean(truth))
    solver = create("ls_tv", constrained=True, **TO_THE_END)
    problem = Problem(study, solver)
    least = cp.Problem(cp.Minimize(problem.tv()), [problem.mean == problem.counts]).solve(
        cp.CLARABEL
    )
    image = solver(study).image
    assert relative_error(study.model.mean(image), study.counts) < 1e-4
    assert TotalVariation()(problem.scale * image).item() == pytest.approx(least, rel=1e-3)


@pytest.mark.slow
def test_poisson_tv_as_printed():
    solver = create("poisson_tv", momentum=0.0, start="flat", **TO_THE_END)
    problem = Problem(tiny_study(frames=2), solver)
    problem.assert_minimised_by(solver, problem.poisson() + problem.strengths[0] * problem.tv())


@pytest.mark.parametrize("name", ["poisson_tv", "st_tv", "nonlocal"])
def test_momentum_halves_the_iterations_at_least(name):
    study = tiny_study(size=10, counts=[3e4, 5e4, 8e4])

    def image(iterations, **options):
        return create(name, iterations=iterations, tolerance=0, **options)(study).image

    minimiser = image(300)
    assert relative_error(image(30), minimiser) < relative_error(image(60, momentum=0), minimiser)


@pytest.mark.parametrize("momentum", [0.0, 0.8])
def test_st_tv(momentum):
    solver = create("st_tv", momentum=momentum, **TO_THE_END)
    problem = Problem(tiny_study(), solver)
    space, time = problem.strengths
    problem.assert_minimised_by(
        solver, problem.poisson() + space * problem.tv() + time * problem.temporal_tv()
    )


def test_pwls():
    solver = create("pwls", **TO_THE_END)
    problem = Problem(tiny_study(), solver)
    problem.assert_minimised_by(
        solver, problem.least_squares(True) + problem.strengths[0] * problem.quadratic()
    )


def test_plh_io():
    solver = create("plh_io", subsets=3, **TO_THE_END)
    problem = Problem(tiny_study(), solver)
    problem.assert_minimised_by(
        solver, problem.poisson() + problem.strengths[0] * problem.hyperbolic(0.05)
    )


@pytest.mark.parametrize("make", [FPPG, SplitBregman, PoissonTV])
@pytest.mark.slow
def test_a_sum_of_regularizers_in_any_solver(make):
    smooth = make is not PoissonTV
    regularizer = 0.5 * PatchDCT((2, 4, 4)) + 0.3 * TotalVariation() + Hyperbolic(0.2 * smooth)
    solver = make(regularizer, **TO_THE_END)
    problem = Problem(tiny_study(frames=2), solver)
    terms = [problem.hyperbolic(0.05), problem.dct((2, 4, 4)), problem.tv()][not smooth :]
    penalty = sum(strength * term for strength, term in zip(problem.strengths, terms, strict=True))
    problem.assert_minimised_by(solver, problem.poisson() + penalty)
