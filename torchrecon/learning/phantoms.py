"""Examples simulated on demand, each of another subject, size, frame count and count level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from torchrecon.errors import InputError, check_count, check_positive
from torchrecon.learning.examples import (
    TEST,
    TRAINING,
    VALIDATION,
    Example,
    Examples,
    random_stream,
)
from torchrecon.simulation import Phantom, Scanner
from torchrecon.simulation.protocol import PETProtocol
from torchrecon.simulation.schedule import parse_schedule

# Few enough for a scanner to keep the projectors of all.
_SIZE_SHARES = (1, 5 / 6, 2 / 3, 1 / 2)


def from_phantoms(
    phantoms: Sequence[Phantom],
    scanner: Scanner,
    *,
    size: int | None = None,
    frames: int | None = None,
    count_range: float = 30.0,
    validation: int = 8,
    test: int = 16,
    seed: int = 0,
) -> Examples:
    """Return simulated scans without end. No subject is in two of the sets.

    Args:
        phantoms: Each scan is of a random subject of one of these.
        scanner: The finest and longest scan, with the most counts. A PET scan gets from half to
            all of its rows, and from a quarter to all of its frames.
        size, frames: Limits on the scanner's rows and, for PET, its frames.
        count_range: The counts are the scanner's over a factor between 1 and this, log-uniform.
        validation, test: The number of scans in these sets.
        seed: Of everything.
    """
    if not phantoms or check_positive("count_range", count_range) < 1:
        raise InputError("Give at least one phantom, and a count_range of at least 1.")
    source = _Source(tuple(phantoms), _limited(scanner, size, frames), count_range, seed)
    return Examples(
        partial(source.draw, TRAINING),
        [source.draw(VALIDATION, index) for index in range(check_count("validation", validation))],
        [source.draw(TEST, index) for index in range(check_count("test", test, 0))],
    )


@dataclass(frozen=True)
class _Source:
    phantoms: tuple[Phantom, ...]
    scanner: Any
    count_range: float
    seed: int

    def draw(self, purpose: int, index: int) -> Example:
        random = random_stream(self.seed, purpose, index)
        # Each set has its own remainder, and the reference subject 0 is in none.
        subject = 3 * int(random.integers(1, 2**29)) + purpose
        phantom = replace(self.phantoms[index % len(self.phantoms)], subject=subject)
        return Example(self._varied_scanner(random).acquire(phantom, int(random.integers(2**31))))

    def _varied_scanner(self, random: np.random.Generator) -> Scanner:
        changes = {"counts": self.scanner.counts / self.count_range ** random.random()}
        if isinstance(self.scanner, PETProtocol):
            most = _frame_count(self.scanner)
            changes["size"] = max(round(self.scanner.size * random.choice(_SIZE_SHARES)), 2)
            changes["frames"] = int(random.integers(max(most // 4, min(most, 3)), most + 1))
        return replace(self.scanner, **changes)


def _limited(scanner: Any, size: int | None, frames: int | None) -> Scanner:
    if size is not None and check_count("size", size, 4) < scanner.size:
        lengths = {name: getattr(scanner, name, None) for name in ("views", "bins", "rows")}
        lengths["slices"] = scanner.slices
        share = size / scanner.size
        changes = {name: max(round(n * share), 1) for name, n in lengths.items() if n}
        spacings = {name: getattr(scanner, name, None) for name in ("pixel_size", "bin_size")}
        changes |= {name: step / share for name, step in spacings.items() if step}
        scanner = replace(scanner, size=size, **changes)
    if frames is not None and isinstance(scanner, PETProtocol):
        scanner = replace(scanner, frames=min(check_count("frames", frames), _frame_count(scanner)))
    return scanner


def _frame_count(scanner: PETProtocol) -> int:
    return len(parse_schedule(scanner.schedule, scanner.frames))
