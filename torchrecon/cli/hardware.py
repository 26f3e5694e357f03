"""The device and the projector that a command's settings call for."""

import torch
from omegaconf import DictConfig

from torchrecon import operators
from torchrecon.errors import InputError, check_choice
from torchrecon.physics import Study


def check_hardware(config: DictConfig) -> torch.device:
    """Return the device to work on, once it and the chosen projector are known to be there."""
    name = check_choice("projector", config.projector.name, ("builtin", "torch_radon"))
    if name == "torch_radon":
        operators.TorchRadon.require()
    wanted = config.device
    if wanted == "auto":
        wanted = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.ones(1, device=str(wanted)).cpu().to(str(wanted)).device
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(
            f"device={wanted} is not available to this build of PyTorch on this machine. "
            "Use device=cpu, or cuda, cuda:N or mps where there is one."
        ) from None


def placed(study: Study, config: DictConfig, device: torch.device) -> Study:
    """Return the study on its device, with the chosen projector."""
    study = study if study.counts.device == device else study.to(device)
    if config.projector.name == "torch_radon":
        return study.replace(system=operators.TorchRadon.like(study.projector))
    return study
