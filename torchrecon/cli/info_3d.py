"""What `torchrecon info` says of list mode and of 3D sinograms."""

from typing import Any

import torch
from torch import Tensor

from torchrecon.geometry import SinogramLayout
from torchrecon.physics import Study
from torchrecon.physics.coincidences.detectors import Detectors, RingDetectors
from torchrecon.physics.kinds.scanner import ScannerScan

# They are told in words, in place of their shape and range.
_TOLD = "modality counts events event_time delayed delayed_time scanner crystals layout"


def fields_3d(study: Study, scan: ScannerScan) -> dict[str, Any]:
    """Return the data and the scanner in words, and then the scan's other fields."""
    detectors = scan.geometry.detectors
    told = _events(study) if study.layout is None else _sinograms(study, study.layout)
    told["scanner"] = _scanner(detectors, named=study.crystals is None)
    told["field of view"] = (
        f"{2 * detectors.fov_radius:.0f} mm across, ring differences up to "
        f"{detectors.max_ring_difference}"
    )
    rest = {name: value for name, value in study.fields().items() if name not in _TOLD.split()}
    rest["scatter"] = study.scatter and "an estimate is stored"
    missing = ", ".join(name for name, status in study.applied.items() if status == "not applied")
    return told | rest | {"not in the model": missing or None}


def _events(study: Study) -> dict[str, str]:
    assert study.events is not None
    times, prompts = study.event_time, len(study.events)
    if times is None:
        return _totals(prompts, 0 if study.delayed is None else len(study.delayed), 0)
    first, last = float(times[0]), float(times[-1])
    told = _totals(prompts, 0 if study.delayed is None else len(study.delayed), last - first)
    return told | {"time span": f"{first:g} to {last:g} s"}


def _sinograms(study: Study, layout: SinogramLayout) -> dict[str, str]:
    axes = f"frames, {'time bins, ' * bool(layout.tof_bins)}planes, views, bins"
    least, most = min(layout.segments, key=lambda segment: abs(sum(segment)))
    traits = [
        f"{len(layout.segments)} segments, the middle one of ring differences {least} to {most}",
        f"views mashed by {layout.mashing}" if layout.mashing > 1 else "no view mashing",
        f"arc-corrected to {layout.bin_size:g} mm" if layout.bin_size else "no arc correction",
        f"time bins of {layout.tof_bin_width:.4g} ps" if layout.tof_bins else "no time of flight",
    ]
    totals = _totals(_sum(study.counts), _sum(study.delayed), float(study.frame_duration.sum()))
    return {
        "counts": f"{tuple(study.counts.shape)} as {axes}",
        "layout": "; ".join(traits),
    } | totals


def _totals(prompts: float, delayed: float, seconds: float) -> dict[str, str]:
    def with_rate(count: float) -> str:
        return f"{count:,.0f}" + (f", or {count / seconds:,.0f} a second" if seconds > 0 else "")

    share = f"; {delayed / prompts:.1%} of the prompts" if prompts > 0 else ""
    return {
        "prompts": with_rate(prompts),
        "delayeds": with_rate(delayed) + share if delayed else "none",
    }


def _sum(values: Tensor | None) -> float:
    return 0.0 if values is None else float(values.sum(-1).sum(dtype=torch.float64))


def _scanner(detectors: Detectors, *, named: bool) -> str:
    low, high = map(float, detectors.positions[:, 2].aminmax())
    size = f"{int(detectors.live.sum()):,} crystals over {high - low:.0f} mm"
    if not isinstance(detectors, RingDetectors):
        return f"{size}, not in rings"
    scanner = detectors.scanner
    return (
        f"{f'{scanner.name}: ' * named}{size}, in {scanner.rings} rings of {scanner.detectors} "
        f"positions with a radius of {scanner.radius:.4g} mm"
    )
