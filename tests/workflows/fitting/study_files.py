"""The files of a small receptor study, whose curves come from an ODE solver."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pandas

from tests.kinetics.solved import BLOOD, FRAMES, reference, target
from torchrecon.cli import main

BPND = {"cerebellum": 0.0, "putamen": 2.5, "cortex": 0.5}
NUMBERS = {"cerebellum": 8, "putamen": 12, "cortex": 1000}
TIMES = {"FrameTimesStart": FRAMES.start.tolist(), "FrameDuration": FRAMES.duration.tolist()}
LABELS = np.zeros((14, 12, 5), np.int32)
LABELS[1:4, 1:11], LABELS[5:8, 4:7, 1:4], LABELS[9:13, 1:11] = NUMBERS.values()


def curves():
    return {name: (target(b, 1.1) if b else reference()).numpy() for name, b in BPND.items()}


def series():
    """Return `(x, y, z, frames)`."""
    return sum(np.multiply.outer(NUMBERS[name] == LABELS, x) for name, x in curves().items())


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text if isinstance(text, str) else json.dumps(text), encoding="utf-8")


def write_table(name, columns):
    write(name, pandas.DataFrame(columns).to_csv(sep="\t", index=False))


def write_tacs(name, columns=None, unit=" [kBq/mL]"):
    regions = {region + unit: values for region, values in (columns or curves()).items()}
    write_table(name, {"frame_start": FRAMES.start, "frame_end": FRAMES.end, **regions})


def write_blood(name, scale=1.0):
    write_table(name, {"time": BLOOD.time, "plasma_radioactivity [kBq/mL]": scale * BLOOD.plasma})


def write_image(name, data, **sidecar):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    nibabel.save(nibabel.Nifti1Image(np.asarray(data, np.float32), np.diag([2, 2, 3, 1.0])), name)
    if np.ndim(data) == 4:
        write(str(name).partition(".nii")[0] + ".json", {"Units": "kBq/mL", **TIMES, **sidecar})


def write_names(name):
    write_table(name, {"index": NUMBERS.values(), "name": NUMBERS.keys()})


def command(line, out="out"):
    return main(["fit", *line.split(), f"out={out}"])


def results(name="out/parameters.tsv", index="region"):
    return pandas.read_csv(name, sep="\t", index_col=index)
