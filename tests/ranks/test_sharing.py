"""Three processes give the image of one. They start once, as that is slow."""

import gc
import weakref
from functools import cache
from ipaddress import ip_address
from operator import attrgetter

import psutil
import pytest
import torch

import torchrecon as tr
from tests.catalog import SCANS, solver
from tests.ranks.support import CPU, difference, events, sinogram, workers
from torchrecon.corrections.choice import Corrections
from torchrecon.physics.sharing.study import SharedStudy
from torchrecon.ranks.meeting import team_of
from torchrecon.solvers.methods import REGISTRY, methods_for
from torchrecon.workflows.hardware import Hardware
from torchrecon.workflows.reconstruction.checks import Checks
from torchrecon.workflows.reconstruction.choice import choose
from torchrecon.workflows.reconstruction.run import run
from torchrecon.workflows.reconstruction.watcher import Watcher

pytestmark = pytest.mark.slow


@cache
def scatter():
    return tr.corrections.estimate_scatter(events()).scatter


IN_3D = {
    "events": lambda: events().replace(scatter=scatter()),
    "sinogram": lambda: sinogram().replace(scatter=scatter()),
}


@pytest.fixture(scope="module")
def team():
    with team_of(3, CPU) as started:
        yield started
        started.dismiss()


def reconstructed(team, read, method, compare=None, uncertainty=False, callbacks=(), **options):
    """Take the steps of `tr.reconstruct`, on a team that is there already."""
    choice = choose(method, None, options)
    steps = Corrections(), choice, Checks.of(choice, compare, uncertainty)
    return run(
        lambda **_: read(), "scan", *steps, Hardware(CPU, team=team), None, Watcher(callbacks)
    )


def assert_same(ours, theirs, name=""):
    assert difference(ours.image, theirs.image) < 1e-6, name
    assert ours.history[-1].objective == pytest.approx(theirs.history[-1].objective, rel=1e-6), name


@pytest.mark.parametrize("make", IN_3D.values(), ids=IN_3D)
def test_every_method_gives_the_same_3d_image_or_is_refused(team, make):
    study, twin = (make().replace(anatomy=make().truth[0].cumsum(-1)) for _ in range(2))
    shared = SharedStudy(twin, team)
    for name in methods_for(study):
        if name == "fbp" or REGISTRY[name].needs_bins:
            with pytest.raises(tr.InputError, match=f"{name} needs all the bins.*processes=1"):
                reconstructed(team, make, name)
            with pytest.raises(tr.InputError, match="needs all the bins"):
                solver(name)(shared)
        else:
            assert_same(solver(name)(shared), solver(name)(study), name)
    with pytest.raises(tr.InputError, match="start=fbp needs"):
        reconstructed(team, make, "dct", start="fbp")
    with pytest.raises(tr.InputError, match="pwls needs"):
        reconstructed(team, make, "osem", compare="pwls")


@pytest.mark.parametrize("method", ["dct", "tnn"])
def test_slabs_stay_with_the_ranks_and_a_state_serves_any_number_of_them(team, method):
    study = events().replace(slices=7, slice_thickness=3.5, mu_map=None, truth=None)
    shared = SharedStudy(study, team)
    first, rest = (tr.solvers.create(method, slices=2, iterations=n) for n in (1, 2))
    ours, theirs, unbroken = first(shared).state, first(study).state, rest(study)
    (dual,), (whole,) = ours.duals.values, theirs.duals.values
    assert team.collected(len, dual.pieces) == pytest.approx([len(whole) / 3] * 3, rel=0.5)
    torch.testing.assert_close(ours.flatten(), theirs.flatten())
    assert_same(rest(shared, state=ours), unbroken)
    assert_same(rest(shared, state=rest.init(shared).restore(theirs.flatten())), unbroken)
    assert_same(rest(study, state=ours.gathered()), unbroken)


