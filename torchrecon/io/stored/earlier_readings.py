"""Runs that release 0.1.0 began on a SPECT file which is read otherwise today.

That release counted time from the first view, and added up the times of heads that acquire
together. Neither changes the image, so its runs go on. It also left some rows upside down.
"""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import torch

from torchrecon.errors import InputError
from torchrecon.io.stored.fingerprints import fingerprint
from torchrecon.physics import Study

Fields = dict[str, Any]


def digest_to_resume(saved: str, study: Study, settings: Mapping[str, Any]) -> str:
    """Return `saved` if it is the digest of this run, and else the one that this run has.

    A run on a reading that has since been corrected is refused.
    """
    digest = fingerprint(study, settings)
    if saved == digest or study.modality != "spect":
        return digest
    timings = earlier_times(study)
    if any(saved == fingerprint(study, settings, times) for times in timings):
        return saved
    for (fault, fields), times in product(_earlier_faults(study), [{}, *timings]):
        if saved == fingerprint(study, settings, fields | times):
            raise InputError(
                f"The saved run {fault}, as release 0.1.0 did. That is now corrected, so the run "
                "cannot go on. Start afresh with resume=false overwrite=true."
            )
    return digest


def earlier_times(study: Study) -> list[Fields]:
    """Return the times that the scan may have had, from the likeliest, if no image depends on them.

    There are several, as an option may have set the start or the duration, then as now.
    """
    if study.modality != "spect" or study.half_life is not None or study.plasma is not None:
        return []
    first = study.frame_start[0]
    start = {"frame_start": study.frame_start - first}
    if study.view_start is not None:
        return [start | {"view_start": study.view_start - first}]
    if study.view_duration is None:
        return [start]
    duration = {"frame_duration": study.view_duration.sum().reshape(1)}
    return [start | duration, start, duration]


def _earlier_faults(study: Study) -> Iterator[tuple[str, Fields]]:
    """Yield what may have been read wrongly, and the fields that it gave."""

    def reversed_along(axis: int, *names: str) -> Fields:
        values = {name: getattr(study, name) for name in names}
        return {k: v.flip(axis) for k, v in values.items() if torch.is_tensor(v) and v.ndim > 2}

    beside = reversed_along(-2, "factors", "background")
    if beside:
        yield "did not turn the background or the factors with the counts", beside
    images = reversed_along(-3, "mu_map", "labels")
    # SIMIND's radius was overlooked, or its cm were taken for mm.
    radii = [study.radius] if study.radius is None else [study.radius, None, study.radius / 10]
    for turned, radius in product([images, {}] if images else [{}], radii):
        fields = reversed_along(-2, "counts") | beside | turned | {"radius": radius}
        yield "read the scan's rows upside down", fields
