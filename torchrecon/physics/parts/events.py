"""List-mode events."""

import math
from dataclasses import InitVar, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.physics.conversion import as_array, as_tensor, refuse_where
from torchrecon.physics.parts.base import Data

# In ps: the flight across 15 m.
_LONGEST_FLIGHT = 50_000


@dataclass(eq=False, repr=False, kw_only=True)
class Events(Data):
    """Prompt and delayed coincidences in time order, on the CPU.

    Events hold no activity, so images take the device and dtype of `factors`.
    """

    events: Tensor
    event_time: Tensor | None = None
    event_tof: Tensor | None = None
    delayed: Tensor | None = None
    delayed_time: Tensor | None = None
    factors: InitVar[Any] = None

    def __post_init__(self, factors: Any) -> None:
        given = as_tensor("factors", 1.0 if factors is None else factors)
        self._factors = given if isinstance(factors, Tensor) else given.float()
        self.events = _as_pairs("events", self.events)
        if not len(self.events):
            raise InputError("events is empty: the scan has no prompt coincidences.")
        self.event_time = _one_each("event_time", self.event_time, self.events)
        self._check_tof()
        self.delayed = None if self.delayed is None else _as_pairs("delayed", self.delayed)
        if self.delayed is None or not len(self.delayed):
            self.delayed = self.delayed_time = None
        else:
            self.delayed_time = _one_each("delayed_time", self.delayed_time, self.delayed)
        self._sort("event_time", "events", "event_tof")
        self._sort("delayed_time", "delayed")

    @property
    def like(self) -> Tensor:
        return self._factors

    @property
    def size(self) -> int:
        return len(self.events)

    @property
    def can_split(self) -> bool:
        return True

    def split(self, fraction: float, generator: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        first: dict[str, Any] = {}
        second: dict[str, Any] = {}
        for names in (("events", "event_time", "event_tof"), ("delayed", "delayed_time")):
            lists = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
            draws = len(lists.get(names[0], ()))
            chosen = torch.rand(draws, generator=generator, device=generator.device) < fraction
            first |= {name: values[chosen.cpu()] for name, values in lists.items()}
            second |= {name: values[~chosen.cpu()] for name, values in lists.items()}
        return first, second

    def moved(self, *arguments: Any, **options: Any) -> dict[str, Any]:
        return {"factors": self._factors.to(*arguments, **options)}

    def describe(self) -> str:
        return (
            f"{len(self.events):,} events{'' if self.event_tof is None else ' with time of flight'}"
        )

    def _check_tof(self) -> None:
        tof = _one_each("event_tof", self.event_tof, self.events)
        self.event_tof = None if tof is None else tof.float()
        longest = 0.0 if tof is None else max(map(abs, map(float, tof.aminmax())))
        if tof is not None and (longest > _LONGEST_FLIGHT or (longest < 20 and len(tof) > 100)):
            raise InputError(
                f"event_tof reaches {longest:g}, which is no time of flight in ps. Convert it "
                "from bins, mm or ns, or leave it out with study.event_tof=none."
            )

    def _sort(self, time: str, *others: str) -> None:
        times = getattr(self, time)
        steps_back = 0 if times is None else int((times[1:] < times[:-1]).sum())
        if steps_back:
            self.notices.append(
                f"{time} runs backwards {steps_back:,} times, so the events were sorted by it. If "
                "the clock was reset during the scan, their frames are wrong."
            )
            order = times.argsort(stable=True)
            for name in (time, *others):
                if getattr(self, name) is not None:
                    setattr(self, name, getattr(self, name)[order])


def _as_pairs(name: str, value: Any) -> Tensor:
    """Return `(n, 2)` crystals as int32, without a copy if they are that already."""
    array = as_array(name, value)
    array = array.reshape(0, 2) if not array.size else array
    if array.ndim != 2 or array.shape[1] != 2:
        turned = " Transpose it." if array.shape[:1] == (2,) else ""
        raise InputError(f"{name} must be (events, 2) crystals, not {array.shape}.{turned}")
    whole = array.dtype.kind != "f" or (array == np.floor(array)).all()
    if array.size and not (whole and 0 <= array.min() <= array.max() < 2**31):
        raise InputError(
            f"{name} must be rows of crystals, whole numbers from 0, but runs from "
            f"{array.min():g} to {array.max():g}."
        )
    return torch.from_numpy(np.require(array, np.int32, ["C", "A", "W", "E"]))


def _one_each(name: str, value: Any, pairs: Tensor) -> Tensor | None:
    """Return a finite number for each pair, in float32 if that holds the given type exactly."""
    if value is None:
        return None
    array = as_array(name, value)
    if array.size != len(pairs) or max(array.shape, default=1) != len(pairs):
        raise InputError(f"{name} has shape {array.shape}, but there are {len(pairs):,} events.")
    dtype = np.float32 if np.can_cast(array.dtype, np.float32) else np.float64
    values = torch.from_numpy(np.require(array.reshape(-1), dtype, ["C", "A", "W", "E"]))
    if not math.isfinite(values.sum()):
        refuse_where(name, ~values.isfinite(), "NaN or infinite", "Remove those events.")
    return values