def test_slices_and_cameras_take_the_methods_that_need_bins_too(team):
    for kind, methods in {
        "stack": ("fbp", "osem", "dct", "ls_tv"),
        "precorrected": ("pwls",),
        "parallel hole": ("fbp", "osem", "sifads"),
        "pinhole": ("mlem",),
    }.items():
        study = SCANS[kind][0]()
        shared = SharedStudy(study, team)
        for name in methods:
            assert_same(solver(name)(shared), solver(name)(study), (kind, name))


@pytest.mark.parametrize("make", [*IN_3D.values(), SCANS["stack"][0]], ids=[*IN_3D, "stack"])
def test_the_chosen_weight_and_the_checks_are_those_of_one_process(team, make, monkeypatch):
    asked = {"weight": "auto", "iterations": 2, "compare": [solver("mlem")], "uncertainty": 2}
    monkeypatch.setattr("torchrecon.metrics.without_truth._HALVINGS", 2)
    ours, theirs = (reconstructed(each, make, "dct", **asked) for each in (team, None))
    assert_same(ours, theirs)
    assert ours.weight_search.scores == pytest.approx(theirs.weight_search.scores, rel=1e-6)
    assert ours.comparison.excess == pytest.approx(theirs.comparison.excess, rel=1e-4)
    assert ours.comparison.errors == pytest.approx(theirs.comparison.errors, rel=1e-4)
    assert difference(ours.uncertainty.image, theirs.uncertainty.image) < 1e-5
    assert (ours.notices, ours.applied) == (theirs.notices, theirs.applied)
    if make in IN_3D.values():
        assert ours.applied["scatter"] == ours.applied["randoms"] == "applied"


@pytest.mark.parametrize("make", IN_3D.values(), ids=IN_3D)
def test_the_fit_to_the_counts_is_that_of_all_the_counts(team, make):
    study = make()
    ours, theirs = (each.count_fit(study.truth) for each in (SharedStudy(study, team), study))
    torch.testing.assert_close((ours.frames, ours.sinogram), (theirs.frames, theirs.sinogram))
    assert ours.deviance_per_bin == pytest.approx(theirs.deviance_per_bin)


@pytest.mark.parametrize(
    ("make", "field"), [(IN_3D["events"], "events"), (IN_3D["sinogram"], "counts")], ids=IN_3D
)
def test_the_whole_scan_is_freed_before_the_first_iteration(team, make, field):
    wholes, are_freed = [], []

    def read():
        study = make()
        wholes.append(weakref.ref(getattr(study, field).untyped_storage()))
        assert wholes[0]() is not None
        return study

    look = [lambda progress: are_freed.append(wholes[0]() is None)]
    reconstructed(team, read, "osem", iterations=1, callbacks=look)
    assert are_freed == [True]


def test_each_rank_holds_a_third_and_they_make_the_whole(team):
    for study, field, path in ((events(), "events", "lists"), (sinogram(), "counts", "data")):
        shared, whole = SharedStudy(study, team), getattr(study, field)
        for held in team.collected(attrgetter(path), shared.parts._shares):
            own = held[field] if isinstance(held, dict) else held.counts
            assert own.numel() == pytest.approx(whole.numel() / 3, rel=0.26)
        assert getattr(shared.whole(), field).equal(whole)


def test_a_rank_frees_what_rank_0_no_longer_refers_to(team):
    values = team.kept(torch.zeros, 3)
    references = team.kept(weakref.ref, values)
    assert not any(each is None for each in team.collected(weakref.ref.__call__, references))
    del values
    gc.collect()
    assert team.collected(weakref.ref.__call__, references) == [None] * 3


def test_nothing_listens_beyond_this_machine(team):
    assert team.summed(torch.ones, 1) == 3
    others = [end for each in workers() for end in each.net_connections()]
    ports = {end.raddr.port for end in others if end.raddr}
    own = [end for end in psutil.Process().net_connections() if end.laddr.port in ports]
    assert len(workers()) == 2 and any(end.status == "LISTEN" for end in own)
    assert all(ip_address(end.laddr.ip).is_loopback for end in (*own, *others))
