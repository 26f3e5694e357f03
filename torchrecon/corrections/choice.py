"""Which corrections a reconstruction works out from the scan itself."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from torchrecon.corrections.scatter.estimate import estimate_scatter, obstacle
from torchrecon.corrections.window_scatter import with_window_scatter
from torchrecon.errors import InputError, check_choice
from torchrecon.physics import Study
from torchrecon.physics.kinds.scanner import ScannerScan


@dataclass(frozen=True)
class Corrections:
    """`auto` makes a correction where the scan has what it needs, and has no `background`.

    None means `auto` for 3D PET, and `none` for 2D PET and SPECT.
    """

    scatter: str | None = None
    randoms: str | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any] | None) -> Self:
        """Return the checked choice."""
        if not isinstance(options, Mapping | None):
            raise InputError("corrections must name each one, as in corrections.scatter=none.")
        for name, value in (options or {}).items():
            check_choice("correction", name, (each.name for each in fields(cls)))
            if value is not None:
                check_choice(f"corrections.{name}", value, ("auto", "none"))
        return cls(**options or {})

    def apply(self, study: Study) -> Study:
        """Return the study with the corrections that are wanted, and without the others."""
        if not isinstance(study.parts, ScannerScan):
            return self._on_request(study)
        unwanted = ["delayed", "delayed_time", "singles"] * (self.randoms == "none")
        unwanted += ["scatter"] * (self.scatter == "none")
        if dropped := [name for name in unwanted if getattr(study, name) is not None]:
            study = study.replace(**dict.fromkeys(dropped))
        if self.scatter == "none" or study.applied["scatter"] != "not applied":
            return study
        if reason := obstacle(study):
            return _noticed(study, f"Scatter is not estimated: {reason}")
        return estimate_scatter(study)

    def _on_request(self, study: Study) -> Study:
        if self.randoms == "auto" and study.applied.get("randoms") == "not applied":
            study = _noticed(study, "Randoms are estimated in 3D only. Give them as background.")
        if self.scatter != "auto":
            return study
        if study.applied["scatter"] != "not applied":
            return _noticed(study, "Scatter is not estimated, as the scan has a correction for it.")
        if study.scatter_windows is not None:
            return with_window_scatter(study)
        needs = "3D data" if study.modality == "pet" else "a window below the photopeak"
        return _noticed(study, f"Scatter is not estimated: that needs {needs}.")


def _noticed(study: Study, notice: str) -> Study:
    return study.replace(notices=(*study.notices, notice))
