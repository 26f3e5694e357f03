"""TensorBoard events, written while a solver runs."""

import math
import os
import time
from pathlib import Path
from typing import Self

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor

from torchrecon.io.arrays.hdf5 import as_numpy
from torchrecon.io.files import user_path
from torchrecon.physics import Study
from torchrecon.physics.spect import as_imaged
from torchrecon.report.pictures import contact_sheet
from torchrecon.report.summary import truth_figures
from torchrecon.solvers import Progress, Result

_MOST_FRAMES = 8
_LOOKS = 10
# Of a larger image, each look's SSIM would take seconds. metrics.json has the last one's.
_MOST_FOR_SSIM = 2**23


class TensorBoard:
    """A solver callback that logs the objective and the change at every record.

    Pictures, and figures against the truth, cost more: they are logged about ten times a run.
    Use it in a `with` block. Each event is on disk at once, so a killed run loses none.
    """

    def __init__(self, folder: str | Path, study: Study) -> None:
        self._folder, self._study = user_path(folder), study
        self._records: RecordWriter | None = None
        self._next_look = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._records is not None:
            self._records.close()

    def __call__(self, progress: Progress) -> None:
        step = progress.state.iteration
        if progress.recorded:
            record = progress.history[-1]
            self._log(step, {"objective": record.objective, "change": record.change})
        if self._next_look <= step < progress.total:
            self._look(step, progress.state.image)
            self._next_look = step + min(step, math.ceil(progress.total / _LOOKS))

    def finish(self, result: Result) -> None:
        """Log the final image, after any post-filter."""
        self._look(result.history[-1].iteration if result.history else 0, result.image)

    def _look(self, step: int, image: Tensor) -> None:
        truth = as_imaged(self._study, image).truth
        figures: dict[str, float] = {}
        if truth is not None and truth.any():
            figures = truth_figures(image, truth, with_ssim=image.numel() <= _MOST_FOR_SSIM)[0]
        planes = image[:, image.shape[1] // 2] if image.ndim == 4 else image
        planes = planes[:: math.ceil(len(planes) / _MOST_FRAMES)]
        picture = Summary.Image(
            height=planes.shape[1],
            width=planes.shape[2] * len(planes),
            colorspace=3,
            encoded_image_string=contact_sheet(as_numpy(planes)),
        )
        scalars = {f"metrics/{name}": value for name, value in figures.items()}
        self._log(step, scalars, Summary.Value(tag="image", image=picture))

    def _log(self, step: int, scalars: dict[str, float], *others: Summary.Value) -> None:
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
        self._write(Event(step=step, summary=Summary(value=[*values, *others])))

    def _write(self, event: Event) -> None:
        if self._records is None:
            self._folder.mkdir(parents=True, exist_ok=True)
            file = self._folder / f"events.out.tfevents.{time.time():.6f}.{os.getpid()}"
            self._records = RecordWriter(file.open("wb"))
            self._write(Event(file_version="brain.Event:2"))
        event.wall_time = time.time()
        self._records.write(event.SerializeToString())
        self._records.flush()
