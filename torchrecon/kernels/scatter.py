"""The two loops of PET scatter: the sum over scatter points, and reading its table."""

import math

import numpy as np

from torchrecon.kernels.compiler import kernel


@kernel
def sum_single_scatter(
    first: int,
    last: int,
    points: np.ndarray,
    strength: np.ndarray,
    rays: np.ndarray,
    activity: np.ndarray,
    box: np.ndarray,
    by_cosine: np.ndarray,
    step: float,
    table: np.ndarray,
) -> None:
    """Add the coincidences whose unscattered photon reaches the detectors `first` to `last`.

    Args:
        points: `(points, 3)`, where photons scatter. `strength` is mu times volume at each.
        rays: `(points, detectors, 6)`: the direction to a detector, its distance, the solid angle
            of a unit of its area, and the integral of mu on the way.
        activity: `(slices, rows, cols, images)`; `box` has its corner and voxel as `(x, y, z)`.
        by_cosine: `(steps, 2)`, for cosines from -1 to 1: the chance a steradian of being scattered
            and accepted, and the attenuation afterwards over that at 511 keV.
        step: The width of a time bin, in mm along the line. The middle one lies at 0.
        table: `(detectors, detectors, time bins * images)`.
    """
    images = activity.shape[3]
    times = table.shape[2] // images
    profile = np.zeros(times * images, np.float32)
    to_index, per_step = np.float32((len(by_cosine) - 1) / 2), np.float32(0.5 / step)
    for a in range(first, last):
        for point in range(len(points)):
            own = rays[point, a]
            used = _emissions(points[point], own, activity, box, step, profile)
            if not used:
                continue
            source = strength[point] * own[4] * math.exp(-own[5])
            x, y, z = own[0], own[1], own[2]
            # Where the farthest decay appears, but for the scattered photon's path.
            farthest = np.float32(own[3] * per_step + times / 2 - (used - 0.5))
            start = (times - used) * images
            for b in range(rays.shape[1]):
                cosine = -(x * rays[point, b, 0] + y * rays[point, b, 1] + z * rays[point, b, 2])
                angle = np.uint32((cosine + np.float32(1)) * to_index + np.float32(0.5))
                if by_cosine[angle, 0] == 0:
                    continue
                leaving = rays[point, b, 4] * math.exp(-rays[point, b, 5] * by_cosine[angle, 1])
                weight = source * by_cosine[angle, 0] * leaving
                place = min(max(int(farthest - rays[point, b, 3] * per_step), 0), times - used)
                for k in range(np.uint64(used * images)):
                    table[a, b, np.uint64(place * images) + k] += (
                        weight * profile[np.uint64(start) + k]
                    )


@kernel
def _emissions(
    point: np.ndarray,
    ray: np.ndarray,
    activity: np.ndarray,
    box: np.ndarray,
    step: float,
    profile: np.ndarray,
) -> int:
    """Fill `profile` from its end with the integrals over each `step` of a ray; return how many."""
    slices, rows, cols, images = activity.shape
    times, used, stride = len(profile) // images, 0, box[1].min() / 2
    profile[:] = 0
    for sample in range(int(ray[3] / stride)):
        distance = (sample + 0.5) * stride
        i = (point[0] + distance * ray[0] - box[0, 0]) / box[1, 0]
        j = (point[1] + distance * ray[1] - box[0, 1]) / box[1, 1]
        k = (point[2] + distance * ray[2] - box[0, 2]) / box[1, 2]
        if not (0 <= i < cols and 0 <= j < rows and 0 <= k < slices):
            break
        part = min(int(distance / step), times - 1)
        for image in range(images):
            value = activity[int(k), int(j), int(i), image]
            if value:
                profile[(times - 1 - part) * images + image] += value * stride
                used = part + 1
    return used


@kernel
def interpolate_pairs(
    first: int, last: int, table: np.ndarray, places: np.ndarray, values: np.ndarray
) -> None:
    """Interpolate `(angles, levels, angles, levels, times)` linearly at `places`, `(5, lines)`.

    Angles lie from 0 up to their number, and wrap. The others lie within their axes.
    """
    angles, levels, _, _, times = table.shape
    flat, ring = table.ravel(), angles * levels * times
    for line in range(first, last):
        a, b = int(places[0, line]), int(places[2, line])
        i, j = min(int(places[1, line]), levels - 2), min(int(places[3, line]), levels - 2)
        t = int(places[4, line])
        later = min(t + 1, times - 1) - t
        da, di, db = places[0, line] - a, places[1, line] - i, places[2, line] - b
        dj, dt = places[3, line] - j, places[4, line] - t
        total = 0.0
        for one, one_share in ((a % angles, 1 - da), ((a + 1) % angles, da + 0)):
            for other, other_share in ((b % angles, 1 - db), ((b + 1) % angles, db + 0)):
                for level, level_share in ((i, 1 - di), (i + 1, di + 0)):
                    at = (one * levels + level) * ring + (other * levels + j) * times + t
                    low = flat[at] + dt * (flat[at + later] - flat[at])
                    high = flat[at + times] + dt * (flat[at + times + later] - flat[at + times])
                    total += one_share * other_share * level_share * (low + dj * (high - low))
        values[line] = total
