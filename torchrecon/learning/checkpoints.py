"""A network as a file of tensors and plain values. It names a method, and never a class."""

from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

import torch

from torchrecon.errors import InputError
from torchrecon.io.atomic import atomic_path
from torchrecon.io.files import first_bytes, parsing, reading, user_path
from torchrecon.learning.network import Unrolled
from torchrecon.learning.recipes import describe, plain, usual_settings
from torchrecon.solvers import Solver, create
from torchrecon.solvers.released import as_released

FORMAT = "torchrecon network"
# Raise it whenever the block's inputs or the scale of a weight change, as well as the layout.
VERSION = 1
_FOREIGN = "This is not a torchrecon network. Give the model.ckpt that torchrecon train wrote."


def save_network(
    network: Unrolled, path: str | Path, config: Mapping[str, Any] | None = None
) -> None:
    """Write a network atomically, with any settings that are worth keeping beside it.

    If no named method makes its solver, `load_network` will need that solver again.
    """
    write_checkpoint(user_path(path), content_of(network, config))


def load_network(path: str | Path, solver: Solver | None = None) -> Unrolled:
    """Return a saved network, on the CPU. Nothing in the file is run or imported.

    Args:
        path: The file.
        solver: The solver that was unrolled. Only one that has no name is needed.
    """
    with reading(path) as file:
        content = read_checkpoint(file)
        try:
            network = _rebuilt(content, solver)
            network.load_state_dict(content["weights"], assign=True)
        except (KeyError, TypeError, AttributeError, RuntimeError) as error:
            detail = " ".join(str(error).split())[:200]
            raise InputError(f"Its parts do not fit together ({detail}). Train it again.") from None
        if not all(each.isfinite().all() for each in network.parameters()):
            raise InputError("Its weights hold NaN or infinity. Train it again.")
    return network


def content_of(network: Unrolled, config: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return what a checkpoint holds."""
    method = network.method
    return {
        "format": FORMAT,
        "version": VERSION,
        "method": method,
        "solver": describe(network.solver) if method is None else None,
        "network": plain(network.options),
        "config": plain(config or {}),
        "weights": weights_of(network),
    }


def weights_of(network: Unrolled) -> dict[str, torch.Tensor]:
    """Return a copy of the weights, on the CPU."""
    return {name: value.to("cpu", copy=True) for name, value in network.state_dict().items()}


def write_checkpoint(path: Path, content: dict[str, Any]) -> None:
    """Write a checkpoint's content atomically."""
    buffer = BytesIO()  # torch's own writer would hide a full disk behind a RuntimeError
    torch.save(content, buffer)
    with atomic_path(path) as partial:
        partial.write_bytes(buffer.getvalue())


def read_checkpoint(file: Path) -> dict[str, Any]:
    """Return a checkpoint's content, once its format and version are known."""
    if file.is_dir():
        raise InputError(f"This is a folder. Give the file, such as {file / 'model.ckpt'}.")
    if first_bytes(file, 2) != b"PK":
        raise InputError(_FOREIGN)
    with parsing():
        try:
            content = torch.load(file, map_location="cpu", weights_only=True)
        except UnpicklingError:
            raise InputError(f"It holds Python objects, which are not loaded. {_FOREIGN}") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(_FOREIGN)
    if content.get("version") != VERSION:
        raise InputError(
            f"Its format version is {content.get('version')!r}, and this torchrecon reads "
            f"{VERSION}. Use the release that wrote it, or train it again."
        )
    return content


def known_settings(content: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the settings of a checkpoint's solver. Any that it lacks came after its release."""
    return content["method"] or content["solver"]


def _rebuilt(content: dict[str, Any], solver: Solver | None) -> Unrolled:
    known = known_settings(content)
    solver = solver and as_released(solver, known)
    if content["method"] is not None:
        network = Unrolled(as_released(create(**content["method"]), known), **content["network"])
        saved = describe(network.solver)
    elif solver is None:
        raise InputError(
            f"Its solver, a {content['solver']['solver']}, is none of the named methods. Build it "
            "in Python as before, and call load_network(path, solver)."
        )
    else:
        network = Unrolled(solver, **content["network"])
        saved = usual_settings(solver) | content["solver"]
    given = saved if solver is None else describe(solver)
    for name in {**saved, **given}:
        if saved.get(name) != given.get(name):
            raise InputError(
                f"It was trained with {name} = {saved.get(name)}, but this solver has "
                f"{given.get(name)}. Give the same solver."
            )
    return network
