import pytest
import torch

import torchrecon as tr
from tests.catalog import SCANS, solver
from tests.devices.simulated import simulated
from torchrecon.errors import InputError
from torchrecon.metrics import compare_methods, estimate_uncertainty, region_curves
from torchrecon.physics import split_counts
from torchrecon.simulation import Thorax, add_noise, create_scanner
from torchrecon.solvers import MLEM, create

KINDS = ["sinogram", "stack", "parallel hole", "pinhole", "events", "3D sinogram"]


def scaled_total(study):
    """A flat image of the scan's counts over its factors. Its variance is that of the total."""
    counts = study.data.size if study.counts is None else study.counts.sum()
    shape = len(study.frame_start), *study.grid_shape
    return (counts / study.factors.mean()).expand(shape)


@pytest.mark.parametrize("kind", KINDS)
def test_the_deviation_of_a_total_is_its_root_for_every_kind_of_scan(kind):
    study = SCANS[kind][0]()
    labels = torch.ones(study.grid_shape)
    found = estimate_uncertainty(study, scaled_total, 100, labels=labels)
    root = (scaled_total(study) / study.factors.mean()).sqrt()
    torch.testing.assert_close(found.image, root, rtol=3 * found.precision, atol=0)
    torch.testing.assert_close(found.regions[1], found.image.flatten(1)[:, 0])


@pytest.mark.parametrize(("method", "counts"), [("mlem", 1e6), ("poisson_tv", 1e4)])
@pytest.mark.slow
def test_region_means_vary_over_true_repeats_as_predicted(method, counts):
    means = create_scanner("thorax", size=16, frames=4, counts=counts).expected(Thorax())
    reconstruct = create(method, iterations=12)
    repeats = torch.stack([reconstruct(add_noise(means, seed)).image for seed in range(1, 41)])
    found = estimate_uncertainty(add_noise(means, 0), reconstruct, 30)
    curves = region_curves(repeats, means.labels)
    ratios = torch.stack([found.regions[label] / curves[label].std(0) for label in curves])
    assert float(ratios.median()) == pytest.approx(1, abs=0.2)
    of_voxels = (found.image / repeats.std(0))[:, means.labels > 0]
    assert float(of_voxels.median()) == pytest.approx(1, abs=0.2)


def test_a_difference_and_its_error_are_those_of_the_formula():
    study = SCANS["sinogram"][0]()
    images = {"flat": study.model.flat_image(), "true": study.truth}
    found = compare_methods(study, {name: lambda _, x=x: x for name, x in images.items()})
    held_out = split_counts(study, 0.8)[1].model
    flat, true = (held_out.mean(image) for image in images.values())
    logs = (true / flat).log()
    assert found.methods == ("true", "flat") and found.excess[0] == found.errors[0] == 0
    expected = float((flat - true + held_out.counts * logs).sum())
    assert found.excess[1] == pytest.approx(expected, rel=0.02)
    error = float((held_out.counts * logs.square()).sum().sqrt())
    assert found.errors[1] == pytest.approx(error, rel=0.3)  # 32 halvings give it to 13%
    assert str(found).startswith("true predicts the held-out counts best") and not found.tied


def test_a_method_that_fits_the_noise_loses_though_it_fits_its_own_counts_better():
    study = tr.simulate("thorax", size=16, frames=2, counts=5e3)
    methods = {"long": MLEM(150), "short": MLEM(12)}
    long, short = (study.model.deviance(each(study).image) for each in methods.values())
    found = compare_methods(study, methods)
    assert long < short and (found.best, found.tied) == ("short", ())


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_scan_tells_an_image_from_its_double_and_not_from_itself(kind):
    mlem, seen = solver("mlem"), []

    def doubled(study):
        seen.append(study.truth)
        return 2 * mlem(study).image

    found = compare_methods(SCANS[kind][0](), {"doubled": doubled, "mlem": mlem, "again": mlem})
    assert (found.methods, found.tied, seen) == (("mlem", "again", "doubled"), ("again",), [None])
    assert "cannot tell it from again" in str(found)


@pytest.mark.parametrize("rules", ["cuda", "mps"])
def test_another_device_gives_the_figures_of_the_cpu(rules):
    def figures(study):
        found = estimate_uncertainty(study, MLEM(2), 3, labels=torch.ones(6, 6))
        excess = compare_methods(study, {"one": MLEM(1), "two": MLEM(2)}).excess
        return found.image.cpu(), found.regions[1].cpu(), torch.tensor(excess)

    study = SCANS["sinogram"][0]().to(torch.float32)
    with simulated(rules) as device:
        elsewhere = figures(study.to(device))
    torch.testing.assert_close(elsewhere, figures(study), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: estimate_uncertainty(s.replace(precorrected=True), MLEM()), "raw prompts"),
        (lambda s: estimate_uncertainty(s.replace(counts=s.counts + 0.5), MLEM()), "fractional"),
        (lambda s: estimate_uncertainty(s, MLEM(), 1), "at least 2"),
        (lambda s: estimate_uncertainty(s, MLEM(), labels=torch.ones(2, 2)), "the grid is"),
        (lambda s: estimate_uncertainty(s, "osem"), "a solver, a network or a function"),
        (lambda s: estimate_uncertainty(s, lambda each: each.counts), r"shape \(3, 6, 6\)"),
        (lambda s: estimate_uncertainty(s, lambda _: s.truth / 0), "NaN"),
        (lambda s: estimate_uncertainty("scan.h5", MLEM()), "takes a Study"),
        (lambda s: compare_methods(s, {"one": MLEM()}), "two or more"),
        (lambda s: compare_methods(s, [MLEM(), MLEM()]), "by name"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(SCANS["sinogram"][0]())
