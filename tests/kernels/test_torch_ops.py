"""What every kernel promises as a torch op. A new op needs an entry in `EXAMPLES`."""

import importlib
import pkgutil
import subprocess
import sys

import pytest
import torch

from tests.support import randn
from torchrecon import kernels
from torchrecon.kernels import (
    layered_rays,
    line_projection,
    pairs,
    patch_dual,
    patch_max,
    ray_projection,
    rows,
    separable,
    sheet_projection,
    singular_values,
    transpose,
)
from torchrecon.kernels.torch_op import TorchOp
from torchrecon.operators import LineProjector, RingProjector
from torchrecon.operators.transforms.patches import patch_index

INDEX = patch_index((5, 4), (4, 3), (4, 3))
PATCHING = INDEX, randn(4, 4) / 2, randn(3, 3) / 2
DUAL, TABLE = randn(1, *INDEX.shape, 16) / 2, randn(20, 16, seed=1)
STEP, LIMIT = 0.1 + randn(len(INDEX), 16).abs(), 1 + randn(4, 3, 16).abs()
PLANES, LEVELS = randn(5, 4, 3, 2).permute(3, 1, 2, 0), randn(5).abs()
BLOCKS = layered_rays.to_blocks(randn(4, 5, 3).abs())
RAYS = (
    layered_rays.view_table(randn(2), 9 + randn(2)),
    randn(6),
    torch.tensor([5.0, 9.0, 13.0]).double(),
)
SHEETS = RingProjector((3, 4, 5), 20.0, "small", 15, bins=5).subset([7])._sheets(randn(1))
LINES = LineProjector((2, 3, 4), 2.0, *3 * randn(2, 5, 3), 9 * randn(5), 40.0)._lines

EXAMPLES = [
    (ray_projection._sums, (BLOCKS, BLOCKS / 9, *RAYS)),
    (ray_projection._spread, (BLOCKS, randn(3, 6, 2, 16), None, *RAYS)),
    (line_projection._trace, (randn(2, 2, 3, 4), None, 0.0, *LINES)),
    (line_projection._trace, (None, randn(2, 5), 0.0, *LINES)),
    (line_projection._trace, (randn(2, 2, 3, 4), randn(2, 5), 0.1, *LINES)),
    (pairs.add_pairs, (randn(2, 6), randn(2, 6), randn(2, 6).exp(), randn(6), 2, 2.0)),
    (patch_dual._fused, (DUAL, TABLE, STEP, LIMIT, *PATCHING)),
    (patch_dual._fused_backward, (DUAL, TABLE, 3 * DUAL, DUAL, STEP, LIMIT, *PATCHING)),
    (patch_dual._total, (TABLE, LIMIT, *PATCHING)),
    (patch_max._pixels, (randn(20, 5), INDEX.flatten(1))),
    (rows._add, (randn(4, 3), torch.tensor([2, 0, 2]), randn(3, 3))),
    (separable._apply, (randn(2, 3, 4, 5), randn(3), randn(1), randn(7))),
    (sheet_projection._apply, (randn(2, 3, 4, 5), False, *SHEETS)),
    (sheet_projection._apply, (randn(2, 1, 15, 5), True, *SHEETS)),
    (singular_values._values, (PLANES,)),
    (singular_values._threshold, (PLANES, LEVELS, True)),
    (singular_values._threshold, (PLANES, LEVELS, False)),
    (singular_values._threshold_backward, (PLANES, LEVELS, randn(2, 4, 3, 5), True)),
    (singular_values._threshold_backward, (PLANES, LEVELS, randn(2, 4, 3, 5), False)),
    (transpose._copy, (randn(3, 70), randn(70, 3))),
]
# How many leading arguments have a gradient. Any other derivative raises.
DIFFERENTIABLE = {patch_dual._fused: 4, singular_values._threshold: 2}

every_op = pytest.mark.parametrize(
    ("op", "arguments"), EXAMPLES, ids=[op.overload.name() for op, _ in EXAMPLES]
)


def copies(arguments, tracked):
    return [
        each.clone().requires_grad_(place in tracked) if torch.is_tensor(each) else each
        for place, each in enumerate(arguments)
    ]


def as_scalar(op, arguments, place):
    """Return the op as a smooth function of one argument, or None if it gives only indices."""

    def scalar(x):
        given = [each.clone() if torch.is_tensor(each) else each for each in arguments]
        given[place] = x.clone()
        out = op(*given)
        out = given if out is None else out if isinstance(out, tuple) else [out]
        return sum(each.sin().sum() for each in out if is_real(each))

    return scalar if torch.is_tensor(scalar(arguments[place])) else None


def is_real(value):
    return torch.is_tensor(value) and value.is_floating_point()


def test_every_op_has_an_example():
    names = (each.name for each in pkgutil.iter_modules(kernels.__path__, "torchrecon.kernels."))
    modules = (importlib.import_module(name) for name in names if "triton" not in name)
    ops = {each for module in modules for each in vars(module).values() if type(each) is TorchOp}
    assert ops == {op for op, _ in EXAMPLES}


@every_op
def test_torch_accepts_the_registration(op, arguments):
    torch.library.opcheck(op.overload, copies(arguments, range(DIFFERENTIABLE.get(op, 0))))


@every_op
def test_a_derivative_is_right_or_raises(op, arguments):
    for place, x in enumerate(arguments):
        scalar = as_scalar(op, arguments, place) if is_real(x) else None
        if scalar is None:
            continue
        leaf = x.clone().requires_grad_()
        with pytest.raises(NotImplementedError, match="derivative of torchrecon::"):
            torch.func.jvp(scalar, (x,), (x,))
        if place < DIFFERENTIABLE.get(op, 0):
            assert torch.autograd.gradcheck(scalar, leaf, fast_mode=True)
            (slope,) = torch.autograd.grad(scalar(leaf), leaf, create_graph=True)
            torch.testing.assert_close(torch.func.grad(scalar)(x), slope)
            torch.testing.assert_close(torch.func.jacrev(scalar)(x), slope)
            with pytest.raises(NotImplementedError, match="_backward is not implemented"):
                torch.autograd.grad(slope.sum(), leaf)
        else:
            with pytest.raises(NotImplementedError, match="derivative of torchrecon::"):
                torch.autograd.grad(scalar(leaf), leaf)
            with pytest.raises(NotImplementedError, match="derivative of torchrecon::"):
                torch.func.grad(scalar)(x)


@pytest.mark.slow
def test_a_reconstruction_does_not_import_the_compiler():
    script = (
        "import sys, torch, torchrecon as tr;"
        "study = tr.Study(counts=torch.ones(2, 8, 8), bin_size=2.0);"
        "tr.solvers.create('dct', iterations=1)(study);"
        "sys.exit('torch._dynamo' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
