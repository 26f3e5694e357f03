"""Which corrections a reconstruction works out from the scan itself."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from torchrecon.corrections.motion.estimate import estimate_motion, reference_frame
from torchrecon.corrections.scatter.estimate import estimate_scatter, obstacle
from torchrecon.corrections.window_scatter import with_window_scatter
from torchrecon.errors import InputError, check_choice
from torchrecon.physics import Study
from torchrecon.physics.kinds.scanner import ScannerScan
from torchrecon.solvers import Solver


@dataclass(frozen=True)
class Corrections:
    """`auto` makes a correction where the scan has what it needs, and has no `background`.

    None means `auto` for 3D PET, and `none` for 2D PET and SPECT. Motion is estimated only on
    request, but a scan's own `motion` is always followed. `motion_reference` is the frame in which
    the head lay as in `mu_map`: by default the first, or for a table its pose of all zeros.
    """

    scatter: str | None = None
    randoms: str | None = None
    motion: str | None = None
    motion_reference: int | str | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any] | None) -> Self:
        """Return the checked choice."""
        if not isinstance(options, Mapping | None):
            raise InputError("corrections must name each one, as in corrections.scatter=none.")
        for name, value in (options or {}).items():
            check_choice("correction", name, (each.name for each in fields(cls)))
            if value is not None and name != "motion_reference":
                check_choice(f"corrections.{name}", value, ("auto", "none"))
        return cls(**options or {})

    def refuse(self, study: Study, solvers: Iterable[Solver]) -> None:
        """Refuse now to correct a motion that the scan's model or a solver would not follow."""
        if self.motion != "auto" and study.motion is None:
            if self.motion_reference is not None:
                raise InputError("motion_reference needs corrections.motion=auto or study.motion.")
            return
        study.parts.check_movable()
        if any(solver.accepts_precorrected for solver in solvers):
            raise InputError(
                "Least squares and fbp cannot follow a moving head. Use a Poisson method such as "
                "osem or dct, or leave out study.motion and corrections.motion."
            )

    def apply(self, study: Study) -> Study:
        """Return the study with the corrections that are wanted, and without the others."""
        if not isinstance(study.parts, ScannerScan):
            return self._on_request(self._with_motion(study))
        unwanted = ["delayed", "delayed_time", "singles"] * (self.randoms == "none")
        unwanted += ["scatter"] * (self.scatter == "none")
        if dropped := [name for name in unwanted if getattr(study, name) is not None]:
            study = study.replace(**dict.fromkeys(dropped))
        study = self._with_motion(study)
        if self.scatter == "none" or study.applied["scatter"] != "not applied":
            return study
        if reason := obstacle(study):
            return _noticed(study, f"Scatter is not estimated: {reason}")
        return estimate_scatter(study)

    def _with_motion(self, study: Study) -> Study:
        reference = self.motion_reference
        if study.motion is None:
            wanted = self.motion == "auto"
            return (
                estimate_motion(study, "first" if reference is None else reference)
                if wanted
                else study
            )
        if self.motion == "auto":
            study = _noticed(study, "Motion is not estimated, as the scan has its own.")
        if reference is None:
            return study
        frame = reference_frame(reference, len(study.frame_start))
        assert study.motion is not None
        return study.replace(motion=study.motion.relative_to(*study.timing.interval(frame)))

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
