"""`torchrecon doctor`: versions, devices, and each kernel's self-check and speed."""

from omegaconf import DictConfig

from torchrecon.cli import console
from torchrecon.workflows.doctor.run import doctor


def run(config: DictConfig) -> None:
    """Print the diagnosis, and fail if any check did."""
    diagnosis = doctor(None if config.device is None else str(config.device))
    console.say(str(diagnosis))
    failed = [f"{each.kernel} on {each.device}" for each in diagnosis.checks if not each.passed]
    if failed:
        raise FloatingPointError(f"These failed their self-check: {', '.join(failed)}.")
    console.say("\nEvery kernel passed its self-check.")
