"""Under CUDA's rules and under MPS's, everything gives the numbers that the CPU gives."""

from functools import cache

import pytest
import torch

import torchrecon as tr
from tests.catalog import OF_REGULARIZERS, OPERATORS, RUNS, SCANS, UNROLLED_RUNS, solver
from tests.devices.simulated import BACKENDS, simulated
from tests.learning.support import EVERYTHING, disturbed
from tests.support import randn, relative_error
from torchrecon import kinetics, metrics, segmentation
from torchrecon.learning import from_scan
from torchrecon.solvers import create

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("backend", BACKENDS)]

# CUDA has float64, in which any difference from the CPU shows. MPS has float32 alone.
DTYPES = {"cuda": torch.float64, "mps": torch.float32}
TOLERANCES = {"cuda": 1e-8, "mps": 1e-3}


@cache
def scan(kind, device, dtype):
    return SCANS[kind][0]().to(dtype).to(device)


def assert_same(backend, compute):
    """Hold the tensors of `compute(device, dtype)` to those on the CPU, and to their device."""
    expected = compute(torch.device("cpu"), DTYPES[backend])
    with simulated(backend) as device:
        found = compute(device, DTYPES[backend])
        assert all(each.device == device for each in found)
        found = [each.detach().cpu() for each in found]
    for ours, reference in zip(found, expected, strict=True):
        assert ours.dtype == reference.dtype
        same = torch.equal(ours, reference)
        assert same or relative_error(ours.double(), reference.double()) < TOLERANCES[backend]


def image_and_gradient(network, study):
    image = network(study)
    gradients = torch.autograd.grad((image - 1).square().sum(), list(network.parameters()))
    return image, torch.cat([each.flatten() for each in gradients])


@pytest.mark.parametrize("name", OPERATORS | OF_REGULARIZERS)
def test_operators(backend, name):
    def compute(device, dtype):
        like = torch.empty(0, device=device, dtype=dtype)
        operator = OPERATORS[name]() if name in OPERATORS else OF_REGULARIZERS[name](like)
        x = randn(2, *operator.input_shape).to(like).requires_grad_()
        y = operator(x)
        return y, operator.adjoint(y), *torch.autograd.grad(y.square().sum(), x)

    assert_same(backend, compute)


@pytest.mark.parametrize(("kind", "method"), RUNS)
def test_methods_and_their_summaries(backend, kind, method):
    def compute(device, dtype):
        study = scan(kind, device, dtype)
        result = solver(method)(study)
        summary = tr.report.summarize(study, result)
        figures = [summary[name] or 0.0 for name in ("objective", "fitted_counts")]
        return result.image, *result.maps.values(), *result.image.new_tensor(figures)

    assert_same(backend, compute)


@pytest.mark.parametrize(("kind", "method"), UNROLLED_RUNS)
def test_unrolled_gradients(backend, kind, method):
    def compute(device, dtype):
        network = disturbed(tr.unroll(solver(method), 2, learn=EVERYTHING).to(dtype))
        return image_and_gradient(network.to(device), scan(kind, device, dtype))

    assert_same(backend, compute)


@pytest.mark.parametrize("block", ["beside", "instead", "after", "fused"])
def test_learned_blocks(backend, block):
    def compute(device, dtype):
        network = disturbed(tr.unroll(create("poisson_tv"), 2, block=block, channels=2).to(dtype))
        return image_and_gradient(network.to(device), scan("sinogram", device, dtype))

    assert_same(backend, compute)


@pytest.mark.parametrize("kind", ["sinogram", "pinhole"])
def test_training_on_one_scan(backend, kind):
    def compute(device, dtype):
        example = from_scan(scan(kind, device, dtype)).validation[0]
        network = tr.unroll(create("mlem"), 2).to(device, dtype)
        loss = example.loss(network(example.study))
        return loss.to(device, dtype), *torch.autograd.grad(loss, list(network.parameters()))

    assert_same(backend, compute)


def test_the_search_for_a_weight(backend):
    def compute(device, dtype):
        result = create("poisson_tv", weight="auto", iterations=2)(scan("sinogram", device, dtype))
        return result.image, result.image.new_tensor(result.weight_search.scores)

    assert_same(backend, compute)


def test_a_study_made_of_tensors_on_the_device(backend):
    def compute(device, dtype):
        fields = scan("parallel hole", "cpu", dtype).fields() | {"labels": torch.ones(2, 6, 6)}
        moved = {k: v.to(dtype).to(device) for k, v in fields.items() if torch.is_tensor(v)}
        study = tr.Study(**fields | moved)
        return study.model.sensitivity, study.labels

    assert_same(backend, compute)


BLOOD = kinetics.InputFunction.feng(until=1800)
FRAMES = kinetics.Frames.consecutive([20, 40, 60, 120, 240, 300, 400, 600])


def series(device, dtype):
    influx = torch.full((3, 4), 0.1, dtype=dtype)
    influx[:, 2:] = 0.5
    influx = (influx * (1 + randn(3, 4).to(dtype) / 50)).to(device).requires_grad_()
    return influx, kinetics.two_tissue(BLOOD, FRAMES, influx, 0.3, 0.05, 0.02, vB=0.05)


def test_compartment_models_and_their_gradients(backend):
    def compute(device, dtype):
        influx, curves = series(device, dtype)
        both = curves + kinetics.one_tissue(BLOOD, FRAMES, influx, influx / 2)
        return both, *torch.autograd.grad(both.sum(), influx)

    assert_same(backend, compute)


@pytest.mark.parametrize("model", kinetics.MODELS)
def test_kinetic_fits(backend, model):
    curves = series("cpu", DTYPES[backend])[1].detach()

    def compute(device, dtype):
        weights = FRAMES.duration.to(dtype).to(device)
        fit = kinetics.fit(model, curves.to(device), BLOOD, FRAMES, weights=weights)
        return [each.nan_to_num() for each in fit.parameters.values()]

    assert_same(backend, compute)


def test_segmentation_and_metrics(backend):
    def compute(device, dtype):
        curves = series(device, dtype)[1].detach()
        labels = segmentation.kmeans(curves, 2)
        even = kinetics.Frames.consecutive([1.0] * len(curves))
        return (
            labels,
            segmentation.spectral(curves, 2),
            segmentation.dirichlet_process(curves),
            segmentation.grow_region(curves, (1, 3), 20.0),
            segmentation.gate_series(curves, even, 4.0, phases=2),
            metrics.match_labels(1 - labels, labels),
            *metrics.region_curves(curves, labels).values(),
        )

    assert_same(backend, compute)
