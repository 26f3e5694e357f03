"""The sign of time of flight, on which formats disagree."""

from typing import Any

import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.kernels.lines import MM_PER_PS
from torchrecon.physics import Study
from torchrecon.physics.kinds.list_mode import EventScan

_SAMPLED_EVENTS, _CELLS = 2**18, 32
# The standard errors by which the other sign must be better.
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
    """Tell whether the events' most likely places crowd together more with the other sign.

    The wrong sign mirrors each place about the middle of its line, which smears the activity over
    more of the slice. A round, centred object shows nothing.
    """
    assert isinstance(study.parts, EventScan)
    data, detectors = study.parts.data, study.parts.geometry.detectors
    assert data.event_tof is not None
    some = slice(None, None, 1 + len(data.events) // _SAMPLED_EVENTS)
    first, second = detectors.positions[detectors.numbered(data.events[some])].unbind(1)
    if len(first) < _SURE**2:
        return False
    middle = (first + second) / 2
    shift = torch.nn.functional.normalize(second - first) * data.event_tof[some, None] * MM_PER_PS
    cell = 2 * float(detectors.positions[:, :2].abs().max()) / _CELLS

    def neighbours(places: Tensor) -> Tensor:
        x, y = (places[:, :2] / cell + _CELLS / 2).clamp(0, _CELLS - 1).long().unbind(1)
        return (x * _CELLS + y).bincount()[x * _CELLS + y].double()

    gain = neighbours(middle - shift) - neighbours(middle + shift)
    # Each event is also its neighbours' neighbour, which doubles the standard error.
    return bool(gain.mean() > _SURE * 2 * gain.std() / len(gain) ** 0.5)
