"""Images on the page: one plane of a slice; three planes and a projection of a volume."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from markupsafe import Markup

from torchrecon.physics import Study
from torchrecon.report.charts import time_axis
from torchrecon.report.packing import Packing, as_stack
from torchrecon.report.page import render
from torchrecon.report.pictures import heat_palette
from torchrecon.report.planes import known_position, planes_of

_MOST_VOLUMES_AT_ONCE = 3


def image_viewer(
    images: Mapping[str, Any],
    voxel_size: Sequence[float],
    frame_labels: Sequence[str] | None = None,
    units: str | Mapping[str, str] | None = None,
    *,
    linked: bool = False,
    regions: Collection[str] = (),
    first_frame: int = 0,
    axis: str = "Frame",
    position: str | None = None,
    overlays: Mapping[str, Any] | None = None,
    region_names: Mapping[str, str] | None = None,
    times: tuple[Any, str] | None = None,
    tops: Mapping[str, float] | None = None,
) -> Markup:
    """Return a viewer of images `([frames,] slices, rows, cols)` on one grid.

    Args:
        units: Of all the images, or of each by its name.
        linked: All take the colour scale of the first, so that they can be compared.
        regions: The names of the images and overlays that are label maps.
        axis: What the first axis is called on its slider.
        position: How the patient lay, as `Study.patient_position`; None if that is not known.
        overlays: Images that the reader may show the others on, such as a CT.
        region_names: What the labels of an overlay are called.
        times: Where each frame lies on a voxel's curve, and the title of that axis.
        tops: Of the colour scales of some images, in place of their brightest values.
    """
    stacks = [(name, as_stack(each)) for name, each in (*images.items(), *(overlays or {}).items())]
    frames, shape = max(len(stack) for _, stack in stacks), stacks[0][1].shape[1:]
    size = (voxel_size[-1], *voxel_size)[-3:]
    packing, planes = Packing.of([stack for _, stack in stacks], size), planes_of(shape, position)
    packed = [
        {"name": name, "units": (units.get(name) if isinstance(units, Mapping) else units) or ""}
        | (
            packing.labels(stack)
            if name in regions
            else packing.image(stack, (tops or {}).get(name))
        )
        for name, stack in stacks
    ]
    texts = [each.pop("texts") for each in packed]
    places, title = times or (range(1, frames + 1), axis)
    data = {
        "shape": packing.shape(shape),
        "whole": shape,
        "blocks": packing.blocks,
        "spacing": [float(mm) * block for mm, block in zip(size, packing.blocks, strict=True)],
        "planes": [asdict(plane) for plane in planes],
        "frames": list(frame_labels or (f"{frame + 1} of {frames}" for frame in range(frames))),
        "times": {"values": [float(each) for each in places], "title": title},
        "linked": linked,
        "heat": heat_palette().ravel().tolist(),
        "panels": packed[: len(images)],
        "overlays": packed[len(images) :],
        "regions": dict(region_names or {}),
    }
    return render(
        "viewer/viewer.html",
        data=data,
        texts=texts,
        first_frame=first_frame,
        axis=axis,
        position=position,
        levels=256**packing.depth,
        extent=[count * mm for count, mm in zip(shape, size, strict=True)],
        one_at_a_time=len(planes) > 1 and len(images) > _MOST_VOLUMES_AT_ONCE,
    )


def study_viewer(study: Study, images: Mapping[str, Any], **options: Any) -> Markup:
    """Return a viewer of images on a study's grid, with its position, frames, anatomy and regions.

    The `options` are those of `image_viewer`. With an `axis`, the images' first is not time.
    """
    shape, grid = study.grid_shape, (-1, study.slices or 1, *study.image_shape)
    beneath = {"attenuation map": study.mu_map, "anatomy": study.anatomy, "regions": study.labels}
    known: dict[str, Any] = {
        "units": study.units,
        "position": known_position(study),
        "overlays": {
            # One plane may stand for all the slices.
            name: each.expand(*each.shape[: -len(shape)], *shape).reshape(grid)
            for name, each in beneath.items()
            if each is not None
        },
        "regions": [*options.pop("regions", ()), "regions"],
    }
    stacks = {name: image.reshape(grid) for name, image in images.items()}
    if "axis" not in options and max(map(len, stacks.values())) == len(study.frame_start):
        count, middle = len(study.frame_start), study.frame_start + study.frame_duration / 2
        known["frame_labels"] = [f"{n} of {count}: {s}" for n, s in enumerate(spans(study), 1)]
        known["times"] = time_axis(middle)
    return image_viewer(stacks, study.voxel_size, **known | options)


def spans(study: Study) -> list[str]:
    """Return each frame's times in words."""
    times = zip(study.frame_start.tolist(), study.frame_duration.tolist(), strict=True)
    return [f"{start:g} to {start + duration:g} s" for start, duration in times]
