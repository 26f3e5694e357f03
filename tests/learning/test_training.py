import os
import signal
import sys

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchrecon as tr
from torchrecon.errors import InputError
from torchrecon.learning import Examples, Plan, from_phantoms, from_scan, load_network, train
from torchrecon.simulation import Brain, PETScanner


@pytest.fixture(scope="module")
def examples():
    scanner = PETScanner(size=20, frames=4, counts=1e5)
    return from_phantoms([Brain()], scanner, validation=3, test=2)


def network():
    return tr.unroll(tr.solvers.create("osem", subsets=2), 2, block="beside", channels=4)


def last_weights(folder):
    return load_network(folder / "last.ckpt").state_dict()


@pytest.mark.slow
def test_training_lowers_the_error_on_other_scans_and_is_logged(examples, tmp_path):
    trained, study = network(), examples.test[0].study
    outcome = train(trained, examples, tmp_path, Plan(steps=25, validate_every=10))
    assert [each.step for each in outcome.history] == [0, 10, 20, 25]
    before, after = (
        tr.metrics.relative_l2_error(each(study), study.truth) for each in (network(), trained)
    )
    assert after < 0.9 * before
    assert torch.equal(load_network(tmp_path / "model.ckpt")(study), trained(study))
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert len(events.Scalars("loss/training")) == 25 and events.Images("validation")
    logged = {each.step: each.value for each in events.Scalars("step_size/iteration_02")}
    assert logged[outcome.best.step] == pytest.approx(trained.learned_numbers()["step_size"][1])


def test_a_run_that_only_gets_worse_stops_early_and_keeps_its_start(tmp_path):
    study = tr.simulate(size=16, frames=3, counts=1e5)
    plan = Plan(steps=50, validate_every=1, patience=2, learning_rate=30.0)
    trained = network()
    outcome = train(trained, from_scan(study), tmp_path, plan)
    assert [each.step for each in outcome.history] == [0, 1, 2] and outcome.best.step == 0
    for kept in (trained, load_network(tmp_path / "model.ckpt")):
        torch.testing.assert_close(kept.state_dict(), network().state_dict())


@pytest.mark.slow
def test_two_processes_get_the_weights_of_one(examples, tmp_path, monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    histories, launcher = [], os.environ.get("MASTER_PORT")
    for processes in (1, 2):
        plan = Plan(steps=4, batch=4, validate_every=2, processes=processes)
        outcome = train(network(), examples, tmp_path / str(processes), plan)
        histories.append([each.loss for each in outcome.history])
    assert os.environ.get("MASTER_PORT") == launcher
    one, two = last_weights(tmp_path / "1"), last_weights(tmp_path / "2")
    torch.testing.assert_close(two, one, rtol=0, atol=1e-5)
    assert histories[1] == pytest.approx(histories[0], rel=1e-5)
    assert all(
        (one[name] - start).abs().max() > 1e-3 for name, start in network().state_dict().items()
    )


@pytest.fixture
def ctrl_c():
    """A shell starts its background jobs with Ctrl-C ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.slow
def test_an_interrupted_run_ends_where_an_unbroken_one_does(examples, tmp_path, ctrl_c):
    def interrupting(index):
        if index == 9:
            signal.raise_signal(signal.SIGINT)
        return examples.training(index)

    plan, handler = Plan(steps=7, batch=2, validate_every=3), signal.getsignal(signal.SIGINT)
    unbroken = train(network(), examples, tmp_path / "unbroken", plan)
    folder = tmp_path / "broken"
    with pytest.raises(KeyboardInterrupt):
        train(network(), Examples(interrupting, examples.validation), folder, plan)
    assert signal.getsignal(signal.SIGINT) == handler
    with pytest.raises(InputError, match="resume=true"):
        train(network(), examples, folder, plan)
    with pytest.raises(InputError, match="had steps=7, not 9"):
        train(network(), examples, folder, Plan(steps=9, batch=2, validate_every=3), resume=True)

    seen = []
    resumed = train(network(), examples, folder, plan, resume=True, on_validation=seen.append)
    assert resumed == unbroken and [each.step for each in seen] == [6, 7]
    torch.testing.assert_close(
        last_weights(folder), last_weights(tmp_path / "unbroken"), rtol=0, atol=0
    )
    assert train(network(), examples, folder, plan, resume=True) == unbroken


def test_what_cannot_train_is_refused_before_anything_is_written(examples, tmp_path):
    with pytest.raises(InputError, match="nothing to learn"):
        train(tr.unroll(tr.solvers.create("mlem"), learn=[]), examples, tmp_path)
    with pytest.raises(InputError, match="Use batch=2"):
        Plan(batch=3, processes=2)
    assert not list(tmp_path.iterdir())
