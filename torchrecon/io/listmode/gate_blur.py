"""How finely a GATE simulation measured times and energies. Its file does not say."""

import math
from typing import Any

import numpy as np

from torchrecon.io.listmode.gate_trees import POSITION, Branches
from torchrecon.kernels.lines import MM_PER_PS
from torchrecon.operators.transforms.blur import FWHM_PER_SIGMA
from torchrecon.physics.conversion import as_number
from torchrecon.physics.hounsfield import ANNIHILATION_KEV

SOURCE = "sourcePosX", "sourcePosY", "sourcePosZ"
SCATTERINGS = "comptonPhantom", "RayleighPhantom"
PS_PER_S, KEV_PER_MEV = 1e12, 1e3

_FWHM_PER_MEDIAN = FWHM_PER_SIGMA / 0.6745  # of a Gaussian's absolute values
# In ps. The depth of interaction alone spreads times by nearly this much.
_UNBLURRED = 100.0
_FEWEST_EVENTS = 100


def flight_times(branches: Branches) -> np.ndarray:
    """Return `time1 - time2` in ps."""
    return (branches["time"][:, 0] - branches["time"][:, 1]) * PS_PER_S


def timing_fields(
    tof: np.ndarray, sample: Branches, given: Any, notices: list[str]
) -> dict[str, Any]:
    """Return `event_tof` and what belongs to it, or nothing. `given` is the user's resolution."""
    measured, cure = _timing_resolution(sample), "Give study.tof_resolution in ps to use them"
    if sample["time"].dtype != np.float64 or not tof.any():
        notices.append("The times are too coarse for time of flight, which is not used.")
        return {}
    if given is None:
        if measured is None:
            notices.append(f"Times of flight are not used, as their blur is unknown. {cure}.")
        elif measured < _UNBLURRED:
            notices.append(
                f"Times of flight are not used, as the simulation did not blur them. {cure}: "
                "they are then blurred by that much."
            )
        else:
            notices.append(
                f"No tof_resolution was given: the times miss the simulated sources by a FWHM of "
                f"{measured:.0f} ps."
            )
            return {"event_tof": tof, "tof_resolution": measured}
        return {}
    wanted = as_number("tof_resolution", given, "ps")
    if measured is not None and measured < min(_UNBLURRED, wanted):
        notices.append(f"The times were not blurred, so they are blurred to {wanted:g} ps here.")
        sigma = math.sqrt(wanted**2 - measured**2) / FWHM_PER_SIGMA
        jitter = np.random.default_rng(0).standard_normal(len(tof), np.float32)
        return {"event_tof": tof + sigma * jitter, "coincidence_window": 2 * np.abs(tof).max()}
    if measured is not None and not 0.8 < wanted / measured < 1.25:
        notices.append(f"tof_resolution is {wanted:g} ps, but the times show {measured:.0f} ps.")
    return {"event_tof": tof}


def energy_fields(sample: Branches, notices: list[str]) -> dict[str, Any]:
    """Return the window and the resolution that some events' energies show."""
    if "energy" not in sample or len(sample["energy"]) < _FEWEST_EVENTS:
        return {}
    energies = KEV_PER_MEV * sample["energy"].astype(float)
    # Only blur lifts an energy above the photon's own.
    above = energies[energies > ANNIHILATION_KEV + 0.5] - ANNIHILATION_KEV
    share = _FWHM_PER_MEDIAN * np.median(above) / ANNIHILATION_KEV if len(above) else 0.0
    resolution = round(float(np.clip(share, 0.01, 0.5)), 3)
    # The window is at least as wide as the events show, and holds an unblurred peak whole.
    low = min(math.floor(energies.min()), ANNIHILATION_KEV - 10)
    high = max(math.ceil(energies.max()), ANNIHILATION_KEV + 10)
    notices.append(f"No energy_range was given: the events show {low:g} to {high:g} keV.")
    notices.append(f"No energy_resolution was given: the events show {resolution:g}.")
    return {"energy_range": (low, high), "energy_resolution": resolution}


def _timing_resolution(sample: Branches) -> float | None:
    """Return the FWHM in ps by which the unscattered trues miss their source, if that is stored."""
    if not all(name in sample for name in SOURCE):
        return None
    hit, source = (np.stack([sample[name] for name in each], -1) for each in (POSITION, SOURCE))
    paths = np.linalg.norm(hit - source, axis=-1)
    error = flight_times(sample) - (paths[:, 0] - paths[:, 1]) / (2 * MM_PER_PS)
    is_true = (source[:, 0] == source[:, 1]).all(1)
    for name in SCATTERINGS:
        is_true &= ~sample[name].any(1) if name in sample else True
    if is_true.sum() < _FEWEST_EVENTS:
        return None
    return float(_FWHM_PER_MEDIAN * np.median(np.abs(error[is_true])))
