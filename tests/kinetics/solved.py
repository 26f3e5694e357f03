"""Tissue curves from an ODE solver, which share no code with the models."""

from functools import cache

import numpy as np
import torch
from scipy.integrate import solve_ivp

from torchrecon.kinetics import Frames, InputFunction

FRAMES = Frames.consecutive(np.repeat([15, 30, 60, 180, 300], [4, 4, 3, 3, 15]))
K1, K2PRIME = 0.3, 0.15  # of the reference region


def plasma(minutes):
    bolus = 400 * minutes * np.exp(-3 * minutes)
    return bolus + 12 * (
        np.exp(-0.1 * minutes) + np.exp(-0.01 * minutes) - 2 * np.exp(-3 * minutes)
    )


_MINUTES = np.r_[0:5:0.02, 5:121:0.5]
BLOOD = InputFunction(60 * _MINUTES, plasma(_MINUTES), units="kBq/mL")


@cache
def tissue(K1, k2, k3=0.0, k4=0.0, frames=FRAMES):
    """Return the frame means of two compartments, from their integral."""

    def change(minutes, state):
        free, bound, _ = state
        exchange = k3 * free - k4 * bound
        return K1 * plasma(minutes) - k2 * free - exchange, exchange, free + bound

    start, end = frames.start.numpy() / 60, frames.end.numpy() / 60
    area = solve_ivp(change, (0, end[-1]), [0, 0, 0], rtol=1e-9, atol=1e-9, dense_output=True).sol
    return torch.from_numpy((area(end)[2] - area(start)[2]) / (end - start))


def reference(frames=FRAMES):
    return tissue(K1, K2PRIME, frames=frames)


def target(BPnd, R1=1.0, frames=FRAMES):
    """Return a region that obeys the simplified reference tissue model."""
    return tissue(R1 * K1, R1 * K2PRIME / (1 + BPnd), frames=frames)


def noisy(curve, repeats, level=0.03, kind="duration", seed=0):
    """Return `(frames, repeats)`. `level` is the noise of a late frame over the curve's mean."""
    by_duration = FRAMES.duration[-1] / FRAMES.duration
    decay = 2 ** ((FRAMES.middle - FRAMES.middle[-8]) / 1220)
    variance = {
        "duration": by_duration,
        "uniform": torch.ones_like(curve),
        "counts": by_duration * decay * curve / curve[-8],
    }[kind]
    draws = np.random.default_rng(seed).normal(size=(len(curve), repeats))
    return curve[:, None] + level * curve.mean() * variance.sqrt()[:, None] * torch.tensor(draws)
