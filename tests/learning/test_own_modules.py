"""Blocks and regularizers of the user's own: how they are called, trained and stored."""

import pytest
import torch
from torch import nn
from torch.nn.functional import conv2d, conv_transpose2d

import torchrecon as tr
from tests.catalog import SCANS
from tests.learning.support import disturbed, pet
from tests.support import relative_error
from torchrecon.errors import InputError
from torchrecon.learning import Example, Plan, from_scan, load_network, save_network, train
from torchrecon.learning.scoring import score
from torchrecon.operators import FunctionOperator
from torchrecon.regularizers import NormRegularizer, PlugAndPlay, SmoothRegularizer, TotalVariation
from torchrecon.solvers import FPPG, MLEM, create


class Residual(nn.Module):
    """It has all that differs between train and eval mode, and an attribute that changes."""

    def __init__(self, dilation=1, seed=0):
        super().__init__()
        with torch.random.fork_rng([]):
            torch.manual_seed(seed)
            first = nn.Conv2d(1, 4, 3, padding="same", dilation=dilation, bias=False)
            self.layers = nn.Sequential(first, nn.BatchNorm2d(4), nn.Dropout(), nn.Conv2d(4, 1, 1))
        self.calls = []

    def forward(self, x):
        self.calls.append((self.training, torch.is_grad_enabled(), len(x)))
        return x + 0.1 * self.layers(x)


class Spy(nn.Module):
    def forward(self, x, sigma):
        self.x, self.sigma = x, sigma
        return x


class Denoised(SmoothRegularizer):
    def __init__(self):
        super().__init__()
        self.net = Residual()

    def value(self, x):
        return (x * self.majorizer(x)[0]).sum() / 2

    def majorizer(self, x):
        return x - self.net(x[:, None])[:, 0], torch.full_like(x, 2.0)


class Filtered(NormRegularizer):
    def __init__(self):
        super().__init__()
        self.filters = nn.Conv2d(1, 2, 2, bias=False)
        self.filters.weight.data = torch.tensor([[[[1.0, -1], [0, 0]]], [[[1, 0], [-1, 0]]]])

    def operator(self, image):
        weight, (rows, cols) = self.filters.weight, image.shape[-2:]
        return FunctionOperator(
            lambda x: conv2d(x[None], weight),
            lambda y: conv_transpose2d(y, weight)[0],
            ((rows, cols), (2, rows - 1, cols - 1)),
            bound=float(weight.detach().abs().sum((1, 2, 3)).norm()),
        )


# Each makes the solver and the block anew, as a user's script does when it loads a checkpoint.
OWN = {
    "block": lambda: (create("poisson_tv"), Residual()),
    "smooth regularizer": lambda: (FPPG(Denoised()), None),
    "norm regularizer": lambda: (FPPG(Filtered()), None),
    "denoiser in a sum": lambda: (FPPG(TotalVariation() + PlugAndPlay(Residual())), None),
}


def own_network(kind, **options):
    solver, block = OWN[kind]()
    return tr.unroll(solver, 3, block=block, **options)


@pytest.mark.parametrize("kind", OWN)
def test_own_layers_train_and_come_back_from_a_checkpoint(kind, tmp_path):
    network = own_network(kind)
    before = {name: value.clone() for name, value in network.state_dict().items()}
    train(network, from_scan(pet()), tmp_path, Plan(steps=2, learning_rate=1e-3))
    solver, block = OWN[kind]()
    last = load_network(tmp_path / "last.ckpt", solver, block=block)
    for name, value in last.named_parameters():
        if not name.startswith("numbers."):
            # Adam moves a weight by about its rate, and that of the numbers is 30 times as high.
            assert 0 < (value - before[name]).abs().max() < 2e-3, name
    best = load_network(tmp_path / "model.ckpt", solver, block=block)
    assert torch.equal(best(pet()), network(pet()))
    assert not torch.equal(last(pet()), own_network(kind).eval()(pet()))


