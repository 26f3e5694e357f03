"""The two loops of PET scatter: the sum over scatter points, and reading its table."""

import numpy as np

from torchrecon.kernels.compiler import kernel
from torchrecon.kernels.sheet_runs import inlined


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
        rays: `(points, 6, detectors)`: the direction to a detector, its distance, the share of
            511 keV photons a steradian that reach a unit of its area, and the integral of mu.
        activity: `(slices, rows, cols, images)`; `box` has its corner and voxel as `(x, y, z)`.
        by_cosine: `(2, steps)`, for cosines from -1 to 1: the chance a steradian of being scattered
            and accepted, and the share by which the attenuation has then grown.
        step: The width of a time bin, in mm along the line. The middle one lies at 0.
        table: `(detectors, detectors, time bins * images)`.
    """
    images, detectors = activity.shape[3], rays.shape[2]
    times = table.shape[2] // images
    profile, chances = np.zeros(times * images, np.float32), np.zeros(detectors, np.float32)
    angles, growth = np.zeros(detectors, np.int32), np.zeros(detectors, np.float32)
    per_step = np.float32(0.5 / step)
    for a in range(first, last):
        for point in range(len(points)):
            used = _emissions(points, rays, point, a, activity, box, step, profile)
            if not used:
                continue
            _chances(rays, point, a, by_cosine, strength[point], chances, angles, growth)
            # Where the farthest decay appears, but for the scattered photon's path.
            farthest = np.float32(rays[point, 3, a] * per_step + times / 2 - (used - 0.5))
            start = np.uint64((times - used) * images)
            for b in range(detectors):
                chance = chances[b]
                if chance != 0:
                    time = int(farthest - rays[point, 3, b] * per_step)
                    place = np.uint64(min(max(time, 0), times - used) * images)
                    for k in range(np.uint64(used * images)):
                        table[a, b, place + k] += chance * profile[start + k]


@inlined
def _chances(
    rays: np.ndarray,
    point: int,
    a: int,
    by_cosine: np.ndarray,
    strength: float,
    out: np.ndarray,
    angles: np.ndarray,
    growth: np.ndarray,
) -> None:
    """Fill `out` with what each detector records of a unit of activity on the ray to `a`."""
    x, y, z = rays[point, 0, a], rays[point, 1, a], rays[point, 2, a]
    one, half, eighth = np.float32(1), np.float32(0.5), np.float32(0.125)
    source, to_index = strength * rays[point, 4, a], np.float32((by_cosine.shape[1] - 1) / 2)
    for b in range(len(out)):
        cosine = -(x * rays[point, 0, b] + y * rays[point, 1, b] + z * rays[point, 2, b])
        angles[b] = np.int32((cosine + one) * to_index + half)
    for b in range(len(out)):
        out[b], growth[b] = by_cosine[0, np.uint32(angles[b])], by_cosine[1, np.uint32(angles[b])]
    for b in range(len(out)):
        # The exponential of a small number, in a form that the compiler can vectorise.
        small = eighth * rays[point, 5, b] * growth[b]
        lost = one + small * (one + half * small)
        for _ in range(3):
            lost *= lost
        out[b] *= source * rays[point, 4, b] / lost


@inlined
def _emissions(
    points: np.ndarray,
    rays: np.ndarray,
    point: int,
    a: int,
    activity: np.ndarray,
    box: np.ndarray,
    step: float,
    profile: np.ndarray,
) -> int:
    """Fill `profile` from its end with the integrals over each `step` of a ray; return how many."""
    slices, rows, cols, images = activity.shape
    times, used, stride = len(profile) // images, 0, 0.7 * min(box[1, 0], box[1, 1], box[1, 2])
    i, di = (points[point, 0] - box[0, 0]) / box[1, 0], stride * rays[point, 0, a] / box[1, 0]
    j, dj = (points[point, 1] - box[0, 1]) / box[1, 1], stride * rays[point, 1, a] / box[1, 1]
    k, dk = (points[point, 2] - box[0, 2]) / box[1, 2], stride * rays[point, 2, a] / box[1, 2]
    steps_a_stride = stride / step
    for index in range(len(profile)):
        profile[index] = 0
    for sample in range(int(rays[point, 3, a] / stride)):
        far = sample + 0.5
        col, row, level = i + far * di, j + far * dj, k + far * dk
        if not (0 <= col < cols and 0 <= row < rows and 0 <= level < slices):
            break
        part = min(int(far * steps_a_stride), times - 1)
        for image in range(images):
            value = activity[int(level), int(row), int(col), image]
            if value != 0:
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
        a, b = min(int(places[0, line]), angles - 1), min(int(places[2, line]), angles - 1)
        next_a, next_b = (a + 1) * (a + 1 < angles), (b + 1) * (b + 1 < angles)
        i, j = min(int(places[1, line]), levels - 2), min(int(places[3, line]), levels - 2)
        t = int(places[4, line])
        later = min(t + 1, times - 1) - t
        da, db = np.float32(places[0, line] - a), np.float32(places[2, line] - b)
        di, dj = np.float32(places[1, line] - i), np.float32(places[3, line] - j)
        dt = np.float32(places[4, line] - t)
        total, whole = np.float32(0), np.float32(1)
        for one, one_share in ((a, whole - da), (next_a, da)):
            for other, other_share in ((b, whole - db), (next_b, db)):
                for level, level_share in ((i, whole - di), (i + 1, di)):
                    at = (one * levels + level) * ring + (other * levels + j) * times + t
                    low, high = _between(flat, at, later, dt), _between(flat, at + times, later, dt)
                    total += one_share * other_share * level_share * (low + dj * (high - low))
        values[line] = total


@inlined
def _between(flat: np.ndarray, at: int, step: int, share: np.float32) -> float:
    start = flat[np.uint64(at)]
    return start + share * (flat[np.uint64(at + step)] - start)
