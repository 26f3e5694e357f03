"""The time and the size of the report of a full-size study. With a folder, the pages are kept."""

import sys
import time
from pathlib import Path

import torch

from torchrecon import Result, Study
from torchrecon.physics.count_fit import CountFit
from torchrecon.report import reconstruction_report, summarize

SHAPES = ((28, 127, 128, 128), (1, 127, 344, 344))


def noisy_body(shape: tuple[int, ...]) -> tuple[Study, Result]:
    """Return a study with regions and attenuation, and an image whose noise hardly compresses."""
    frames, slices, size, _ = shape
    line = torch.linspace(-1, 1, size)
    radius = (1.6 * line[:, None] ** 2 + line**2).sqrt().expand(shape[1:])
    body = radius < 0.8
    image = torch.empty(shape).uniform_(0.3, 1.7, generator=torch.Generator().manual_seed(0))
    study = Study(
        counts=torch.ones(frames, slices, 4, 8),
        frame_duration=[60.0] * frames,
        bin_size=2.0,
        pixel_size=2.0,
        image_shape=(size, size),
        labels=body * (1 + 12 * radius).long(),
        mu_map=0.0096 * body,
    )
    return study, Result(image=image.mul_(body * (2 + (9 * radius).sin())))


if __name__ == "__main__":
    for shape in SHAPES:
        study, result = noisy_body(shape)
        counts = CountFit(frames=torch.ones(2, shape[0]))  # the projection is not the report's work
        started = time.process_time()
        metrics = summarize(study, result, counts)
        page = reconstruction_report(study, result, metrics=metrics, counts=counts)
        print(f"{shape}: {time.process_time() - started:.1f} CPU s, {len(page) / 1e6:.1f} MB")
        for folder in sys.argv[1:]:
            Path(folder, f"report_{shape[-1]}.html").write_text(page, encoding="utf-8")
