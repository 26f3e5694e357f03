"""A network as a file of tensors and plain values. It names a method, and never a class."""

from collections.abc import Mapping
from copy import deepcopy
from io import BytesIO
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

import torch
from torch import nn

from torchrecon.errors import InputError
from torchrecon.io.atomic import atomic_path
from torchrecon.io.files import first_bytes, parsing, reading, user_path
from torchrecon.learning.calling import check_block
from torchrecon.learning.network import Unrolled
from torchrecon.learning.recipes import describe, is_layer, plain, usual_settings
from torchrecon.solvers import Solver, create
from torchrecon.solvers.released import as_released

FORMAT = "torchrecon network"
# Raise it whenever the block's inputs or the scale of a weight change, as well as the layout.
# Version 2 has the user's own block, and a block that `carries`. Other networks are written as 1.
VERSION = 2
_FOREIGN = "This is not a torchrecon network. Give the model.ckpt that torchrecon train wrote."


def save_network(
    network: Unrolled, path: str | Path, config: Mapping[str, Any] | None = None
) -> None:
    """Write a network atomically, with any settings that are worth keeping beside it.

    If no named method makes its solver, `load_network` will need that solver again. So it will a
    block of your own: the file holds its weights, and none of its code.
    """
    write_checkpoint(user_path(path), content_of(network, config))


def load_network(
    path: str | Path, solver: Solver | None = None, *, block: nn.Module | None = None
) -> Unrolled:
    """Return a saved network, on the CPU and in eval mode. Nothing in the file is run or imported.

    Args:
        path: The file.
        solver: The solver that was unrolled. Only one that has no name is needed.
        block: A module like the one that was given as `block`. Copies of both get the weights.
    """
    solver = deepcopy(solver) if solver is not None and solver.state_dict() else solver
    block = None if block is None else deepcopy(check_block(block))
    with reading(path) as file:
        content = read_checkpoint(file)
        try:
            network = _rebuilt(content, solver, block).cpu()
            network.carries &= carried_then(content)
            # Assigning keeps the file's dtype, but would untie weights that layers share.
            has_layers = network.has_own_block or bool(network.solver.state_dict())
            network.load_state_dict(content["weights"], assign=not has_layers)
        except (KeyError, TypeError, AttributeError, RuntimeError) as error:
            detail = " ".join(str(error).split())[:200]
            raise InputError(f"Its parts do not fit together ({detail}). Train it again.") from None
        if not all(each.isfinite().all() for each in network.parameters()):
            raise InputError("Its weights hold NaN or infinity. Train it again.")
    return network.eval()


def content_of(network: Unrolled, config: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return what a checkpoint holds."""
    method, own = network.method, network.block if network.has_own_block else None
    return {
        "format": FORMAT,
        "version": VERSION if network.carries or own is not None else 1,
        "method": method,
        "solver": describe(network.solver) if method is None else None,
        "network": plain(network.options),
        "block": None if own is None else _described_block(own),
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
    if content.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"Its format version is {content.get('version')!r}, and this torchrecon reads "
            f"up to {VERSION}. Use the release that wrote it, or train it again."
        )
    return content


def known_settings(content: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the settings of a checkpoint's solver. Any that it lacks came after its release."""
    return content["method"] or content["solver"]


def carried_then(content: Mapping[str, Any]) -> bool:
    """Tell whether a checkpoint's network could carry its block's change to other iterates."""
    return content["version"] > 1


def _rebuilt(content: dict[str, Any], solver: Solver | None, block: nn.Module | None) -> Unrolled:
    known, options = known_settings(content), _options_with(content, block)
    solver = solver and as_released(solver, known)
    if content["method"] is not None:
        network = Unrolled(as_released(create(**content["method"]), known), **options)
        saved = describe(network.solver)
    elif solver is None:
        raise InputError(
            f"Its solver, a {content['solver']['solver']}, is none of the named methods. Build it "
            "in Python as before, and call load_network(path, solver)."
        )
    else:
        network = Unrolled(solver, **options)
        saved = usual_settings(solver) | _without_layer_state(content["solver"], solver)
    _check_same("solver", saved, saved if solver is None else describe(solver))
    return network


def _options_with(content: dict[str, Any], block: nn.Module | None) -> dict[str, Any]:
    """Return the arguments of `Unrolled`, with the caller's block if the network had its own."""
    options, saved = content["network"], content.get("block")
    if saved is None:
        if block is not None:
            raise InputError("It has no block of your own. Load it without block=.")
        return options
    if block is None:
        raise InputError(
            f"Its block is a {saved['block']}, whose code is not in the file. Build one in Python "
            "as before, and call load_network(path, block=module)."
        )
    _check_same("block", saved, _described_block(block))
    return options | {"block": block, "place": options["block"]}


def _described_block(block: nn.Module) -> dict[str, Any]:
    return {k: v for k, v in describe(nn.ModuleDict({"block": block})).items() if k != "solver"}


def _without_layer_state(saved: Mapping[str, Any], solver: Solver) -> dict[str, Any]:
    """Release 0.1.0 also stored those attributes of a layer that are no settings."""
    parts, now = solver.named_modules(), describe(solver)
    layers = {path for path, part in parts if is_layer(part) and not list(part.children())}
    return {k: v for k, v in saved.items() if k in now or k.rpartition(".")[0] not in layers}


def _check_same(part: str, saved: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    for name in {**saved, **given}:
        if saved.get(name) != given.get(name):
            raise InputError(
                f"It was trained with {name} = {saved.get(name)}, but this {part} has "
                f"{given.get(name)}. Give the same {part}."
            )
