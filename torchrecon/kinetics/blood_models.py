"""Smooth curves through the few, noisy samples of the parent fraction and the plasma ratio."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import least_squares

from torchrecon.errors import InputError, check_choice
from torchrecon.kinetics.frames import MINUTE


@dataclass(frozen=True)
class _Shape:
    """A function of minutes, with the lower bound, starts and upper bound of each parameter."""

    formula: str
    function: Callable[..., np.ndarray]
    parameters: Mapping[str, Sequence[float]]


_SHAPES = {
    "parent_fraction": {
        "hill": _Shape(
            "1 - (1 - a) t^b / (t^b + c^b)",
            lambda t, a, b, c: 1 - (1 - a) * t**b / (t**b + c**b),
            {"a": (0, 0.1, 1), "b": (0.2, 1.5, 20), "c": (0.01, 5, 40, 1e4)},
        ),
        "power": _Shape(
            "(1 + (a t)^b)^-c",
            lambda t, a, b, c: (1 + (a * t) ** b) ** -c,
            {"a": (1e-5, 0.02, 0.3, 20), "b": (0.2, 1.5, 4, 20), "c": (0, 0.5, 20)},
        ),
        "exponential": _Shape(
            "a e^(-b t) + (1 - a) e^(-c t)",
            lambda t, a, b, c: a * np.exp(-b * t) + (1 - a) * np.exp(-c * t),
            {"a": (0, 0.5, 1), "b": (0, 0.03, 0.3, 20), "c": (0, 0.003, 20)},
        ),
    },
    "plasma_ratio": {
        "constant": _Shape("a", lambda t, a: a + 0 * t, {"a": (0, 1, 50)}),
        "linear": _Shape(
            "a + b t", lambda t, a, b: a + b * t, {"a": (0, 1, 50), "b": (-10, 0, 10)}
        ),
        "exponential": _Shape(
            "a + (b - a) e^(-c t)",
            lambda t, a, b, c: a + (b - a) * np.exp(-c * t),
            {"a": (0, 1, 50), "b": (0, 1.2, 50), "c": (1e-4, 0.02, 0.2, 2)},
        ),
    },
}


@dataclass(frozen=True, eq=False)
class BloodFit:
    """A model of the `parent_fraction` or the `plasma_ratio`, and the samples that it fits.

    Attributes:
        time: Of the samples, in s.
        origin: The time in s from which the model counts.
    """

    role: str
    model: str
    values: tuple[float, ...]
    time: np.ndarray
    samples: np.ndarray
    origin: float

    def __call__(self, time: np.ndarray) -> np.ndarray:
        minutes = (time - self.origin).clip(min=0) / MINUTE
        return _SHAPES[self.role][self.model].function(minutes, *self.values)

    @property
    def residual(self) -> float:
        return float(np.sqrt(np.mean((self(self.time) - self.samples) ** 2)))

    def describe(self) -> str:
        shape = _SHAPES[self.role][self.model]
        values = ", ".join(
            f"{name} = {value:.4g}"
            for name, value in zip(shape.parameters, self.values, strict=True)
        )
        return (
            f"The {self.role.replace('_', ' ')} is the {self.model} model {shape.formula}, with "
            f"{values} and t in min. Its {len(self.time)} samples are {self.residual:.2g} from it "
            "(root mean square)."
        )


def check_blood_model(role: str, model: str) -> str:
    return check_choice(role, model, (*_SHAPES[role], "auto"))


def fit_blood_model(
    role: str, model: str, time: np.ndarray, samples: np.ndarray, origin: float = 0.0
) -> BloodFit:
    """Fit a model by least squares. `auto` takes the one with the lowest AIC."""
    shapes = _SHAPES[role]
    names = list(shapes) if check_blood_model(role, model) == "auto" else [model]
    # Every parent fraction is 1 at the origin, so a sample there says nothing.
    telling = int((time > origin).sum()) if role == "parent_fraction" else len(time)
    least = min(len(shapes[name].parameters) for name in names)
    if telling < least:
        raise InputError(
            f"{role}={model} needs {least} samples of the {role.replace('_', ' ')}, but there "
            f"are {telling}. Leave it out, to have them interpolated."
        )
    fits = [
        BloodFit(role, name, _fitted(shapes[name], time - origin, samples), time, samples, origin)
        for name in names
        if len(shapes[name].parameters) <= max(telling - 2, least)
    ]
    return min(fits, key=lambda fit: len(time) * math.log(fit.residual + 1e-6) + len(fit.values))


def _fitted(shape: _Shape, time: np.ndarray, samples: np.ndarray) -> tuple[float, ...]:
    minutes, ranges = time.clip(min=0) / MINUTE, shape.parameters.values()
    bounds = [each[0] for each in ranges], [each[-1] for each in ranges]
    endings = (
        least_squares(lambda x: shape.function(minutes, *x) - samples, start, bounds=bounds)
        for start in product(*(each[1:-1] for each in ranges))
    )
    return tuple(min(endings, key=lambda ending: ending.cost).x.tolist())
