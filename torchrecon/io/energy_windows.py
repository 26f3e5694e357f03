"""The choice of one energy window of a SPECT file."""

from collections.abc import Sequence

import numpy as np

from torchrecon.errors import InputError, check_count


def choose_window(
    totals: Sequence[float], names: Sequence[str], wanted: int | None, notices: list[str]
) -> int:
    """Return the index of the `wanted` window, counted from 1, or of the one with most counts."""
    listed = "; ".join(f"{number}: {name or 'unnamed'}" for number, name in enumerate(names, 1))
    if wanted is not None:
        if check_count("energy_window", wanted) > len(totals):
            raise InputError(f"There is no energy window {wanted}. The file has {listed}.")
        return wanted - 1
    index = int(np.argmax(totals))
    if len(totals) > 1:
        notices.append(
            f"Energy window {index + 1} has the most counts, and is used ({listed}). "
            "Choose another with energy_window."
        )
    return index
