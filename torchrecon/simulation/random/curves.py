"""Random frame schedules, and random time courses over them."""

import numpy as np
import torch
from torch import Tensor

from torchrecon.kinetics import Frames, InputFunction, two_tissue
from torchrecon.simulation.random.shapes import log_uniform


def random_schedule(random: np.random.Generator, count: int) -> list[float]:
    """Return the lengths in s of frames that are equal, or that grow in steps."""
    span = (
        log_uniform(random, 1200, 7200) if random.random() < 0.8 else log_uniform(random, 90, 1200)
    )
    growth = 1.0 if random.random() < 0.2 else log_uniform(random, 5, 120)
    runs = int(random.integers(3, 9))
    lengths = growth ** np.minimum(np.floor(np.arange(count) * runs / count) / (runs - 2), 1)
    return (span * lengths / lengths.sum()).round(2).tolist()


def random_curves(random: np.random.Generator, frames: Frames, count: int) -> Tensor:
    """Return the activity of some tissues, `(count, frames)`, each with a mean of 1.

    They follow two-tissue kinetics about those of a random tracer, and some are plain blood.
    """
    if len(frames) == 1:
        return torch.ones(count, 1)
    end, wait = float(frames.end[-1]), random.uniform(0, 1.5) * min(float(frames.duration[0]), 30)
    fast = log_uniform(random, 1, 8)
    peak = fast * log_uniform(random, 40, 400)
    tails = log_uniform(random, 8, 40), log_uniform(random, 3, 30)
    rates = fast, log_uniform(random, 0.05, 0.4), log_uniform(random, 0.003, 0.04)
    blood = InputFunction.feng(
        (peak, *tails), rates, until=end, delay=wait * (random.random() < 0.5)
    )

    def about(low: float, high: float, spread: float) -> Tensor:
        return torch.tensor(log_uniform(random, low, high) * random.lognormal(0, spread, count))

    spread = random.uniform(0.2, 0.9)
    influx, efflux = about(0.04, 0.7, spread), about(0.04, 0.7, spread)
    binding, release = about(0.01, 0.2, 1.3 * spread), about(0.002, 0.1, spread)
    volume = about(0.02, 0.08, 0.7).clamp_max(0.5)
    volume[random.random(count) < random.choice([0, 0.1, 0.25])] = 1
    curves = two_tissue(blood, frames, influx, efflux, binding, release, volume).clamp_min(0).T
    shares = frames.duration / frames.duration.sum()
    return (curves / (curves @ shares)[:, None]).float()
