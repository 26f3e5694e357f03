"""The charts of a head's motion."""

from typing import Any

import torch

from torchrecon.geometry.motion import Motion
from torchrecon.report.charts import Series, line_chart, time_axis
from torchrecon.report.page import Section

_MOST_SAMPLES = 600


def motion_section(motion: Motion | None, starts: Any, durations: Any) -> Section | None:
    """Return the six numbers of the pose, over the time of some frames."""
    if motion is None:
        return None
    start, end = float(starts[0]), float(starts[-1] + durations[-1])
    samples, shares = motion.during(start, end - start)
    ends = start + (end - start) * shares.cumsum(0)
    spans = torch.stack([ends - (end - start) * shares, ends], 1)
    stride = 1 + len(samples) // _MOST_SAMPLES
    samples, (times, x_label) = samples[::stride], time_axis(spans[::stride].flatten())
    poses = motion.poses[samples]
    guessed = samples < 0 if motion.estimated is None else ~motion.estimated[samples]
    charts = []
    for title, label, values in (
        ("Shifts", "mm", poses[:, :3]),
        ("Turns", "Degrees", poses[:, 3:]),
    ):
        lines = zip("xyz", values.repeat_interleave(2, 0).T, strict=True)
        word = "Along" if label == "mm" else "About"
        series = [Series(f"{word} {axis}", times, line) for axis, line in lines]
        if guessed.any():
            middles = times.view(-1, 2)[guessed].mean(1).repeat_interleave(3)
            series.append(Series("Not estimated", middles, values[guessed], "dots", 7))
        charts.append(line_chart(title, series, x_label, label, from_zero=True))
    note = (
        "How the head lay, beside the pose in which the images show it. motion.tsv has the numbers."
    )
    return Section("Head motion", charts, note)
