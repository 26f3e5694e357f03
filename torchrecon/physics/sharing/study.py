"""What rank 0 keeps of a study that it has shared out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.operators.cache import Cache
from torchrecon.physics.kinds.binned import ViewScan
from torchrecon.physics.kinds.list_mode import EventScan
from torchrecon.physics.kinds.sinograms_3d import RingScan
from torchrecon.physics.models.binned import EmissionModel
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.physics.parts.base import Data
from torchrecon.physics.sharing.events import SharedEventScan
from torchrecon.physics.sharing.projector import SharedProjector
from torchrecon.physics.sharing.scan import SharedScan
from torchrecon.physics.sharing.sinograms import SharedRingScan
from torchrecon.physics.study import Study
from torchrecon.ranks.team import Team

_SHARED_KINDS: dict[type, type[SharedScan]] = {EventScan: SharedEventScan, RingScan: SharedRingScan}
_IMAGES = "mu_map", "anatomy", "labels", "truth"


def check_shareable(study: Study) -> None:
    """Refuse a scan that several processes cannot share."""
    if not isinstance(study.parts, ViewScan) and type(study.parts) not in _SHARED_KINDS:
        raise InputError(f"Processes cannot share {study.parts.name}. Use processes=1.")
    if study.fields().get("motion") is not None:
        raise InputError("Processes cannot share a scan with motion. Use processes=1.")
    system = type(study.system)
    if system.__module__ == "__main__" or "<locals>" in system.__qualname__:
        raise InputError(
            f"Other processes cannot import {system.__name__}. Define it at the top of a module of "
            "its own, or use processes=1."
        )
    if isinstance(study.parts, RingScan) and study.precorrected:
        raise InputError(
            "Processes cannot share a precorrected 3D sinogram. Give the raw prompts, or use "
            "processes=1."
        )


class SharedStudy(Study):
    """A study that any Poisson solver takes, and whose projections all the ranks work on.

    In 3D PET the events or bins are with the ranks, and their fields here have a shape but no
    values. The bins of 2D PET and SPECT are about as many as the voxels, and stay here.
    """

    team: Team
    _data: Data
    _projector: SharedProjector | None

    def __init__(self, study: Study, team: Team, projector: SharedProjector | None = None) -> None:
        check_shareable(study)
        own = {"team": team, "_models": Cache(), "_data": study.data, "_projector": None}
        if isinstance(study.parts, ViewScan):
            fits = projector is not None and projector.whole is study.projector
            own["_projector"] = projector if fits else SharedProjector(study.projector, team)
        else:
            scan = _SHARED_KINDS[type(study.parts)](study.parts, team)
            images = {name: getattr(study, name) for name in _IMAGES}
            own |= {k: v.to(team.device) for k, v in images.items() if v is not None}
            like = study.data.like.new_zeros((), device=team.device)
            own |= scan.away | {"_scan": scan, "_data": _AwayData(scan, like, study.data.can_split)}
        vars(self).update(vars(study) | own)

    def whole(self) -> Study:
        """Return the study with all its data in this process again."""
        if not isinstance(self._scan, SharedScan):
            plain = Study.__new__(Study)
            vars(plain).update(self.fields(), _scan=self._scan, _models=Cache())
            return plain
        fields: dict[str, Any] = self.fields() | self._scan.gathered()
        fields["notices"] = self._scan.lasting(self.notices)
        study = Study(**fields)
        study.parts.tables = self._scan.tables
        return study

    def sharing(self, study: Study) -> SharedStudy:
        """Return another study, shared among the same processes."""
        return SharedStudy(study, self.team, self._projector)

    def replace(self, **changes: Any) -> Study:
        return self.sharing(self.whole().replace(**changes))

    @property
    def data(self) -> Data:
        return self._data

    @property
    def model(self) -> PoissonModel:
        model = super().model
        model.team = self.team
        if self._projector is not None and isinstance(model, EmissionModel):
            model.projector = self._projector
        return model


@dataclass(eq=False, repr=False)
class _AwayData(Data):
    """What is known of data that are with the ranks."""

    def __init__(self, scan: SharedScan, like: Tensor, can_split: bool) -> None:
        self._shapes, self._like, self._can_split = scan.data, like, can_split

    @property
    def like(self) -> Tensor:
        return self._like

    @property
    def size(self) -> int:
        return self._shapes.size

    @property
    def can_split(self) -> bool:
        return self._can_split

    def split(self, fraction: float, generator: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        raise InputError("These counts are shared among processes. Use physics.split_counts.")

    def moved(self, *arguments: Any, **options: Any) -> dict[str, Any]:
        raise InputError("A study that is shared among processes stays on their devices.")

    def describe(self) -> str:
        return self._shapes.describe()
