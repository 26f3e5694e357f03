"""The device and the projector to work with."""

import torch

from torchrecon import operators
from torchrecon.errors import InputError, check_choice
from torchrecon.physics import Study


class Hardware:
    """A device and a kind of projector, both known to be there."""

    def __init__(self, device: str | torch.device = "auto", projector: str = "builtin") -> None:
        self.projector = check_choice("projector", projector, ("builtin", "torch_radon"))
        if projector == "torch_radon":
            operators.TorchRadon.require()
        self.device = _available(device)

    def place(self, study: Study) -> Study:
        """Return the study on the device, with the projector."""
        study = study if study.data.like.device == self.device else study.to(self.device)
        if self.projector == "torch_radon":
            if study.angles is None:
                raise InputError("torch-radon projects 2D slices only. Use projector=builtin.")
            return study.replace(system=operators.TorchRadon.like(study.projector))
        return study


def _available(wanted: str | torch.device) -> torch.device:
    if wanted == "auto":
        wanted = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.ones(1, device=str(wanted)).cpu().to(str(wanted)).device
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(
            f"device={wanted} is not available to this build of PyTorch on this machine. "
            "Use device=cpu, or cuda, cuda:N or mps where there is one."
        ) from None
