"""What a release left unfinished goes on to the same end, whatever options and fields are added."""

import json
import shutil
from dataclasses import dataclass, make_dataclass, replace
from inspect import Parameter, Signature, signature
from pathlib import Path

import pytest
import torch

import torchrecon as tr
from tests.release.pinned import RELEASES, assert_same_image, cases_with_states
from tests.release.runs import STOPPED_AT, TRAINING, reconstruction
from torchrecon.cli import main, usage
from torchrecon.io.stored.fingerprints import fingerprint
from torchrecon.learning import load_network, save_network
from torchrecon.solvers import methods

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


class DampedDCT(tr.regularizers.PatchDCT):
    """`PatchDCT` as a later release might have it."""

    def __init__(self, *arguments, damping=(1.0, 1.0), **options):
        super().__init__(*arguments, **options)
        self.damping = damping


DampedDCT.__name__ = "PatchDCT"
DampedDCT.__signature__ = Signature(
    [
        *signature(tr.regularizers.PatchDCT).parameters.values(),
        Parameter("damping", Parameter.KEYWORD_ONLY, default=(1.0, 1.0)),
    ]
)


@dataclass(frozen=True)
class Crystals:
    positions: torch.Tensor

    def to_arrays(self):
        return {"positions": self.positions, "name": "ring", "gaps": None}


def later(study, **fields):
    """Return the study as one with three more fields, and in another order, would show it."""

    class Later:
        def __getattr__(self, name):
            return getattr(study, name)

        def __init__(self, detectors=None, prompts=None, gated=False):
            self.added = {"detectors": detectors, "prompts": prompts, "gated": gated}

        def fields(self):
            return self.added | dict(reversed(study.fields().items()))

    return Later(**fields)


@pytest.fixture
def later_options(monkeypatch, tmp_path_factory):
    """Give `dct`, the training plan and each command's settings a new option."""
    entry = methods.REGISTRY["dct"]
    monkeypatch.setitem(methods.REGISTRY, "dct", replace(entry, regularizer=DampedDCT))
    fields = [("warm_up", float, 0.05)]
    plan = make_dataclass("Plan", fields, bases=(tr.learning.Plan,), frozen=True, kw_only=True)
    monkeypatch.setattr(tr.learning, "Plan", plan)

    conf = tmp_path_factory.mktemp("later") / "conf"
    shutil.copytree(usage.files("torchrecon.conf"), conf)
    for name, line in {
        "method/dct": "damping: [1.0, 1.0]",
        "common": "motion: {model: none}",
    }.items():
        with (conf / f"{name}.yaml").open("a", encoding="utf-8") as file:
            file.write(f"{line}\n")
    monkeypatch.setattr(usage, "files", lambda package: conf)
    monkeypatch.setattr("torchrecon.cli.launch._CONFIGS", str(conf))


def resume(case, *options):
    shutil.copy(f"states/{case}.h5", "out/state.h5")
    return main([*reconstruction(*case.split("-")), "out=out", "resume=true", *options])


def resume_training(*options):
    shutil.copy("stopped.ckpt", "out/last.ckpt")
    return main([*TRAINING, "out=out", "resume=true", *options])


@pytest.mark.parametrize(("release", "case"), cases_with_states())
def test_a_state_of_every_method_resumes(release, case, inside):
    assert resume(case) == 0
    assert_same_image(tr.io.load_result("out/result.h5").image, release, case)


@each_release
@pytest.mark.parametrize("case", ["pet-dct", "pet-trained.ckpt"])
def test_a_state_resumes_after_options_are_added(release, case, inside, later_options, capsys):
    assert resume(case) == 0
    assert f"Resuming after iteration {STOPPED_AT}" in capsys.readouterr().out
    assert "damping" in Path("out/config.yaml").read_text("utf-8")
    assert_same_image(tr.io.load_result("out/result.h5").image, release, case)


@each_release
def test_a_state_is_refused_where_an_added_option_is_used(release, inside, later_options, capsys):
    assert resume("pet-dct", "method.damping=[1.0,0.5]") == 1
    assert "other settings" in capsys.readouterr().err


@each_release
def test_training_resumes_after_options_are_added(release, inside, later_options, capsys):
    for option, message in {
        "method.damping=[1.0,0.5]": "had method.damping=[1.0, 1.0], not [1.0, 0.5]",
        "motion.model=rigid": "had motion.model=none, not rigid",
    }.items():
        assert resume_training(option) == 1
        assert message in capsys.readouterr().err
    assert resume_training() == 0
    assert f"Step {STOPPED_AT}/" not in capsys.readouterr().out
    stored = json.loads((release.parents[1] / "stored/v1/train_metrics.json").read_text("utf-8"))
    assert stored.keys() <= json.loads(Path("out/metrics.json").read_text("utf-8")).keys()
    resumed, unbroken = (load_network(file) for file in ("out/last.ckpt", "trained.ckpt"))
    study = tr.load("pet.h5")
    torch.testing.assert_close(resumed(study), unbroken(study), rtol=1e-3, atol=1e-3)
    assert not torch.allclose(load_network("stopped.ckpt")(study), unbroken(study), 1e-3, 1e-3)


@each_release
def test_saved_settings_serve_after_options_are_added(release, inside, later_options, capsys):
    saved = str(release)
    assert main(["reconstruct", "--config-dir", saved, "--config-name", "config", "out=b"]) == 0
    assert_same_image(tr.io.load_result("b/result.h5").image, release, "pet-osem")
    assert "motion" in Path("b/config.yaml").read_text("utf-8")

    shutil.copy("b/result.h5", "out")
    shutil.copy("config.yaml", "out")
    command = [*reconstruction("pet", "osem"), "out=out", "resume=true"]
    assert main(command) == 0
    assert "Nothing to resume" in capsys.readouterr().out
    assert main([*command, "motion.model=rigid"]) == 1


def test_a_network_of_ones_own_solver_loads_after_an_option_is_added(tmp_path):
    def solver(penalty):
        return tr.solvers.FPPG(penalty + tr.regularizers.Quadratic())

    save_network(tr.unroll(solver(tr.regularizers.PatchDCT()), 2), tmp_path / "a.ckpt")
    assert load_network(tmp_path / "a.ckpt", solver(DampedDCT())).iterations == 2
    with pytest.raises(tr.InputError, match=r"damping = \[1.0, 1.0\]"):
        load_network(tmp_path / "a.ckpt", solver(DampedDCT(damping=(1.0, 0.5))))


@each_release
def test_added_fields_of_a_study_count_only_where_they_are_given(release):
    study = tr.load(release / "pet.h5")
    pairs = torch.arange(12).view(2, 6).T  # not contiguous
    changes = [{}, {"gated": True}, {"prompts": pairs}, {"prompts": pairs.flip(0)}]
    changes += [{"detectors": Crystals(torch.ones(4, 3) * size)} for size in (1, 2)]
    digests = [fingerprint(later(study, **fields), {}) for fields in changes]
    assert digests[0] == fingerprint(study, {})
    assert len(set(digests)) == len(changes)
    assert fingerprint(later(study, prompts=pairs.contiguous()), {}) == digests[2]
    assert fingerprint(later(study, detectors=Crystals(torch.ones(4, 3))), {}) == digests[4]
    with pytest.raises(TypeError, match="to_arrays"):
        fingerprint(later(study, detectors=object()), {})
