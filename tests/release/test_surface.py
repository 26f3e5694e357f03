"""A program or a command line that was written for a release still runs. Additions are free."""

import pytest

import torchrecon as tr
from tests.release.pinned import RELEASES, table
from tests.release.surface import command_surface, parameters, python_surface, weight_shapes

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
_BY_POSITION = ("positional_only", "positional_or_keyword", "var_positional")


def broken_calls(released, today):
    """Return the ways in which a call that fitted the `released` parameters could now fail."""
    faults, now = [], {name: (place, *rest) for place, (name, *rest) in enumerate(today)}
    for place, (name, kind, *default) in enumerate(released):
        if kind.startswith("var_"):
            faults += [f"*{name} is gone"] * (kind not in [each[1] for each in today])
        elif name not in now:
            faults.append(f"{name} is gone")
        else:
            new_place, new_kind, *new_default = now.pop(name)
            faults += [f"{name} is {new_kind}"] * (new_kind not in (kind, "positional_or_keyword"))
            faults += [f"{name} has moved"] * (kind in _BY_POSITION and new_place != place)
            faults += [f"{name} has another default"] * (default not in ([], new_default))
    required = (
        name for name, (_, kind, *default) in now.items() if not default and "var_" not in kind
    )
    return faults + [f"{name} is new and has no default" for name in required]


# Its default of true became null, which means true unless the blood's own files say otherwise.
ASK_THE_FILES = {"blood_decay_corrected"}


def broken_promises(released, today):
    if today is None:
        return ["is gone"]
    faults = []
    if "parameters" in released:
        faults += broken_calls(released["parameters"], today.get("parameters", []))
        faults += ["cannot be called"] * ("parameters" not in today)
    for kept in ("bases", "choices"):
        faults += [f"lost {each}" for each in {*released.get(kept, ())} - {*today.get(kept, ())}]
    added = {*today.get("abstract", ())} - {*released.get("abstract", ())}
    faults += [f"subclasses must now write {each}" for each in added]
    return faults + ["has another value"] * (released.get("value") != today.get("value"))


@each_release
def test_every_public_name_signature_and_attribute_stays(release):
    today = python_surface()
    # A study may serve an attribute from its parts, where no class shows it.
    study = tr.load(release / "pet.h5")
    faults = {}
    for name, released in table(release, "python").items():
        owner, _, member = name.rpartition(".")
        served = owner == "torchrecon.Study" and hasattr(study, member)
        faults[name] = broken_promises(released, today.get(name, {} if served else None))
    assert not {name: each for name, each in faults.items() if each}


@each_release
def test_every_command_keeps_its_options_choices_and_defaults(release):
    today = command_surface()
    for owner, options in table(release, "commands").items():
        for name, default in options.items():
            assert name in today[owner], f"{owner} has lost {name}"
            if name.endswith("="):
                assert set(default) <= set(today[owner][name]), f"{owner} {name}"
            elif name not in ASK_THE_FILES:
                assert today[owner][name] == default, f"{owner} {name}"


@each_release
def test_a_network_of_every_method_has_the_weights_that_its_checkpoints_hold(release):
    released = table(release, "networks")
    assert {method: weight_shapes(method) for method in released} == released


@pytest.mark.parametrize(
    ("today", "fault"),
    [
        (lambda a, b=1, d=0, *, c=2, e=0: 0, None),
        (lambda a=0, b=1, c=2: 0, None),
        (lambda a, d=0, b=1, *, c=2: 0, "b has moved"),
        (lambda a, *, b=1, c=2: 0, "b is keyword_only"),
        (lambda a, b=3, *, c=2: 0, "b has another default"),
        (lambda a, b=1, *, c: 0, "c has another default"),
        (lambda a, b=1: 0, "c is gone"),
        (lambda a, b=1, *, c=2, d: 0, "d is new and has no default"),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(today, fault):
    released = parameters(lambda a, b=1, *, c=2: 0)
    assert broken_calls(released, parameters(today)) == [fault] * bool(fault)
