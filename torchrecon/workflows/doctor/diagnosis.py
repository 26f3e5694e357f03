"""What `tr.doctor` found, and its text."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

# The relative error allowed at a real size, where a GPU places lines in float32 only.
_TOLERANCE = 1e-3


@dataclass(frozen=True)
class KernelCheck:
    """One kernel on one device.

    Attributes:
        version: What runs: `numba`, `Triton` or `torch`.
        error: The relative L2 error. A GPU is held to the CPU, and the CPU to the torch version.
        seconds, cpu_seconds: The time that `work` takes here and on the CPU.
        note: Why Triton does not run, or what went wrong.
        failed: Whether the work raised an error, or Triton failed its check on first use.
    """

    device: str
    kernel: str
    work: str
    version: str
    error: float
    seconds: float
    cpu_seconds: float
    note: str = ""
    failed: bool = False

    @property
    def passed(self) -> bool:
        """Whether nothing failed, and the error is below 0.001."""
        return not self.failed and self.error < _TOLERANCE


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The versions, a description of each device, and the checks. Print it to read it."""

    versions: Mapping[str, str]
    devices: Mapping[str, str]
    checks: Sequence[KernelCheck]

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return all(check.passed for check in self.checks)

    def __repr__(self) -> str:
        parts = [_table(list(self.versions.items()))]
        for device, description in self.devices.items():
            checks = [each for each in self.checks if each.device == device]
            last = "Work" if device == "cpu" else "Speed"
            table = _table([("Kernel", "Runs in", "Self-check", "Time", last), *map(_row, checks)])
            parts.append("\n".join([f"{device}: {description}", table, *_notes(checks)]))
        return "\n\n".join(parts)


def _row(check: KernelCheck) -> tuple[str, ...]:
    outcome = f"{'passed' if check.passed else 'FAILED'}, error {check.error:.0e}"
    speed = f"{check.cpu_seconds / check.seconds:.3g} times the CPU's"
    last = check.work if check.device == "cpu" else speed
    return check.kernel, check.version, outcome, f"{1000 * check.seconds:.1f} ms", last


def _notes(checks: Sequence[KernelCheck]) -> list[str]:
    """Return each note once, with the kernels that it is about."""
    notes = dict.fromkeys(each.note for each in checks if each.note)
    about = {note: [each.kernel for each in checks if each.note == note] for note in notes}
    return [f"{', '.join(kernels)}: {note}." for note, kernels in about.items()]


def _table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
