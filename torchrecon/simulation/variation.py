"""How one subject differs from the reference."""

import math
import zlib

import numpy as np


class Variation:
    """A stream of random changes. Each topic has its own, so that none disturbs another.

    Subject 0 is the reference, which `scale` and `shift` leave as it is.
    """

    def __init__(self, subject: int, amount: float, topic: str) -> None:
        self.random = np.random.default_rng([subject, zlib.crc32(topic.encode())])
        self.amount = amount if subject else 0.0

    def shift(self, limit: float) -> float:
        """Return an offset within `limit * amount` of 0."""
        return self.amount * self.random.uniform(-limit, limit)

    def scale(self, limit: float) -> float:
        """Return a factor within `limit ** amount` of 1, either way."""
        return math.exp(self.shift(math.log(limit)))
