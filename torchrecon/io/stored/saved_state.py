"""The state of an unfinished run, from which it can go on."""

from pathlib import Path

import torch

from torchrecon.errors import InputError
from torchrecon.io.arrays.hdf5 import group_of, open_own, read_all, write_hdf5
from torchrecon.io.stored.results import history_content, history_of
from torchrecon.solvers import Progress, Record
from torchrecon.solvers.state import Leaf

STATE_VERSION = 1


def save_state(path: Path, progress: Progress, digest: str) -> None:
    """Write the state and history of a run atomically."""
    leaves = {f"state/{name}": leaf for name, leaf in progress.state.flatten().items()}
    content = {"fingerprint": digest, **leaves, **history_content(progress.history)}
    write_hdf5(path, "state", STATE_VERSION, content)


def saved_digest(path: Path) -> str:
    """Return the digest of the run that saved a state."""
    with open_own(path, "state", STATE_VERSION) as variables:
        wanted = {name: each for name, each in variables.items() if name == "fingerprint"}
        return str(read_all(wanted, "fingerprint")["fingerprint"])


def load_state(path: Path, digest: str) -> tuple[dict[str, Leaf], tuple[Record, ...]]:
    """Return what `State.restore` takes, and the history, if they are of the same run."""
    with open_own(path, "state", STATE_VERSION) as variables:
        stored = read_all(variables, "fingerprint")
        if stored["fingerprint"] != digest:
            raise InputError(
                "This state was saved for another scan or other settings. Resume with the same "
                "ones, or start afresh with resume=false overwrite=true. A run of an earlier "
                "release must also start afresh where the reading of its files has been corrected."
            )
    leaves = group_of(stored, "state").items()
    return {k: torch.as_tensor(v) if v.ndim else v.item() for k, v in leaves}, history_of(stored)
