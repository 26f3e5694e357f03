"""What to tell a user whose run has stopped for a cause outside it."""

import os

from torchrecon.stops import RunStopped, Shortage, shortage_behind

_SMALLER = "Use fewer frames or slices, or a coarser grid."
_TRAIN_SMALLER = (
    "Use network.checkpointing=true or together=false, or a smaller network or smaller scans."
)
_CURES = {
    (Shortage.MEMORY, None): _SMALLER,
    (Shortage.MEMORY, "train"): _TRAIN_SMALLER,
    (Shortage.GPU_MEMORY, None): (
        "Stop other programs on it, or use a larger GPU or device=cpu. In 3D PET, processes=N "
        "shares the data among N GPUs. Fewer frames or a coarser grid need less, in a new run."
    ),
    (Shortage.GPU_MEMORY, "train"): f"{_TRAIN_SMALLER} Or use a larger GPU, or device=cpu.",
    (Shortage.TIME, None): (
        "Submit it again with resume=true, and a larger hydra.launcher.timeout_min or "
        "hydra.launcher.max_num_timeout."
    ),
}


def advice(error: BaseException, command: str) -> str | None:
    """Return what happened and what to change, if memory, time or a process was lost."""
    shortage = shortage_behind(error)
    if shortage is None and not isinstance(error, RunStopped):
        return None
    what = str(error) if isinstance(error, RunStopped) or shortage is None else shortage.value
    cure = shortage and _CURES.get((shortage, command), _CURES[shortage, None])
    return " ".join(filter(None, [what, cure, *getattr(error, "__notes__", ())]))


def on_termination() -> str:
    """Return the message for SIGTERM, which is all that Slurm says when a job's time is up."""
    if "SLURM_JOB_ID" not in os.environ:
        return "Terminated."
    return "Terminated, as Slurm does when a job's time is up. If it was, ask for more with --time."
