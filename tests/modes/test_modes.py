"""Under autocast, `torch.func` and `torch.compile`, results are those of a plain call.

Each call is the first on its study or operator, so the tables are built inside the mode. A plain
call follows, which shows that the mode has left nothing behind in them.
"""

import pytest
import torch

import torchrecon as tr
from tests.catalog import OPERATORS, RUNS, SCANS, UNROLLED_RUNS, solver
from tests.support import randn
from torchrecon import regularizers
from torchrecon.solvers import create

pytestmark = pytest.mark.slow

REGULARIZERS = {
    "dct": lambda: regularizers.PatchDCT((2, 4, 4)),
    "tnn": lambda: regularizers.PatchTNN((4, 4, 4)),
    "nonlocal": lambda: regularizers.NonlocalLowRank(radius=2),
    "tv": lambda: regularizers.TotalVariation() + regularizers.TemporalVariation(),
    "potentials": lambda: regularizers.Quadratic() + regularizers.Hyperbolic(),
}
MODULES = OPERATORS | REGULARIZERS
every_module = pytest.mark.parametrize("make", MODULES.values(), ids=MODULES)
# The compiler raises this warning itself, and hides it unless warnings are errors.
traced = pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")


def input_of(module, dtype=torch.float64):
    return randn(*getattr(module, "input_shape", (3, 6, 6))).to(dtype)


def scan(kind, dtype=torch.float64):
    study = SCANS[kind][0]().to(dtype)
    return tr.Study(**study.fields())  # which shares no tables


def loss(output):
    return (output - 1).square().sum()


def gradients(network, image):
    return torch.cat(
        [g.flatten() for g in torch.autograd.grad(loss(image), [*network.parameters()])]
    )


@pytest.fixture
def compiled():
    """Trace without generating code. `opcheck` covers the later stages, for each kernel."""
    torch.compiler.reset()
    return lambda module: torch.compile(module, backend="eager")


@every_module
def test_autocast_leaves_operators_and_regularizers_alone(make):
    module = make()
    x = input_of(module, torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        inside = module(x)
    assert torch.equal(inside, make()(x))
    assert torch.equal(inside, module(x))


@pytest.mark.parametrize(("kind", "method"), RUNS)
def test_autocast_leaves_solvers_and_their_networks_alone(kind, method):
    expected = solver(method)(scan(kind, torch.float32)).image
    study = scan(kind, torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        assert study.model.penalty_scale().dtype == torch.float32
        assert torch.equal(solver(method)(study).image, expected)
        unrolled = tr.unroll(solver(method), 2)(study)
    assert torch.equal(unrolled, tr.unroll(solver(method), 2)(study))
    assert torch.equal(solver(method)(study).image, expected)


def test_autocast_reaches_a_learned_block():
    network, seen = tr.unroll(create("dct"), 2, block="beside", channels=2), set()
    network.block.first.register_forward_hook(lambda _, __, out: seen.add(out.dtype))
    with torch.autocast("cpu", torch.bfloat16):
        image = network(scan("sinogram", torch.float32))
    assert (seen, image.dtype) == ({torch.bfloat16}, torch.float32)
    assert gradients(network, image).isfinite().all()


@every_module
def test_func_transforms_of_operators_and_regularizers(make):
    module = make()
    x = input_of(module)
    found = torch.func.grad(lambda x: loss(module(x)))(x)
    leaf = x.clone().requires_grad_()
    for plain in (module, make()):
        torch.testing.assert_close(found, torch.autograd.grad(loss(plain(leaf)), leaf)[0])


@pytest.mark.parametrize("make", OPERATORS.values(), ids=OPERATORS)
def test_forward_mode_and_vmap_of_operators(make):
    x = input_of(make())
    torch.testing.assert_close(torch.func.jvp(make(), (x,), (2 * x,))[1], make()(2 * x))
    torch.testing.assert_close(torch.func.vmap(make())(x[None]), make()(x[None]))


@pytest.mark.parametrize(("kind", "method"), UNROLLED_RUNS)
def test_func_grad_of_networks(kind, method):
    network, study = tr.unroll(solver(method), 2).double(), scan(kind)
    found = torch.func.grad(lambda p: loss(torch.func.functional_call(network, p, (study,))))(
        dict(network.named_parameters())
    )
    found = torch.cat([each.flatten() for each in found.values()])
    for plain in (study, scan(kind)):
        torch.testing.assert_close(found, gradients(network, network(plain)))


@traced
@every_module
def test_compiled_operators_and_regularizers(make, compiled):
    x = input_of(make()).requires_grad_()
    found, expected = compiled(make())(x), make()(x)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(loss(y), x) for y in (found, expected)))


@traced
def test_a_compiled_network(compiled):
    """One stands for all: tracing is slow, and they differ only in the parts tested above."""
    network = tr.unroll(solver("dct"), 1).double()
    found, expected = compiled(network)(scan("sinogram")), network(scan("sinogram"))
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(gradients(network, found), gradients(network, expected))
