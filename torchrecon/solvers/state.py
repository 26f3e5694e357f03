"""What a solver carries from one iteration to the next."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, Self

from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.ranks.spread_tensor import SpreadTensor

Leaf = Tensor | int | float


@dataclass(frozen=True, eq=False, kw_only=True)
class State:
    """An iterate. Each solver adds its own fields: tensors, numbers, or tuples and states of them.

    Attributes:
        image: `(frames, [slices,] rows, cols)`, in activity.
        iteration: The number of steps taken.
    """

    image: Tensor
    iteration: int = 0

    def advance(self, **changes: Any) -> Self:
        """Return the state one iteration later, with these fields changed."""
        return replace(self, iteration=self.iteration + 1, **changes)

    def detach(self) -> Self:
        """Return the same state, cut off from the autograd graph."""
        return _map(self, lambda _, leaf: leaf.detach() if isinstance(leaf, Tensor) else leaf)

    def gathered(self) -> Self:
        """Return the same state with all of it in this process, where others hold a part."""
        return _map(self, lambda _, leaf: leaf.whole() if isinstance(leaf, SpreadTensor) else leaf)

    def flatten(self) -> dict[str, Leaf]:
        """Return every tensor and number by a dotted name, ready to be saved."""
        leaves: dict[str, Leaf] = {}
        _map(self.gathered(), leaves.setdefault)
        return leaves

    def restore(self, saved: Mapping[str, Leaf]) -> Self:
        """Return a state of this one's structure, device and dtypes, with the saved values."""

        def pick(name: str, leaf: Leaf | SpreadTensor) -> Leaf | SpreadTensor:
            value: Any = saved.get(name)
            if value is None or getattr(value, "shape", ()) != getattr(leaf, "shape", ()):
                raise InputError(f"The saved state does not fit this solver and scan: {name}.")
            if isinstance(leaf, SpreadTensor):
                return leaf.holding(value)
            if isinstance(leaf, Tensor):
                return (
                    Tensor.to(value, leaf) if isinstance(value, Tensor) else leaf.new_tensor(value)
                )
            return type(leaf)(value)

        return _map(self, pick)


def _map(node: Any, visit: Callable[[str, Any], Any], path: str = "") -> Any:
    if is_dataclass(node) and not isinstance(node, type | SpreadTensor):
        names = [each.name for each in fields(node)]
        return replace(node, **{n: _map(getattr(node, n), visit, f"{path}{n}.") for n in names})
    if isinstance(node, tuple):
        return tuple(_map(item, visit, f"{path}{index}.") for index, item in enumerate(node))
    return None if node is None else visit(path.removesuffix("."), node)
