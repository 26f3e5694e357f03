"""The Poisson models of a head that moves. Their images show it still."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchrecon.operators.base import LinearOperator
from torchrecon.physics.models.events import EventModel
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.physics.models.pooled import PooledModel, members_of
from torchrecon.physics.models.volume import Footprint, VolumeModel


class WarpedModel(PoissonModel):
    """Binned counts: each frame is moved to where the head was, and `scanner` models the rest.

    Args:
        scanner: The model of the images that the scanner sees, with each frame's attenuation.
        warps: Runs of frames, and what moves their images.
    """

    def __init__(
        self, scanner: PoissonModel, warps: Sequence[tuple[slice, LinearOperator]]
    ) -> None:
        super().__init__(scanner.voxel_size)
        self.scanner, self._warps = scanner, tuple(warps)

    def moved(self, image: Tensor) -> Tensor:
        """Return the series as the scanner saw it."""
        return torch.cat([warp(image[run]) for run, warp in self._warps])

    def _moved_back(self, image: Tensor) -> Tensor:
        return torch.cat([warp.adjoint(image[run]) for run, warp in self._warps])

    @property
    def sensitivity(self) -> Tensor:
        return self.constant("sensitivity", lambda: self._moved_back(self.scanner.sensitivity))

    def back_project_ratio(self, image: Tensor) -> Tensor:
        return self._moved_back(self.scanner.back_project_ratio(self.moved(image)))

    def deviance(self, image: Tensor) -> Tensor:
        return self.scanner.deviance(self.moved(image))

    def subsets(self, count: int) -> tuple[WarpedModel, ...]:
        if len(parts := self.scanner.subsets(count)) == 1:
            return (self,)
        return self.constant(
            ("subsets", count), lambda: tuple(WarpedModel(each, self._warps) for each in parts)
        )

    def filled_subsets(self) -> Tensor:
        return self.scanner.filled_subsets()

    def summed(self, membership: Tensor) -> PooledModel:
        """Only the counts of one pose can be added. A group's poses then share its image."""
        groups: list[int] = []
        rows, warps = [], []
        for run, warp in self._warps:
            present, members = members_of(membership, run)
            if len(present):
                warps.append((slice(len(groups), len(groups) + len(present)), warp))
                groups += present
                rows.append(torch.nn.functional.pad(members, (run.start, self._frames - run.stop)))
        model = WarpedModel(self.scanner.summed(torch.cat(rows)), warps)
        return PooledModel.of([(groups, model)], len(membership))

    @property
    def frame_trues(self) -> Tensor:
        return self.scanner.frame_trues

    @property
    def requires_grad(self) -> bool:
        return self.scanner.requires_grad

    def _noise_scale(self) -> Tensor:
        return self.scanner.noise_scale()

    def _first_subsets(self) -> tuple[PoissonModel, ...]:
        return self.subsets(len(self.scanner._first_subsets()))

    @property
    def _frames(self) -> int:
        return self._warps[-1][0].stop


class MovedEventModel(VolumeModel):
    """Events: their lines are moved, so no image is interpolated.

    Args:
        runs: Runs of frames, each with a model that has the sensitivity of its poses.
    """

    def __init__(
        self, runs: Sequence[tuple[slice, EventModel]], footprint: Footprint, like: Tensor
    ) -> None:
        super().__init__(footprint, like)
        self._runs = tuple(runs)
        self.frames = tuple(frame for _, model in runs for frame in model.frames)

    @property
    def sensitivity(self) -> Tensor:
        return self._joined(lambda _, model: model.sensitivity)

    @property
    def floor(self) -> Tensor:
        return self._joined(lambda _, model: model.floor)

    @property
    def frame_trues(self) -> Tensor:
        return self._joined(lambda _, model: model.frame_trues)

    def back_project_ratio(self, image: Tensor) -> Tensor:
        return self._joined(lambda run, model: model.back_project_ratio(image[run]))

    def deviance(self, image: Tensor) -> Tensor:
        return torch.stack([model.deviance(image[run]) for run, model in self._runs]).sum()

    def subsets(self, count: int) -> tuple[MovedEventModel, ...]:
        def build() -> tuple[MovedEventModel, ...]:
            parts = ([(run, part) for part in model.subsets(count)] for run, model in self._runs)
            same = self._footprint, self._like
            return tuple(MovedEventModel(each, *same) for each in zip(*parts, strict=True))

        return (self,) if count == 1 else self.constant(("subsets", count), build)

    def by_frames(self) -> tuple[tuple[slice, PoissonModel], ...]:
        return tuple(
            (slice(frame, frame + 1), part)
            for run, model in self._runs
            for frame, (_, part) in enumerate(model.by_frames(), run.start)
        )

    def filled_subsets(self) -> Tensor:
        return self._joined(lambda _, model: model.filled_subsets())

    def summed(self, membership: Tensor) -> PooledModel:
        parts = [(*members_of(membership, run), model) for run, model in self._runs]
        summed = [(groups, model.summed(members)) for groups, members, model in parts if groups]
        return PooledModel.of(summed, len(membership))

    def _shadowed_counts(self, shape: Tensor) -> Tensor:
        shadowed = self._joined(lambda _, model: model._shadowed_counts(shape))
        # A run of empty frames has no count of its own to lend.
        return shadowed.maximum(shadowed.sum() / max(sum(each.counts for each in self.frames), 1))

    def _joined(self, of: Callable[[slice, EventModel], Tensor]) -> Tensor:
        return torch.cat([of(run, model) for run, model in self._runs])
