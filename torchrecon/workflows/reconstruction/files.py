"""The folder of a reconstruction: its saved state while it runs, and its files at the end."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from torchrecon.errors import InputError, check_positive
from torchrecon.io.atomic import write_errors, write_json, write_text
from torchrecon.io.stored.earlier_readings import digest_to_resume
from torchrecon.io.stored.fingerprints import fingerprint
from torchrecon.io.stored.results import RESULT_FILE, load_result, save_result
from torchrecon.io.stored.saved_state import saved_digest
from torchrecon.io.tables.motion import MOTION_FILE, write_motion
from torchrecon.physics import Study
from torchrecon.physics.count_fit import CountFit
from torchrecon.physics.spect import as_imaged
from torchrecon.report import TensorBoard, reconstruction_report, summarize
from torchrecon.solvers import Result, Solver
from torchrecon.solvers.base import Callback
from torchrecon.stops import is_from_outside
from torchrecon.workflows.output import OutputFolder, holds_run
from torchrecon.workflows.reconstruction.checks import Checks
from torchrecon.workflows.reconstruction.choice import Choice
from torchrecon.workflows.reconstruction.export import DICOM_FOLDER, Export
from torchrecon.workflows.reconstruction.extending import FINISHED_FILE, Extension, StateKeeper
from torchrecon.workflows.reconstruction.resuming import STATE_FILE, StateSaver, solve
from torchrecon.workflows.reconstruction.review import review
from torchrecon.workflows.reconstruction.watcher import Watcher


@dataclass(frozen=True)
class Account:
    """What the files say about how a run was asked for.

    Attributes:
        subject: The scan, as the report names it.
        settings: Those that the report lists.
        config: The text of config.yaml.
        regions: Returns the names of the labels, if they have any.
    """

    subject: str
    settings: Mapping[str, Any]
    config: str
    regions: Callable[[], dict[str, int] | None] = lambda: None


class RunFolder:
    """`out`, checked at once so that no work is done in vain."""

    def __init__(
        self, path: Path, account: Account, *, overwrite: bool, resume: bool, save_every: float
    ) -> None:
        self.path, self.account, self.resume = path, account, resume
        self._export = Export(account.settings)
        self._keeper = StateKeeper(account.settings.get("keep_state", "auto"))
        self._extension: Extension | None = None
        self.interval = check_positive("save_every", save_every, or_zero=True)
        started = holds_run(path, STATE_FILE, "an unfinished run", resume, overwrite)
        self.resuming = started and resume
        # The run that saved the state was allowed to write here, and so is its continuation.
        self._overwrite = overwrite or self.resuming
        # Only the scan can tell whether a finished result is this run's own.
        self._may_be_done = resume and not started and (path / FINISHED_FILE).is_file()
        self._output = None if self._may_be_done else self._opened()

    def continued(self, choice: Choice, study: Study, watcher: Watcher) -> Choice:
        """Return `choice`, as release 0.1.0 took it if the run here began that way.

        It also takes the run's digest for `run`, whose study may no longer hold all its data.
        """
        choice = self._as_begun(choice, study, watcher)
        self._run_digest = self._digest(study, choice.decisive())
        if self._may_be_done:
            self._extension = Extension.of(self.path, choice, partial(self._digest, study))
        return choice

    def _as_begun(self, choice: Choice, study: Study, watcher: Watcher) -> Choice:
        saved = self._saved_digest()
        earlier = None if saved is None else choice.as_released()
        if earlier is None or self._digest(study, earlier.decisive()) != saved:
            return choice
        changed = (f"{k}={v}" for k, v in earlier.method.items() if v != choice.method[k])
        watcher.notice(f"The run began with {', '.join(changed)}, as in release 0.1.0.")
        return earlier

    def run(
        self, solver: Solver, choice: Choice, checks: Checks, study: Study, watcher: Watcher
    ) -> Result:
        """Solve from the saved state if there is one, save as it goes, and write the files."""
        digest = self._run_digest
        finished = checks.marked(f"{digest} {solver.iterations}")
        self._export.prepare(study)
        if self._may_be_done and self._holds(finished):
            return self._finished_result(study, choice, watcher, finished)
        saver = StateSaver(self.path / STATE_FILE, digest, self.interval)
        saved = (saver.path, digest) if self.resuming else None
        if (earlier := self._extension) is not None:
            for notice in earlier.notices():
                watcher.notice(notice)
            as_it_ended = checks.marked(f"{digest} {earlier.limit}")
            if earlier.is_futile and self._holds(as_it_ended):
                return self._finished_result(study, choice, watcher, as_it_ended)
            saved = None if earlier.state is None else (earlier.state, earlier.digest)
            self._overwrite, self.resuming = True, saved is not None
        output = self._output or self._opened()
        if self.resume and saved is None and earlier is None:
            watcher.notice(f"There is no {STATE_FILE} in {self.path}: starting from the beginning.")
        events = self._events_folder(output)
        started = time.perf_counter()
        try:
            with write_errors(events), TensorBoard(events, study) as board:
                with watcher.iterations(choice.name) as callbacks:
                    every: Sequence[Callback] = [board, *callbacks]
                    result = solve(solver, study, saver, every, watcher, saved=saved)
                board.finish(result)
            solved = time.perf_counter()
            result = checks.added_to(result, choice, study, watcher)
            started += time.perf_counter() - solved  # the run's seconds are the method's own
            result, metrics = self._publish(output, study, choice, result, finished, started)
        except BaseException as reason:
            if isinstance(reason, InputError) or is_from_outside(reason):
                saver.rescue(reason)
            raise
        saver.path.unlink(missing_ok=True)
        watcher.written(result, metrics, self.path)
        return result

    def _finished_result(
        self, study: Study, choice: Choice, watcher: Watcher, finished: str
    ) -> Result:
        """Return the folder's result. If its DICOM is not as wanted, write its files anew."""
        result = load_result(self.path / RESULT_FILE)
        if not self._export.dicom or self._export.has_written(self.path):
            watcher.found_finished(self.path)
            return result
        self._overwrite, now = True, time.perf_counter()
        result = replace(result, image=result.image.to(study.data.like.device))
        result, metrics = self._publish(self._opened(), study, choice, result, finished, now)
        watcher.written(result, metrics, self.path)
        return result

    def _publish(
        self,
        output: OutputFolder,
        study: Study,
        choice: Choice,
        result: Result,
        finished: str,
        started: float,
    ) -> tuple[Result, dict[str, Any]]:
        """Write all the files, and return the result with all its notices, and its metrics."""
        result, counts = review(study, result)
        study = as_imaged(study, result.image)
        seconds = time.perf_counter() - started
        with output.publish() as folder:
            told = self._export.write(folder, study, result, choice.method)
            # Those notices end with these files, so the stored result does not keep them.
            stored = replace(result, notices=tuple(dict.fromkeys(result.notices)))
            result = replace(stored, notices=(*stored.notices, *told))
            metrics = {"method": choice.name, **summarize(study, result, counts)}
            metrics["iteration_limit"] = choice.method.get("iterations")
            metrics["tolerance"] = choice.method.get("tolerance")
            metrics["seconds"] = max(seconds, metrics["seconds"])
            self._write_report(folder, study, result, metrics, counts)
            save_result(
                stored, study, folder / RESULT_FILE, injection=self._export.injection(study)
            )
            if study.motion is not None:
                write_motion(folder / MOTION_FILE, study.motion)
            if "iterations" in choice.method:
                self._keeper.write(folder, self.path, stored, finished.partition(" ")[0])
            write_text(folder / FINISHED_FILE, finished)
        return result, metrics

    def _digest(self, study: Study, settings: Mapping[str, Any]) -> str:
        """Return the run's digest. One that is resumed keeps that which it was saved under."""
        if (saved := self._saved_digest()) is None:
            return fingerprint(study, settings)
        return digest_to_resume(saved, study, settings)

    def _saved_digest(self) -> str | None:
        if self.resuming:
            return saved_digest(self.path / STATE_FILE)
        if self._may_be_done and not self._overwrite:
            saved = (self.path / FINISHED_FILE).read_bytes().decode(errors="replace")
            return saved.partition(" ")[0]
        return None

    def _opened(self) -> OutputFolder:
        output = OutputFolder(self.path, self.account.config, overwrite=self._overwrite)
        if self._export.dicom:
            output.check_folder(DICOM_FOLDER)
        return output

    def _holds(self, finished: str) -> bool:
        same = (self.path / FINISHED_FILE).read_bytes() == finished.encode()
        return same and (self.path / RESULT_FILE).is_file()

    def _events_folder(self, output: OutputFolder) -> Path:
        events = self.path / "tensorboard"
        output.remove_leftovers()
        if output.overwrite and not self.resuming:
            (self.path / STATE_FILE).unlink(missing_ok=True)
            for file in events.glob("events.out.tfevents.*"):
                file.unlink()
        return events

    def _write_report(
        self, folder: Path, study: Study, result: Result, metrics: dict[str, Any], counts: CountFit
    ) -> None:
        page = reconstruction_report(
            study,
            result,
            title=f"Reconstruction with {metrics['method']}",
            subtitle=self.account.subject,
            metrics=metrics,
            counts=counts,
            regions=self.account.regions(),
            settings=self.account.settings,
        )
        write_json(folder / "metrics.json", metrics)
        write_text(folder / "report.html", page)
