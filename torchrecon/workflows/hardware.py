"""The device, the projector and the processes to work with."""

import torch

from torchrecon import operators
from torchrecon.errors import InputError, check_choice
from torchrecon.io.limits import check_memory
from torchrecon.physics import Study
from torchrecon.physics.kinds.scanner import WORKSPACE, ScannerScan
from torchrecon.physics.kinds.sinograms_3d import RingScan
from torchrecon.ranks.team import Team
from torchrecon.solvers.memory import frame_bytes
from torchrecon.stops import shortage_behind

# In bytes: Python, torch and the compiled kernels.
_A_PROCESS = 5e8
# Of the series, beside the data: on a rank that only projects, or on the host of a GPU.
_COPIES_BESIDE = 4


class Hardware:
    """A device and a kind of projector, both known to be there, and any team of processes."""

    def __init__(
        self,
        device: str | torch.device = "auto",
        projector: str = "builtin",
        team: Team | None = None,
    ) -> None:
        self.projector = check_choice("projector", projector, ("builtin", "torch_radon"))
        if projector == "torch_radon" and team is not None:
            raise InputError("Processes cannot share projector=torch_radon. Use processes=1.")
        if projector == "torch_radon":
            operators.TorchRadon.require()
        self.device, self.team = _available(device if team is None else team.device), team

    def place(self, study: Study) -> Study:
        """Return the study on the device, with the projector."""
        if self.team is not None and isinstance(study.parts, RingScan):
            return study  # it may be too large for one device, and each rank moves its own views
        study = study if study.data.like.device == self.device else study.to(self.device)
        if self.projector == "torch_radon":
            if study.angles is None:
                raise InputError("torch-radon projects 2D slices only. Use projector=builtin.")
            return study.replace(system=operators.TorchRadon.like(study.projector))
        return study

    def check_room(self, nbytes: float, study: Study, what: str) -> None:
        """Refuse work of which one process would need `nbytes`, unless it fits this hardware."""
        data, series = study.parts.memory(), len(study.frame_start) * frame_bytes(study)
        share, neighbours = data, 0.0
        if self.team is not None:
            in_3d = isinstance(study.parts, ScannerScan)
            part = (data - WORKSPACE) / self.team.size + WORKSPACE if in_3d else 0
            share, others = part or data, self.team.place.local_size - 1
            neighbours = others * (_A_PROCESS + part + _COPIES_BESIDE * series)
            what = f"{what} in {others + 1} processes on this machine" if others else what
        own = nbytes + (share - data)
        if self.device.type != "cpu":
            check_memory(own, what, self.device)
            own = min(own, share + _COPIES_BESIDE * series)
        check_memory(own + neighbours, what)


def device_named(wanted: str | torch.device) -> torch.device:
    """Return the device that an option means. It takes none of a CUDA device's memory."""
    if str(wanted) in ("auto", "cuda") and torch.cuda.is_available():
        return torch.device("cuda")
    return _available(wanted)


def _available(wanted: str | torch.device) -> torch.device:
    if wanted == "auto":
        wanted = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.ones(1, device=str(wanted)).cpu().to(str(wanted)).device
    except (RuntimeError, AssertionError, ImportError) as error:
        if shortage_behind(error):
            raise
        raise InputError(
            f"device={wanted} is not available to this build of PyTorch on this machine. "
            "Use device=cpu, or cuda, cuda:N or mps where there is one."
        ) from None
