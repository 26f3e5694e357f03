"""One method on one scan: its tuning and its runs."""

import hashlib
import logging
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from torch import Tensor

from experiments.harness.scans import TUNING, Scan
from experiments.harness.store import Record, kept
from experiments.harness.tuning import Options, search, stop_and_filter
from torchrecon import Study, learning, solvers
from torchrecon.errors import InputError
from torchrecon.operators.transforms.blur import gaussian_filter
from torchrecon.solvers import Result, Solver, State
from torchrecon.solvers.methods import defaults

log = logging.getLogger(__name__)


def images(result: Result, expected: Study) -> Record:
    return {"image": result.image, "labels": result.labels, "K1": result.maps.get("K1")}


@dataclass(frozen=True)
class Protocol:
    """What a study says in code, not in its configuration.

    Attributes:
        loss: Of an image of the scan's tuning realisation; every method is tuned for the least.
        keep: What to store of a result, given the scan without noise.
        variants: Other ways to call a solver, `(solver, study, state)`, by a method's `variant`.
    """

    loss: Callable[[Tensor, Scan], Tensor]
    keep: Callable[[Result, Study], Record] = images
    variants: Mapping[str, Callable[[Solver, Study, State | None], Result]] = field(
        default_factory=dict
    )


class Cell:
    """One entry of a study's `methods`, on one scan.

    The entry is a method's `name` and options, or a `checkpoint`. `tune` lists the options to
    search, from the given values. `like` names the entry whose tuned values it borrows. With
    `mri`, the method gets the scan's MRI as its anatomy.
    """

    def __init__(
        self, scan: Scan, label: str, config: Mapping[str, Any], protocol: Protocol
    ) -> None:
        self.scan, self.label, self._config, self._protocol = scan, label, config, protocol
        given = dict(scan.settings.get("methods", config["methods"])[label])
        self._tuned_names, self._like = given.pop("tune", []), given.pop("like", None)
        self._variant, self._checkpoint = given.pop("variant", None), given.pop("checkpoint", None)
        self._method, self._guided = given.pop("name", None), given.pop("mri", False)
        self._start = defaults(self._method) | given if self._method else {}
        if config["most_iterations"] and "iterations" in self._start:
            self._start["iterations"] = min(self._start["iterations"], config["most_iterations"])

    def __str__(self) -> str:
        return f"{self.scan.name}/{self.label}"

    @cached_property
    def tuning(self) -> Record:
        """The `best` values of the tuned options, those `unbracketed`, and the `trials`."""
        if self._like:
            return Cell(self.scan, self._like, self._config, self._protocol).tuning
        searched = self._tuned_names and self._config["most_trials"]
        if not searched and "fwhm" not in self._tuned_names:
            return {"best": {}, "unbracketed": [], "trials": []}
        plan = self._protocol.loss.__name__, self._tuned_names, self._config["most_trials"]
        return self._kept(["tuning", *plan], self._start, self._tune)

    @property
    def options(self) -> Options:
        return self._start | self.tuning["best"]

    def run(self, realisation: int, **changes: Any) -> Record:
        """Return what the protocol keeps of a run, with its CPU `seconds` and its `iterations`."""
        options = self.options | changes

        def work() -> Record:
            study, solver = self._study(realisation), self.solver(**options)
            started = time.process_time()
            result = self._solve(solver, study)
            seconds = time.process_time() - started
            iterations = result.state.iteration if result.state else 0
            log.info(f"{self} {realisation} {changes}: {iterations} iterations, {seconds:.1f} s")
            record = self._protocol.keep(result, self.scan.expected(realisation))
            return record | {"seconds": seconds, "iterations": iterations}

        return self._kept(["run", self._protocol.keep.__name__, realisation], options, work)

    def derived(self, work: Callable[..., Record], *arguments: Any) -> Record:
        """Return `work(self, *arguments)`, which is kept as a run is."""
        return self._kept([work.__name__, *arguments], self.options, lambda: work(self, *arguments))

    def solver(self, **options: Any) -> Solver:
        if self._checkpoint:
            return learning.load_network(self._checkpoint).as_solver()
        return solvers.create(self._method, **options)

    def _study(self, realisation: int) -> Study:
        study = self.scan.measured(realisation)
        return study.replace(anatomy=self.scan.mri()) if self._guided else study

    def _solve(self, solver: Solver, study: Study, state: State | None = None) -> Result:
        if self._variant:
            return self._protocol.variants[self._variant](solver, study, state)
        return solver(study, state=state)

    def _kept(self, what: list[Any], options: Options, work: Callable[[], Record]) -> Record:
        method = self._method or hashlib.sha256(Path(self._checkpoint).read_bytes()).hexdigest()
        key = {"what": what, "scan": self.scan.key, "method": [method, self._variant, options]}
        key |= {"mri": self.scan.settings["mri"]} if self._guided else {}
        return kept(Path(self._config["store"]), key, work)

    def _tune(self) -> Record:
        study, trials, state = self._study(TUNING), [], None

        def score(image: Tensor, **options: float) -> float:
            trials.append(options | {"loss": float(self._protocol.loss(image, self.scan))})
            return trials[-1]["loss"]

        def loss(options: Options) -> float:
            try:
                solver = self.solver(**self._start | options)
            except InputError:  # beyond the option's range
                return math.inf
            score(self._solve(solver, study).image, **options)
            log.info(f"{self} tuning: {trials[-1]}")
            return trials[-1]["loss"]

        def loss_after(count: int) -> Callable[[float], float]:
            nonlocal state
            result = self._solve(self.solver(**self._start | {"iterations": count}), study, state)
            state = result.state
            return lambda fwhm: score(
                gaussian_filter(result.image, fwhm, study.voxel_size), iterations=count, fwhm=fwhm
            )

        if "fwhm" in self._tuned_names:
            best, unbracketed = stop_and_filter(loss_after, self._start["iterations"])
        else:
            most = self._config["most_trials"]
            best, unbracketed = search(loss, self._start, self._tuned_names, most)
        log.info(f"{self} tuned: {best}")
        return {"best": best, "unbracketed": unbracketed, "trials": trials}
