"""A derivative is right, or it raises an error. None is lost or wrong in silence."""

import pytest
import torch

import torchrecon as tr
from tests.catalog import ATTENUATION, SCANS, UNROLLED_RUNS, parallel_hole, pinhole, solver
from tests.support import randn
from torchrecon import InputError, operators
from torchrecon.operators import GaussianBlur, LinearOperator

pytestmark = pytest.mark.slow

# These go through a kernel that has first derivatives only.
FIRST_ORDER = ("dct", "tnn", "nonlocal")
DIFFERENTIABLE = ("counts", "factors", "background", "mu_map", "plasma", "blood")
IN_3D = ("events", "3D sinogram", "moved events", "moved 3D sinogram")


def differentiable(kind):
    return ("plasma", "blood") if kind in IN_3D else DIFFERENTIABLE


def loss(output):
    return (output - 1).square().sum()


def difference(function, step=1e-6):
    """Return the slope at 0 of a function of one number."""
    above, below = (float(function(each).detach()) for each in (step, -step))
    return pytest.approx((above - below) / (2 * step), rel=1e-4, abs=1e-6)


def zero():
    return torch.zeros((), dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize(("kind", "method"), UNROLLED_RUNS)
def test_second_derivatives_of_networks(kind, method):
    network, study = tr.unroll(solver(method), 3).double(), SCANS[kind][0]()

    def slope(along):
        moved = {name: p + along * (1 + randn(len(p))) for name, p in network.named_parameters()}
        image = torch.func.functional_call(network, moved, (study,))
        return torch.autograd.grad(loss(image), along, create_graph=True)[0]

    at = zero()
    if method in FIRST_ORDER:
        with pytest.raises(NotImplementedError, match="first derivatives"):
            torch.autograd.grad(slope(at), at)
    else:
        found = float(torch.autograd.grad(slope(at), at)[0])
        assert found == difference(lambda step: slope(zero() + step))


@pytest.mark.parametrize(("kind", "method"), UNROLLED_RUNS)
def test_gradients_to_the_fields_of_a_study(kind, method):
    network, study = tr.unroll(solver(method), 2).double(), SCANS[kind][0]()
    given = {name: x for name in differentiable(kind) if (x := getattr(study, name)) is not None}

    def moved(along):
        changes = {k: x * (1 + along * randn(x.numel()).view(x.shape)) for k, x in given.items()}
        return loss(network(study.replace(**changes)))

    at = zero()
    (found,) = torch.autograd.grad(moved(at), at, materialize_grads=True)
    assert float(found) == difference(moved, step=1e-7)  # a longer step meets a kink of c >= 0


@pytest.mark.parametrize("kind", SCANS)
def test_the_other_fields_of_a_study_refuse_a_gradient(kind):
    study = SCANS[kind][0]()
    for name, value in study.fields().items():
        real = isinstance(value, float) or (torch.is_tensor(value) and value.is_floating_point())
        if real and name not in (*differentiable(kind), "truth"):
            with pytest.raises(InputError, match=f"{name} needs a gradient"):
                study.replace(**{name: value + zero()})


FORMS = {
    "A": lambda A: A,
    "A.H": lambda A: A.H,
    "A @ B": lambda A: A @ GaussianBlur(A.input_shape, 2.0),
    "B @ A.H": lambda A: GaussianBlur(A.input_shape, 2.0) @ A.H,
    "(A.H @ A).H": lambda A: (A.H @ A).H,
    "subset": lambda A: A.subset([2, 0]),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("camera", [parallel_hole, pinhole])
def test_attenuation_gets_its_gradient_in_every_form_and_mode(camera, form):
    x = randn(*form(camera(None)).input_shape)

    def moved(along):
        return (100 * form(camera(ATTENUATION * (1 + along)))(x)).square().sum()

    at, expected = zero(), difference(moved)
    assert form(camera(ATTENUATION + at)).requires_grad
    assert float(torch.autograd.grad(moved(at), at)[0]) == expected
    assert float(torch.func.grad(moved)(at.detach())) == expected
    assert float(torch.func.jacfwd(moved)(at.detach())) == expected


@pytest.mark.parametrize("kind", SCANS)
def test_a_study_made_inside_a_transform_gives_its_gradient(kind):
    study = SCANS[kind][0]()
    for name in ("factors", "mu_map"):
        if (value := getattr(study, name)) is not None:

            def moved(along, name=name, value=value):
                return study.replace(**{name: value * (1 + along)}).model.deviance(study.truth)

            if name in differentiable(kind):
                assert float(torch.func.grad(moved)(zero().detach())) == difference(moved), name
            else:
                with pytest.raises(InputError, match=f"{name} needs a gradient"):
                    torch.func.grad(moved)(zero().detach())


CAMERA = {"image_shape": (2, 4, 4), "angles": [0.0, 1.0], "detector_shape": (2, 4)}
CAMERA |= {"voxel_size": 2.0, "bin_size": 2.0, "radius": 50.0, "blur": [0.1, 1.0]}
LINES = {"first": [[9.0, 0, 0]], "second": [[-9.0, 1, 0]], "tof": [1.0], "tof_resolution": 400.0}
RINGS = {"grid_shape": (2, 4, 4), "voxel_size": 2.0, "scanner": "small", "offset": [0.0] * 3}
# The arguments of each operator that has any real numbers. Each of those is tried as a tensor.
ARGUMENTS = {
    "GaussianBlur": {"shape": (4,), "fwhm": 2.0, "spacing": 1.0},
    "Gradient": {"shape": (4,), "spacing": 1.0},
    "LineProjector": {"grid_shape": (2, 4, 4), "voxel_size": 2.0, "offset": [0.0] * 3, **LINES},
    "ParallelBeam": {"image_shape": (4, 4), "angles": [0.0], "bin_positions": [0.0], "fwhm": 1.0},
    "ParallelHole": CAMERA,
    "Pinhole": CAMERA | {"distance": 20.0, "diameter": 1.0},
    "RingProjector": RINGS | {"fwhm": 2.0, "tof_resolution": 400.0, "tof_bin_width": 300.0},
    "Rotation": {"shape": (4, 4), "angle": 0.5},
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_the_geometry_of_an_operator_refuses_a_gradient(name):
    make, arguments = getattr(operators, name), ARGUMENTS[name]
    make(**arguments)
    for key, value in arguments.items():
        if isinstance(value, float | list):
            with pytest.raises(InputError, match=key):
                make(**arguments | {key: torch.tensor(value, requires_grad=True)})


def test_an_operator_of_ones_own_refuses_a_parameter_that_it_would_not_train():
    class Scaling(LinearOperator):
        def __init__(self):
            super().__init__((3,), (3,))
            self.scale = torch.nn.Parameter(torch.ones(3))

        def _forward(self, x):
            return self.scale * x

        _adjoint = _forward

    x = torch.ones(3, requires_grad=True)
    with pytest.raises(InputError, match=r"Scaling\.scale needs a gradient"):
        Scaling()(x)
    assert Scaling().requires_grad_(False)(x).requires_grad