@pytest.mark.parametrize("kind", ["block", "smooth regularizer", "denoiser in a sum"])
def test_only_training_steps_run_in_train_mode(kind, tmp_path):
    network = own_network(kind)
    (module,) = (each for each in network.modules() if isinstance(each, Residual))
    score(network, [Example(pet())])
    tr.reconstruct(pet(), network)
    network.solver.replace(iterations=1)(pet())
    assert network.training and module.training and module.calls
    assert int(module.layers[1].num_batches_tracked) == 0
    train(network.eval(), from_scan(pet()), tmp_path, Plan(steps=1))
    assert {call[:2] for call in module.calls} == {(True, True), (False, False)}


def test_a_frozen_denoiser_keeps_its_statistics_while_the_numbers_train(tmp_path):
    denoiser = Residual().requires_grad_(False)
    train(tr.unroll(FPPG(PlugAndPlay(denoiser)), 2), from_scan(pet()), tmp_path, Plan(steps=1))
    assert {training for training, *_ in denoiser.calls} == {False}


def test_a_run_with_dropout_resumes_to_the_same_weights(tmp_path):
    def stop(validation):
        if validation.step == 1:
            raise KeyboardInterrupt

    examples, plan = from_scan(pet()), Plan(steps=2, validate_every=1)
    train(own_network("block"), examples, tmp_path / "whole", plan)
    with pytest.raises(KeyboardInterrupt):
        train(own_network("block"), examples, tmp_path / "cut", plan, on_validation=stop)
    train(own_network("block"), examples, tmp_path / "cut", plan, resume=True)
    whole, cut = (torch.load(tmp_path / name / "last.ckpt")["weights"] for name in ("whole", "cut"))
    torch.testing.assert_close(cut, whole)


def test_a_checkpoint_needs_its_own_block_again(tmp_path):
    path, plain = tmp_path / "own.ckpt", tmp_path / "plain.ckpt"
    network = disturbed(own_network("block", place="fused")).eval()
    save_network(network, path)
    save_network(tr.unroll(MLEM(), 2, block="beside"), plain)
    assert torch.load(path, weights_only=True)["version"] == 2
    assert torch.equal(load_network(path, block=Residual(seed=1))(pet()), network(pet()))
    for file, block, message in [
        (path, None, r"Residual, whose code is not in the file.*block=module"),
        (path, Residual(dilation=2), r"dilation = \[1, 1\], but this block has \[2, 2\]"),
        (path, nn.Identity(), "block = Residual, but this block has Identity"),
        (plain, Residual(), "no block of your own"),
    ]:
        with pytest.raises(InputError, match=message):
            load_network(file, block=block)


@pytest.mark.parametrize("scan", ["sinogram", "stack", "parallel hole", "events", "3D sinogram"])
@pytest.mark.parametrize("layout", ["planes", "volumes", "series"])
def test_a_module_that_returns_its_input_leaves_the_solver_as_it_is(scan, layout):
    study = SCANS[scan][0]()
    network = tr.unroll(MLEM(), 2, block=nn.Identity(), layout=layout)
    assert torch.equal(network(study), MLEM(2)(study).image)


@pytest.mark.parametrize(
    ("layout", "shape", "of_sigma", "frame_of"),
    [
        ("planes", (6, 1, 6, 6), (6, 1, 1, 1), lambda x, k: x[2 * k : 2 * k + 2, 0]),
        ("volumes", (3, 1, 2, 6, 6), (3, 1, 1, 1, 1), lambda x, k: x[k, 0]),
        ("series", (2, 1, 3, 6, 6), (2, 1, 3, 1, 1), lambda x, k: x[:, 0, k]),
    ],
)
def test_a_module_sees_each_frame_over_its_typical_activity(layout, shape, of_sigma, frame_of):
    study, spy = SCANS["stack"][0](), Spy()
    image = tr.unroll(MLEM(), 1, block=spy, layout=layout)(study)
    assert (spy.x.shape, spy.sigma.shape) == (shape, of_sigma)
    for k, composite in enumerate(study.model.composite_image()):
        level = composite.square().sum() / composite.sum()
        torch.testing.assert_close(frame_of(spy.x, k), image[k] / level)
        snr = float(level * study.model.noise_scale()[k])
        assert float(frame_of(spy.sigma, k).max()) == pytest.approx((1 + snr**2) ** -0.5)


