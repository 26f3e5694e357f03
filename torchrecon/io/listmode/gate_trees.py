"""The trees of coincidences in GATE's ROOT files."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.files import first_bytes, parsing, reading
from torchrecon.io.listmode.extras import import_extra
from torchrecon.progress import tracked

Branches = dict[str, np.ndarray]

POSITION = "globalPosX", "globalPosY", "globalPosZ"
_NEEDED = {f"{name}{photon}" for name in POSITION for photon in "12"}
_ENTRIES_AT_ONCE = 2**19


def is_root(path: Path) -> bool:
    """Tell whether a file is ROOT's."""
    return first_bytes(path, 5) == b"root\0"


def open_trees(
    path: Path, delayed: str | Path | None, files: ExitStack, notices: list[str]
) -> tuple[Any, Any]:
    """Return the tree of prompts, and that of delayed events or None.

    The second is in the file `delayed`, or beside the first, or in a file of split output.
    """
    trees = _trees(path, files)
    own = [name for name in trees if _is_delayed(name)]
    others = [name for name in trees if name not in own and trees[name].num_entries]
    if not others:
        raise InputError("The file holds no prompt coincidences. Give the file that has them.")
    name = "Coincidences" if "Coincidences" in others else others[-1]
    if unused := [each for each in trees if each not in (name, *own[:1])]:
        notices.append(f"The prompts are the tree {name}. Not used: {', '.join(unused)}.")
    if delayed is None and not own and (delayed := _split_delayed(path)):
        notices.append(f"The delayed events are those of {delayed.name}.")
    if delayed is None:
        return trees[name], trees[own[0]] if own else None
    with reading(delayed) as other:
        found = _trees(other, files)
        return trees[name], found[max(found, key=_is_delayed)]


def chunks(tree: Any, names: tuple[str, ...], title: str) -> Iterator[Branches]:
    """Yield the named branches that a tree has. Those of the two photons are `(events, 2)`."""
    present = set(tree.keys())
    paired = [name for name in names if {f"{name}1", f"{name}2"} <= present]
    single = [name for name in names if name in present]
    wanted = [name + photon for name in paired for photon in "12"] + single
    for start in tracked(range(0, tree.num_entries, _ENTRIES_AT_ONCE), title):
        with parsing():
            stop = start + _ENTRIES_AT_ONCE
            read = tree.arrays(wanted, entry_start=start, entry_stop=stop, library="np")
        pairs = {name: np.column_stack([read[f"{name}1"], read[f"{name}2"]]) for name in paired}
        yield pairs | {name: read[name] for name in single}


def _trees(path: Path, files: ExitStack) -> dict[str, Any]:
    uproot = import_extra("uproot", "gate", "GATE's ROOT files")
    with parsing():
        # As a stream, since uproot gives a meaning to colons in a name.
        file = files.enter_context(uproot.open(files.enter_context(path.open("rb"))))
        kinds = file.classnames(cycle=False)
        trees = {name: file[name] for name in kinds if kinds[name].endswith(("TTree", "RNTuple"))}
        found = {name: tree for name, tree in trees.items() if set(tree.keys()) >= _NEEDED}
    if not found:
        raise InputError(
            f"No tree has GATE's coincidences, with the branches globalPosX1 to globalPosZ2. The "
            f"file has: {', '.join(trees) or 'no trees'}. Sort singles into coincidences first."
        )
    return found


def _is_delayed(name: str) -> bool:
    return "delay" in name.lower()


def _split_delayed(path: Path) -> Path | None:
    """Return the file that is named as this one, with a word for delayeds as its collection."""
    start, word, end = path.name.rpartition("Coincidences")
    pattern = rf"{re.escape(start)}(?i:(coincidences?_?)?delay[a-z_]*){re.escape(end)}"
    beside = (each for each in sorted(path.parent.iterdir()) if word and each != path)
    return next((each for each in beside if re.fullmatch(pattern, each.name)), None)
