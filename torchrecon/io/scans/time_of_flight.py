"""The sign of time of flight, on which formats disagree."""

from typing import Any

import torch

from torchrecon.errors import InputError
from torchrecon.physics import Study
from torchrecon.physics.kinds.list_mode import EventScan

_SAMPLED_EVENTS = 2**18
# The standard errors by which both means must differ from 0.
_SURE = 5
_MIRRORED = "The times of flight point away from where the lines put the activity"


def with_tof_sign(study: Study, sign: Any) -> Study:
    """Return a scan with its times of flight as they are, for a sign of 1, or reversed."""
    if isinstance(sign, bool) or sign not in (1, -1):
        raise InputError(f"tof_sign must be 1 or -1, not {sign!r}.")
    if sign == -1:
        notices = tuple(each for each in study.notices if not each.startswith(_MIRRORED))
        study = study.replace(**_reversed(study), notices=notices)
    if isinstance(study.parts, EventScan) and study.event_tof is not None and _is_mirrored(study):
        notice = f"{_MIRRORED}, so their sign looks wrong. Try tof_sign={-sign}."
        return study.replace(notices=(*study.notices, notice))
    return study


def _reversed(study: Study) -> dict[str, Any]:
    if study.event_tof is not None:
        return {"event_tof": -study.event_tof}
    if study.layout is None or not study.layout.tof_bins:
        raise InputError("tof_sign=-1 reverses times of flight, but this scan has none.")
    per_bin = {name: getattr(study, name) for name in ("counts", "factors", "background")}
    return {name: values.flip(-4) for name, values in per_bin.items() if values.ndim >= 4}


def _is_mirrored(study: Study) -> bool:
    """Tell whether the times of flight contradict the lines.

    In the slice, the mean of the lines' middles is half the way to the centre of the activity, and
    the mean shift along them is the other half. A centred object shows nothing.
    """
    assert isinstance(study.parts, EventScan)
    data, detectors = study.parts.data, study.parts.geometry.detectors
    assert data.event_tof is not None
    some = slice(None, None, 1 + len(data.events) // _SAMPLED_EVENTS)
    first, second = detectors.positions[detectors.numbered(data.events[some]), :2].unbind(1)
    middle = (first + second) / 2
    shift = torch.nn.functional.normalize(second - first) * data.event_tof[some, None]
    along = torch.stack([middle, -shift]) @ middle.mean(0)
    if len(middle) < _SURE**2:
        return False
    return bool((along.mean(1) > _SURE * along.std(1) / len(middle) ** 0.5).all())
