"""Modules whose numbers can be swapped for others, or for tensors that need gradients."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from torch import Tensor, nn

Scalar = float | Tensor


class Tunable(nn.Module):
    """A solver or regularizer whose settings are plain attributes.

    `learnable` names the attributes that an unrolled network may learn, each with its kind:
    `weights`, `steps` or `thresholds`. They are positive, and the code that reads them takes a
    float or a 0-d tensor alike. One that is 0 or None is switched off, and is not learned.

    `first_released` names the options that came after release 0.1.0 and whose defaults change the
    image, each with the value that gives that release's. What it stored is read with those values.
    """

    learnable: ClassVar[Mapping[str, str]] = {}
    first_released: ClassVar[Mapping[str, Any]] = {}

    def learnable_tensors(self) -> dict[str, tuple[str, Tensor]]:
        """Return the attributes that are free tensors, each with its kind and starting value."""
        return {}

    def replace(self, **changes: Any) -> Self:
        """Return a shallow copy with some attributes changed. Dotted names reach submodules."""
        return _replaced(self, changes)


def _replaced(module: Any, changes: Mapping[str, Any]) -> Any:
    clone = copy.copy(module)
    clone._modules = dict(module._modules)
    for path, value in changes.items():
        name, _, rest = path.partition(".")
        current = getattr(clone, name)
        if rest:
            clone._modules[name] = _replaced(current, {rest: value})
        elif name in clone._modules:
            clone._modules[name] = value
        else:
            clone.__dict__[name] = value
    return clone
