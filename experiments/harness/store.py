"""Finished work on disk, so that a study resumes and several processes can share it."""

import hashlib
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchrecon
from torchrecon.io.atomic import atomic_path

Record = dict[str, Any]

_FORMAT = 1
_PLAIN = "plain.json"


def kept(folder: Path, key: Mapping[str, Any], work: Callable[[], Record]) -> Record:
    """Return the record stored under `key`. If there is none, do `work` and store its record.

    A record holds tensors and what JSON can hold. `key` must name all that determines it.
    """
    text = json.dumps([_FORMAT, torchrecon.__version__, key], sort_keys=True)
    path = folder / f"{hashlib.sha256(text.encode()).hexdigest()[:24]}.npz"
    if not path.exists():
        record = work()
        arrays = {name: x.numpy() for name, x in record.items() if isinstance(x, Tensor)}
        plain = {name: x for name, x in record.items() if name not in arrays}
        with atomic_path(path) as partial:
            np.savez(partial, **arrays, **{_PLAIN: json.dumps({"key": key, "values": plain})})
    with np.load(path) as file:
        tensors = {name: torch.from_numpy(file[name]) for name in file if name != _PLAIN}
        return json.loads(file[_PLAIN].item())["values"] | tensors
