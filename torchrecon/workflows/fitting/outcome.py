"""Finished fits, as `torchrecon.fit` returns them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchrecon.io import Volume
from torchrecon.kinetics import Fit, Flag, InputFunction
from torchrecon.kinetics.blood_models import BloodFit
from torchrecon.kinetics.models import model_named
from torchrecon.workflows.fitting.tissue import Tissue

Row = dict[str, Any]
_ALL_VOXELS = "median of voxels"


@dataclass(frozen=True, eq=False)
class TissueFit(Fit):
    """What `torchrecon.fit` returns: a `kinetics.Fit`, with one value a region or fitted voxel.

    Attributes:
        model: Its name.
        tissue: The curves as they were fitted, with their `frames`, `units` and `reference`.
        blood: The input function as it was used, if one was: in the tissue's unit, and delayed.
        blood_fits: The models of its parent fraction and plasma ratio, if any were asked for.
        notices: What was assumed, and what should be checked, in sentences.
        settings: The options that gave this fit.
    """

    model: str = field(kw_only=True)
    tissue: Tissue = field(kw_only=True, repr=False)
    blood: InputFunction | None = field(kw_only=True)
    blood_fits: Sequence[BloodFit] = field(default=(), kw_only=True, repr=False)
    notices: tuple[str, ...] = field(kw_only=True)
    settings: dict[str, Any] = field(kw_only=True, repr=False)

    @property
    def names(self) -> tuple[str, ...]:
        """The regions, in the order of the values. A fit of voxels has none."""
        return self.tissue.names

    @property
    def estimates(self) -> dict[str, Tensor]:
        """The parameters, and then their standard errors as `NAME_se`."""
        return self.parameters | {f"{name}_se": each for name, each in self.errors.items()}

    @property
    def maps(self) -> dict[str, Volume]:
        """For a fit of voxels: each estimate, `residual`, `AIC` and `flags` on the series' grid."""
        volume, mask = self.tissue.volume, self.tissue.mask
        if self.names or volume is None or mask is None or self.aic is None:
            return {}
        found = {**self.estimates, "residual": self.residual, "AIC": self.aic, "flags": self.flags}
        images = {name: self.tissue.on_grid(values) for name, values in found.items()}
        images["flags"][~mask] = Flag.NO_DATA
        units = {"residual": self.tissue.units}
        return {name: volume.with_map(image, units.get(name)) for name, image in images.items()}

    @property
    def rows(self) -> list[Row]:
        """A row for each region, with its estimates and quality. Voxels share one of medians."""
        if not self.names:
            sound = Flag.are_sound(self.flags)
            medians = {name: float(x[sound].nanmedian()) for name, x in self.parameters.items()}
            return [{"region": _ALL_VOXELS, **medians, **self.used}]
        assert self.aic is not None
        columns = {
            "region": self.names,
            **self.tissue.aliases,
            **{name: values.tolist() for name, values in self.estimates.items()},
            "residual": self.residual.tolist(),
            "flag": [Flag(each).describe() for each in self.flags.tolist()],
            "residual_unit": [self.tissue.units or "n/a"] * len(self.names),
            "residual_percent": self.residual_percent(self.tissue.curves).tolist(),
            "AIC": self.aic.tolist(),
            "frames": torch.isfinite(self.fitted + self.tissue.curves).sum(0).tolist(),
        }
        cells = zip(*columns.values(), strict=True)
        return [self.used | dict(zip(columns, each, strict=True)) for each in cells]


class Comparison(Mapping[str, TissueFit]):
    """The fit of each of several models to the same curves, by the model's name."""

    def __init__(self, fits: dict[str, TissueFit], notices: tuple[str, ...]) -> None:
        self._fits, self.notices = fits, notices
        self.tissue = next(iter(fits.values())).tissue

    def __getitem__(self, model: str) -> TissueFit:
        return self._fits[model]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def rows(self) -> list[Row]:
        """A row for each region and model.

        `delta_AIC` is the distance to the best model with the same frames and the same input.
        """
        rows, needs = [], [model_named(model).needs for model in self]
        for region in zip(*(fit.rows for fit in self.values()), strict=True):
            for model, need, row in zip(self, needs, region, strict=True):
                alike = (each for each, other in zip(region, needs, strict=True) if other == need)
                rivals = [each["AIC"] for each in alike if _compare(each, row)]
                delta = {"delta_AIC": row["AIC"] - min(rivals)} if len(rivals) > 1 else {}
                rows.append({"model": model, **row, **delta})
        return rows


def _compare(first: Row, second: Row) -> bool:
    """Tell whether the AIC of two fits can be compared."""
    known = all(abs(row.get("AIC", torch.nan)) >= 0 for row in (first, second))
    return known and first["frames"] == second["frames"]
