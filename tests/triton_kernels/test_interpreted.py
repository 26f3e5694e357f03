"""Every Triton kernel gives the right numbers in Triton's interpreter (TRITON_INTERPRET=1)."""

import pytest
import torch
from torch.utils._python_dispatch import _disable_current_modes
from triton.runtime.interpreter import InterpretedFunction

from tests.catalog import OPERATORS
from tests.devices.simulated import DEVICE, simulated
from tests.support import randn, relative_error
from torchrecon.kernels import patches
from torchrecon.kernels.gpu import choice, triton_lines
from torchrecon.kernels.gpu.catalog import KERNELS, LINES, PATCHES, RAYS, SHEETS
from torchrecon.kernels.gpu.choice import Verdict, converted
from torchrecon.operators import LineProjector, RingProjector
from torchrecon.operators.transforms.patches import patch_index
from torchrecon.regularizers import PatchDCT

CPU = torch.device("cpu")


def named(kernel):
    return kernel.name


@pytest.fixture
def launches(monkeypatch):
    """Let Triton run on the simulated device, and list the modules of the kernels that it runs."""
    modules, run = [], InterpretedFunction.run

    def on_the_cpu(kernel, *arguments, **options):
        modules.append(kernel.fn.__module__.rpartition(".")[2])
        with _disable_current_modes():
            run(kernel, *(getattr(each, "held", each) for each in arguments), **options)

    monkeypatch.setattr(InterpretedFunction, "run", on_the_cpu)
    monkeypatch.setattr(choice, "_TRITON_DEVICES", (DEVICE.type,))
    yield modules
    for kernel in KERNELS:
        kernel._verdicts.clear()


def assert_as_on_the_cpu(kernel, launches, compute):
    """Hold the tensors of `compute(like)`, through the ops and Triton, to the CPU's kernels."""
    kernel._verdicts[DEVICE] = Verdict(None)  # the first test below is that check
    with simulated("cuda") as device:
        found = [each.detach().cpu() for each in compute(torch.empty(0, device=device))]
    assert set(launches) == {kernel.module}
    for ours, exact in zip(found, compute(torch.empty(0).double()), strict=True):
        assert relative_error(ours, exact) < 1e-5


@pytest.mark.parametrize("kernel", KERNELS, ids=named)
def test_a_kernel_matches_its_torch_version(kernel):
    assert kernel.error(CPU) < 1e-5


@pytest.mark.parametrize("kernel", [LINES, SHEETS, RAYS], ids=named)
def test_back_projection_is_the_adjoint(kernel):
    problems = [each for each in kernel.problems() if "ratio" not in each[0].__name__]
    for pair in zip(problems[::2], problems[1::2], strict=True):
        products, vectors = [], [arguments[0].double() for _, arguments in pair]
        for (reference, arguments), other in zip(pair, vectors[::-1], strict=True):
            mapped = kernel.twin(reference)(*converted(arguments, CPU, torch.float64))
            products.append((mapped * other).sum())
        assert relative_error(*products) < 1e-12


@pytest.mark.parametrize("patch", [(8, 8), (3, 5), (12, 9), (17, 17)])
def test_patch_synthesis_is_the_adjoint_of_analysis(patch):
    index = patch_index((18, 17), patch, patch)
    table, dual = randn(18 * 17, 16), randn(1, *index.shape, 16, seed=1)
    step, limit = table.new_ones(len(index), 16), table.new_full((*patch, 16), 1e9)
    bases = tuple(randn(size, size, seed=size) for size in patch)
    fused = PATCHES.twin(patches.fused_step_reference)
    analysed, _ = fused(0 * dual, table, step, limit, index, bases)
    _, synthesised = fused(dual, 0 * table, step, limit, index, bases)
    assert relative_error(analysed, patches.analyse(table, index, bases)) < 1e-12
    assert relative_error((analysed * dual).sum(), (table * synthesised).sum()) < 1e-12


def awkward_lines():
    """Lines along each axis, within one voxel, of no length, and far from the image."""
    first = torch.tensor([[-9, 0, 0], [1, -9, 1], [0, 1, 9], [0.1, 0, 0], [1, 1, 1], [1e6, 0, 0]])
    second = torch.tensor([[9, 0, 0], [1, 9, 1], [0, 1, -9], [0.4, 0.1, 0], [1, 1, 1], [1e6, 9, 0]])
    return LineProjector((3, 4, 1), 2.0, first, second)


def timed_rings():
    options = {"bins": 3, "tof_bins": 3, "fwhm": 20.0}
    return RingProjector((4, 5, 3), 17.0, "small", 1, **options).subset([30, 2])


@pytest.mark.parametrize(
    ("kernel", "build"),
    [
        (LINES, OPERATORS["timed lines"]),
        (LINES, awkward_lines),
        (SHEETS, timed_rings),
        (RAYS, OPERATORS["parallel hole"]),
    ],
)
def test_a_projector_runs_its_kernel(kernel, build, launches):
    def compute(like):
        projector = build()
        x, y = (randn(*each).to(like) for each in (projector.input_shape, projector.output_shape))
        return projector(x), projector.adjoint(y)

    assert_as_on_the_cpu(kernel, launches, compute)


def test_the_patch_dct_runs_its_kernel_and_trains_through_it(launches):
    def compute(like):
        image, penalty = randn(5, 2, 6, 7).to(like).requires_grad_(), PatchDCT((2, 4, 4))
        size = penalty.dual_step_size(0.1 + image.square() / 99, local=True)
        dual, back = penalty.dual_step(penalty.zero_dual(image), image, size)
        return dual, back, *torch.autograd.grad((back * image).sum() + dual.sum(), image)

    assert_as_on_the_cpu(PATCHES, launches, compute)


def test_a_kernel_that_is_off_by_a_thousandth_is_caught_and_left_out(launches, monkeypatch):
    monkeypatch.setattr(triton_lines, "PEAK", 1.001 * triton_lines.PEAK)
    projector = OPERATORS["timed lines"]()
    image = randn(*projector.input_shape).float()
    with simulated("cuda") as device:
        with pytest.warns(RuntimeWarning, match=r"list-mode projector.*differs.*by 1\.\de-03"):
            projector(image.to(device))
        launches.clear()
        assert relative_error(projector(image.to(device)).cpu(), projector(image)) < 1e-5
    assert not launches
