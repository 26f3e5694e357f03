"""The checks that a run can be asked for: a comparison with other methods, and its uncertainty."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from hashlib import sha256
from itertools import count
from pathlib import Path
from typing import Any, Self

from torchrecon.errors import InputError, check_count
from torchrecon.io.files import naming
from torchrecon.learning.recipes import plain
from torchrecon.metrics.without_truth import (
    RESAMPLES,
    check_raw_counts,
    compare_methods,
    estimate_uncertainty,
)
from torchrecon.physics import Study
from torchrecon.solvers import Comparison, Result, Solver, Uncertainty
from torchrecon.solvers.memory import frame_bytes
from torchrecon.solvers.methods import REGISTRY, defaults
from torchrecon.workflows.hardware import Hardware
from torchrecon.workflows.reconstruction.choice import Choice, choose
from torchrecon.workflows.reconstruction.watcher import Watcher

# Of the series: the run's own image, and the sums over the resamples.
_COPIES_KEPT = 4


@dataclass(frozen=True)
class Checks:
    """The other methods by their names in the comparison, and the number of resamples, if any."""

    rivals: Mapping[str, Choice] = field(default_factory=dict)
    resamples: int | None = None

    @classmethod
    def of(cls, choice: Choice, compare: Any, uncertainty: Any) -> Self:
        """Return what the options `compare` and `uncertainty` ask of a run with this choice."""
        resamples = RESAMPLES if uncertainty is True else None
        if not isinstance(uncertainty, bool | None):
            resamples = check_count("uncertainty, if not true or false,", uncertainty, 2)
        listed = compare if isinstance(compare, list | tuple) else [compare] * (compare is not None)
        named = {_name(choice): choice}
        with naming("compare"):
            for each in listed:
                name, rival = _rival(each)
                if name not in named or rival.name not in REGISTRY:
                    unique = (f"{name} ({number})" if number > 1 else name for number in count(1))
                    named[next(each for each in unique if each not in named)] = rival
            if listed and len(named) < 2:
                raise InputError(f"The run's own method is {_name(choice)}. Name another.")
        del named[_name(choice)]
        return cls(named, resamples)

    @property
    def settings(self) -> dict[str, Any]:
        """The two options as plain values."""
        return {"compare": [c.method for c in self.rivals.values()], "uncertainty": self.resamples}

    def marked(self, run: str) -> str:
        """Return the text that identifies a finished run, with these checks if there are any."""
        asked = self.rivals or self.resamples
        return f"{run} {sha256(repr(self.settings).encode()).hexdigest()}" if asked else run

    def refuse(self, choice: Choice, study: Study, hardware: Hardware) -> None:
        """Refuse now what would otherwise fail after the reconstruction."""
        if not self.rivals and not self.resamples:
            return
        check_raw_counts(study, "compare=" if self.rivals else "uncertainty=")
        for name, rival in self.rivals.items():
            with naming(f"compare: {name}"):
                rival.solver.check(study)
        series = len(study.frame_start) * frame_bytes(study)
        kept = (_COPIES_KEPT + len(self.rivals)) * series + study.parts.memory()
        most = max(each.memory(study) for each in (choice, *self.rivals.values()))
        hardware.check_room(
            most + kept, study, "Reconstructing parts of the counts beside the whole"
        )

    def added_to(self, result: Result, choice: Choice, study: Study, watcher: Watcher) -> Result:
        """Return the result of `choice` with its comparison and its uncertainty."""
        if self.rivals:
            result = replace(result, comparison=self._comparison(choice, study, watcher))
        if self.resamples:
            solver = _as_it_ran(choice.solver_on(study.data.like.device), result)
            labels = result.labels if study.labels is None else study.labels
            uncertainty = _uncertainty(solver, study, self.resamples, labels, watcher)
            result = replace(result, uncertainty=uncertainty)
        return result

    def _comparison(self, choice: Choice, study: Study, watcher: Watcher) -> Comparison:
        def run(name: str, contender: Choice, shown: Study) -> Result:
            watcher.checking(f"Comparing on held-out counts: {name}")
            return contender.solver_on(study.data.like.device)(shown)

        contenders = {_name(choice): choice, **self.rivals}
        return compare_methods(study, {k: partial(run, k, v) for k, v in contenders.items()})


def _uncertainty(
    solver: Solver, study: Study, resamples: int, labels: Any, watcher: Watcher
) -> Uncertainty:
    numbers = count(1)

    def run(resample: Study) -> Result:
        watcher.checking(f"Reconstructing resample {next(numbers)} of {resamples}")
        return solver(resample)

    return estimate_uncertainty(study, run, resamples, labels=labels)


def _as_it_ran(solver: Solver, result: Result) -> Solver:
    """Hold the weight and the last iteration. Their jumps would be magnified like noise."""
    held: dict[str, Any] = {"iterations": result.history[-1].iteration, "tolerance": 0.0}
    if result.weight_search is not None:
        held |= {"weight": result.weight_search.weight, "auto_weight": False}
    return solver.replace(**held)


def _rival(given: Any) -> tuple[str, Choice]:
    if isinstance(given, Path) or (isinstance(given, str) and given.endswith(".ckpt")):
        return str(given), choose(None, given, {})
    options = dict(given) if isinstance(given, Mapping) else {"name": given}
    if (method := options.pop("name", None)) is None:
        raise InputError(f"{given} names no method. Write one as {{name:dct,weight:2}}.")
    rival = choose(method, None, options)
    return _name(rival), rival


def _name(choice: Choice) -> str:
    """Return a method's name, with those of its options that are not the defaults."""
    usual = plain(defaults(choice.name)) if choice.name in REGISTRY else {}
    changed = (f"{k}={choice.method[k]}" for k in usual if choice.method[k] != usual[k])
    return " ".join([choice.name, *changed])