def test_a_module_with_four_arguments_gets_the_scan_itself():
    class Halving(nn.Module):
        def forward(self, image, before, model, progress):
            assert model is pet().model and before.shape == image.shape and progress == 1
            return image / 2

    network = tr.unroll(MLEM(), 2, block=Halving(), place="after")
    assert torch.equal(network(pet()), MLEM(2)(pet()).image / 2)


def unlike_scans():
    """Two of one size whose counts and units differ a hundredfold, and one of another size."""
    faint, bright = (tr.simulate(size=12, frames=3, counts=counts) for counts in (1e4, 1e6))
    return [faint, pet(), bright.replace(factors=bright.factors / 100)]


@pytest.mark.parametrize("place", ["beside", "after", "fused"])
@pytest.mark.parametrize("own", [False, True])
def test_each_scan_of_a_batch_gets_the_image_and_gradient_that_it_gets_alone(place, own):
    block = {"block": Residual(), "place": place} if own else {"block": place, "channels": 4}
    network = disturbed(tr.unroll(create("poisson_tv"), 2, checkpointing=own, **block)).eval()
    outcomes = []
    for images in (network(unlike_scans()), [network(study) for study in unlike_scans()]):
        relative = [image / image.detach().amax() for image in images]
        loss = sum(each.square().mean() for each in relative)
        outcomes.append((relative, torch.autograd.grad(loss, list(network.parameters()))))
    torch.testing.assert_close(*outcomes, rtol=1e-3, atol=1e-5)


def test_scans_of_one_size_reach_the_block_in_one_call_with_their_own_noise():
    faint, _, bright = unlike_scans()
    spy = Spy()
    tr.unroll(MLEM(), 1, block=spy)([faint, bright])
    assert spy.x.shape == (6, 1, 12, 12)
    # A hundred times the counts have a tenth of the noise.
    assert float(spy.sigma[2] / spy.sigma[5]) == pytest.approx(10, rel=0.15)
    assert relative_error(spy.x[:3], spy.x[3:]) < 0.5


def test_training_together_gives_the_weights_of_training_one_by_one(tmp_path):
    weights = []
    for together in (False, True):
        block = nn.Conv2d(1, 1, 1)
        block.weight.data.fill_(0.9), block.bias.data.zero_()
        sizes = []
        block.register_forward_hook(lambda _, x, y, sizes=sizes: sizes.append(len(y)))
        plan, folder = Plan(steps=2, batch=2, together=together), tmp_path / str(together)
        train(tr.unroll(MLEM(), 2, block=block), from_scan(pet()), folder, plan)
        weights.append(torch.load(folder / "last.ckpt")["weights"])
        assert max(sizes) == (10 if together else 5)
    torch.testing.assert_close(*weights)


class OfThree(nn.Module):
    def forward(self, a, b, c):
        return a


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block": lambda x: x}, "or an nn.Module"),
        ({"block": nn.Identity}, "or an nn.Module"),
        ({"block": OfThree()}, "needs 3 arguments"),
        ({"block": nn.Identity(), "place": "besides"}, "Did you mean beside"),
        ({"block": nn.Identity(), "layout": "plane"}, "Did you mean planes"),
        ({"block": "beside", "place": "after"}, "module of your own"),
        ({"block": nn.Conv2d(1, 1, 3)}, r"given \(5, 1, 20, 20\).*not \(5, 1, 18, 18\)"),
    ],
)
def test_a_block_that_cannot_be_called_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        tr.unroll(MLEM(), 1, **options)(pet())


@pytest.mark.parametrize("given", [[], "scan.npz", torch.ones(2, 4, 4)])
def test_a_network_takes_only_scans(given):
    with pytest.raises(InputError, match="takes a Study"):
        tr.unroll(MLEM(), 1)(given)
