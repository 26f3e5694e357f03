"""A phantom in a scanner, and its realisations."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from torchrecon import Study
from torchrecon.simulation import Grid, add_noise, create_phantom, create_scanner

TUNING = 0
"""The realisation that methods are tuned on. Those that are scored count from 1."""

_MRI_NOISE = 0.03


class Scan:
    """One entry of a study's `scans`, at one count level. It is simulated when first needed."""

    def __init__(self, name: str, settings: Mapping[str, Any], **scanner: Any) -> None:
        self.name, self.settings = name, settings
        self.phantom = create_phantom(**settings["phantom"])
        self.scanner = create_scanner(**{**settings["scanner"], **scanner})
        self._subjects = settings.get("subjects", False)
        self._expected: dict[int, Study] = {}

    @property
    def key(self) -> list[Any]:
        """All that determines the data, defaults included."""
        return [_described(self.phantom), _described(self.scanner), self._subjects]

    def expected(self, realisation: int = TUNING) -> Study:
        """Return the scan without noise. With `subjects`, each realisation is another subject."""
        subject = self.phantom.subject + (realisation if self._subjects else 0)
        if subject not in self._expected:
            self._expected[subject] = self.scanner.expected(replace(self.phantom, subject=subject))
        return self._expected[subject]

    def measured(self, realisation: int) -> Study:
        """Return what a method is given: noisy counts, and no truth."""
        return add_noise(self.expected(realisation), realisation).replace(truth=None)

    def mri(self) -> Tensor:
        """Return a noisy image with the `signal` of each tissue, of a phantom with changes."""
        settings = self.settings["mri"]
        phantom = replace(self.phantom, **settings["phantom"])
        signals = torch.tensor([0.0, *(settings["signal"][name] for name in phantom.regions)])
        image = signals[phantom.labels(Grid.of(self.expected())).long()]
        noise = torch.randn(image.shape, generator=torch.Generator().manual_seed(0))
        return image + _MRI_NOISE * noise

    def region(self, name: str) -> Tensor:
        return self.expected().labels == self.phantom.regions[name]

    def tissues(self) -> dict[str, Tensor]:
        """Return the mask of each tissue that takes up the tracer, and has a voxel."""
        masks = {each.name: self.region(each.name) for each in self.phantom.tissues if each.uptake}
        return {name: mask for name, mask in masks.items() if mask.any()}

    def active(self) -> Tensor:
        """Return the mask of all those tissues."""
        return sum(self.tissues().values()) > 0


def scans_of(config: Mapping[str, Any]) -> Iterator[Scan]:
    """Yield a study's scans. One with a list of `counts` becomes `NAME_5e5`, `NAME_1e6`, ..."""
    for name, settings in config["scans"].items():
        if "counts" not in settings:
            yield Scan(name, settings, **config["scanner"])
        for counts in settings.get("counts", [])[: config["most_levels"]]:
            level = f"{counts:.3e}".replace(".000", "").replace("+0", "")
            yield Scan(f"{name}_{level}", settings, **config["scanner"] | {"counts": counts})


def _described(thing: Any) -> dict[str, Any]:
    options = {each.name: getattr(thing, each.name) for each in fields(thing) if each.compare}
    return {"kind": type(thing).__name__, **options}
