"""The list of coincidences that a scanner records in one frame."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrecon.kernels.compiler import run_in_threads
from torchrecon.operators.transforms.blur import FWHM_PER_SIGMA
from torchrecon.physics.coincidences.detectors import RingDetectors
from torchrecon.simulation.photons import Transport

_DECAYS_AT_ONCE, _PAIRS_AT_ONCE = 2**23, 2**21


@dataclass(frozen=True)
class Recorder:
    """Draws prompts and delayed events. Times of flight are in ps, and all other times in s."""

    transport: Transport
    detectors: RingDetectors
    tof_resolution: float | None
    window: float
    half_life: float | None

    def trues(
        self, activity: Tensor, decays: float, random: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """Return the recorded pairs of `activity * decays`, and their exact times of flight."""
        parts = max(math.ceil(decays * float(activity.sum()) / _DECAYS_AT_ONCE), 1)
        # Each part has its own generator, so the number of threads does not change the events.
        generators = random.spawn(parts)

        def record(generator: np.random.Generator) -> tuple[Tensor, Tensor]:
            pairs, tof = self.transport.detect(activity, decays / parts, generator)
            recorded = self.detectors.views_of(pairs) >= 0
            return pairs[recorded], tof[recorded]

        shares = run_in_threads(lambda a, b: list(map(record, generators[a:b])), parts)
        kept = [part for share in shares for part in share]
        return torch.cat([pairs for pairs, _ in kept]), torch.cat([tof for _, tof in kept])

    def randoms(self, mean: float, random: np.random.Generator) -> Tensor:
        """Return a Poisson number of pairs, drawn evenly from all that are recorded."""
        missing, kept = int(random.poisson(mean)), [torch.empty(0, 2, dtype=torch.int32)]
        while missing:
            shape = min(2 * missing + 100, _PAIRS_AT_ONCE), 2
            pairs = torch.from_numpy(random.integers(0, len(self.detectors.live), shape, np.int32))
            kept.append(pairs[self.detectors.views_of(pairs) >= 0][:missing])
            missing -= len(kept[-1])
        return torch.cat(kept)

    def frame(
        self,
        trues: tuple[Tensor, Tensor],
        randoms: float,
        interval: tuple[float, float],
        random: np.random.Generator,
    ) -> dict[str, Tensor]:
        """Return a frame's lists by their names in a study. `randoms` is the mean number."""
        accidental, delayed = self.randoms(randoms, random), self.randoms(randoms, random)
        order = torch.from_numpy(random.permutation(len(trues[0]) + len(accidental)))
        lists = {
            "events": torch.cat([trues[0], accidental]).index_select(0, order),
            "event_time": self._times(len(order), *interval, random),
            "delayed": delayed,
            "delayed_time": self._times(len(delayed), *interval, random),
        }
        if self.tof_resolution is not None:
            jitter = random.normal(0, self.tof_resolution / FWHM_PER_SIGMA, len(trues[1]))
            even = random.uniform(-self.window / 2, self.window / 2, len(accidental))
            tof = np.concatenate([trues[1].numpy() + jitter, even], dtype=np.float32)
            lists["event_tof"] = torch.from_numpy(tof).index_select(0, order)
        return lists

    def _times(self, count: int, start: float, end: float, random: np.random.Generator) -> Tensor:
        """Return ascending times, which thin out as the tracer decays."""
        gaps = random.standard_exponential(count + 1).cumsum()
        share = gaps[:-1] / gaps[-1]  # even draws from 0 to 1, already in order
        elapsed = share * (end - start)
        if self.half_life is not None:
            rate = math.log(2) / self.half_life
            elapsed = -np.log1p(share * math.expm1(-rate * (end - start))) / rate
        # Rounding must not carry an event into the next frame.
        last = np.nextafter(np.float32(end), np.float32(start))
        return torch.from_numpy((start + elapsed).astype(np.float32).clip(max=last))
