"""What a network needs of a scan, and of the machine's memory."""

import torch

from torchrecon.errors import InputError
from torchrecon.io.limits import check_memory
from torchrecon.learning.network import Unrolled
from torchrecon.physics import Study
from torchrecon.solvers import Learned
from torchrecon.solvers.memory import estimate_memory, frame_bytes

# In copies of the image series.
_COPIES_A_CHANNEL = 5
_COPIES_A_STEP = 70  # kept for the backward pass
# A step of `learned` keeps more: for its 17 EM updates, and for its layers however few the frames.
_LEARNED_COPIES, _LEARNED_FRAMES = 200, 2500


def block_channels(network: Unrolled) -> int:
    """Return the channels of the network's block, or 0 if it has none."""
    return 0 if network.block is None else network.options["channels"]


def inference_memory(network: Unrolled, study: Study) -> float:
    """Return the bytes that the network needs to reconstruct a scan."""
    return estimate_memory(study, network.method or {}, _COPIES_A_CHANNEL * block_channels(network))


def check_target(study: Study) -> None:
    """Refuse a scan that has neither a truth nor counts that can be split."""
    is_empty = study.counts is not None and not study.counts.any()
    if study.truth is None and (is_empty or not study.data.can_split):
        raise InputError(
            "Training without a truth splits the counts, but these data are corrected, "
            "fractional, negative or all 0. Give the raw prompts as counts, with factors and "
            "background."
        )
    if study.truth is not None and not study.truth.any():
        raise InputError("Its truth is 0 everywhere. Leave this scan out.")


def check_trainable(
    network: Unrolled, study: Study, scans: int = 1, device: torch.device | None = None
) -> None:
    """Refuse a scan that the method cannot take, or of which `scans` would not fit in memory."""
    network.solver.check(study)
    steps = min(network.options["truncate"] or network.iterations, network.iterations)
    held = 2 + steps / 8 if network.checkpointing else 1 + steps
    hidden = block_channels(network) * (network.options["layers"] + 3)
    is_learned = isinstance(network.solver, Learned)
    copies, frames = (_LEARNED_COPIES, _LEARNED_FRAMES) if is_learned else (_COPIES_A_STEP, 0)
    backward = held * ((copies + hidden) * len(study.frame_start) + frames) * frame_bytes(study)
    cure = "" if network.checkpointing else " without network.checkpointing=true"
    needed = scans * (estimate_memory(study, network.method or {}) + backward)
    check_memory(needed, f"Training{cure}", device)
