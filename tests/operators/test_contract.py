"""What every linear operator promises."""

import copy
import math
import pickle
from functools import partial

import pytest
import torch

from tests.catalog import OF_REGULARIZERS, OPERATORS
from tests.support import randn, relative_error
from torchrecon import InputError
from torchrecon.operators import DCT, Gradient, Rotation

every_operator = pytest.mark.parametrize("make", OPERATORS.values(), ids=OPERATORS)
ALL = OPERATORS | {name: partial(make, randn(1)) for name, make in OF_REGULARIZERS.items()}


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
