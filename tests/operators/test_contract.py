"""What every linear operator promises."""

import copy
import math
import pickle

import pytest
import scipy.sparse
import torch

from tests.support import randn, relative_error
from torchrecon import InputError
from torchrecon.operators import (
    DCT,
    GaussianBlur,
    Gradient,
    LineProjector,
    MatrixProjector,
    ParallelBeam,
    Patches,
    RingProjector,
    Rotation,
)
from torchrecon.regularizers import PatchDCT, PatchTNN, TemporalVariation

EVEN = torch.arange(8, dtype=torch.float64) * math.pi / 8
SERIES = torch.zeros(5, 2, 5, 6, dtype=torch.float64)
UNEVEN_BINS = [-4.0, -2.5, -0.2, 0.3, 1.9, 5.0]
ENDS = 4 * randn(2, 30, 3)
OPERATORS = {
    "square beam": lambda: ParallelBeam((6, 6), EVEN, 9, 2.0, 1.7),
    "rectangular beam": lambda: ParallelBeam((5, 8), 2 * EVEN, 8),
    "uneven beam": lambda: ParallelBeam((6, 5), 3 * randn(5), bin_positions=UNEVEN_BINS),
    "blurred subset": lambda: ParallelBeam((6, 6), EVEN, 7, fwhm=2.0).subset([5, 1, 1]),
    "matrix": lambda: MatrixProjector(
        scipy.sparse.random(12, 20, 0.4, random_state=0), (4, 5), (3, 4)
    ),
    "lines": lambda: LineProjector((3, 4, 5), (2.0, 1.0, 1.5), *ENDS),
    "timed lines": lambda: LineProjector((4, 5, 3), 2.0, *ENDS, 20 * randn(30), 40.0, fwhm=2.0),
    "rings": lambda: RingProjector((3, 4, 5), 20.0, "small", bins=9, mashing=12),
    "timed rings": lambda: RingProjector(
        (4, 5, 3), 17.0, "small", 1, bins=7, tof_bins=3, fwhm=20.0
    ).subset([30, 2]),
    "blur": lambda: GaussianBlur((3, 6), 4.0, (2.0, 1.0)),
    "gradient": lambda: Gradient((3, 1, 4), (2.0, 1.0, 0.5)),
    "patches": lambda: Patches((3, 5, 4), (2, 4, 9)),
    "dct": lambda: DCT((2, 3, 4)),
    "rotation": lambda: Rotation((5, 7)),
    "adjoint": lambda: Gradient((4, 5)).H,
    "composition": lambda: DCT((3, 3)) @ Patches((6, 6), (3, 3), (2, 2)) @ Rotation((4, 4)),
}
OF_REGULARIZERS = {
    "patch dct": lambda: PatchDCT((2, 4, 4)).operator(SERIES),
    "patch tnn": lambda: PatchTNN((4, 4, 4)).operator(SERIES),
    "temporal": lambda: TemporalVariation().operator(SERIES),
}
every_operator = pytest.mark.parametrize("make", OPERATORS.values(), ids=OPERATORS)
ALL = OPERATORS | OF_REGULARIZERS


@pytest.mark.parametrize("make", ALL.values(), ids=ALL)
def test_adjoint_is_exact(make):
    operator = make()
    x, y = randn(3, *operator.input_shape), randn(3, *operator.output_shape, seed=1)
    forward, backward = (operator(x) * y).sum(), (x * operator.adjoint(y)).sum()
    assert relative_error(forward, backward) < 1e-10


@pytest.mark.parametrize("make", ALL.values(), ids=ALL)
def test_norm_bound_holds(make):
    operator = make()
    size = math.prod(operator.input_shape)
    matrix = operator(torch.eye(size, dtype=torch.float64).view(size, *operator.input_shape))
    norm = torch.linalg.matrix_norm(matrix.flatten(1), ord=2)
    assert norm <= operator.norm_bound() + 1e-9


@every_operator
def test_first_and_second_derivatives(make):
    operator = make()
    for apply, shape in ((operator, operator.input_shape), (operator.H, operator.output_shape)):
        inputs = (randn(*shape).requires_grad_(),)

        def squared(x, apply=apply):
            return apply(x) ** 2

        assert torch.autograd.gradcheck(squared, inputs, fast_mode=True)
        assert torch.autograd.gradgradcheck(squared, inputs, fast_mode=True)


@every_operator
def test_leading_axes_strides_and_dtypes(make):
    operator = make()
    x = randn(*operator.input_shape, 2, 3).movedim((-2, -1), (0, 1))
    y = operator(x)
    assert y.shape == (2, 3, *operator.output_shape)
    torch.testing.assert_close(y[1, 2], operator(x[1, 2].contiguous()))
    torch.testing.assert_close(torch.func.vmap(operator)(x), y)
    torch.testing.assert_close(operator(x.float()), y.float())
    ones = torch.ones(()).expand(2, *operator.output_shape)
    torch.testing.assert_close(operator.adjoint(ones), operator.adjoint(ones.contiguous()))


@every_operator
def test_autograd_saves_nothing_and_results_may_be_written_to(make):
    operator, saved = make(), []
    x = randn(*operator.input_shape).requires_grad_()
    before = x.detach().clone()
    with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda packed: packed):
        y = operator(x)
    y.mul_(2).sum().backward()
    assert not saved
    assert torch.equal(x, before)
    torch.testing.assert_close(x.grad, 2 * operator.adjoint(torch.ones_like(y)))


@every_operator
def test_copies_and_use_after_inference(make):
    operator = make()
    x = randn(*operator.input_shape)
    with torch.inference_mode():
        expected = operator(x)
    for other in (operator, copy.deepcopy(operator), pickle.loads(pickle.dumps(operator))):
        assert torch.equal(other(x.requires_grad_()), expected)


@pytest.mark.parametrize(
    "name", ["square beam", "matrix", "gradient", "patches", "dct", "rotation"]
)
def test_result_is_on_the_device_of_the_input(name):
    operator = OPERATORS[name]()
    y = operator(torch.empty(2, *operator.input_shape, device="meta"))
    assert y.is_meta
    assert operator.adjoint(y).is_meta


def test_wrong_shapes_and_types_are_named():
    with pytest.raises(InputError, match=r"ends in \(4, 5\), not \(5, 4\)"):
        Gradient((4, 5))(torch.zeros(5, 4))
    with pytest.raises(InputError, match="floating-point"):
        Gradient((4, 5))(torch.zeros(4, 5, dtype=torch.int64))
    with pytest.raises(InputError, match="Cannot compose"):
        DCT((3, 3)) @ Rotation((4, 4))
