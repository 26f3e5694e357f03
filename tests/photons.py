"""List-mode scans made by following photons, with none of the project's own physics."""

from functools import cache

import numpy as np

RINGS, DETECTORS, RADIUS, PITCH = 10, 96, 150.0, 10.0
LIGHT, TOF_FWHM, WINDOW = 0.299792458, 400.0, 2400.0
WATER = 0.0096
# An upright cylinder off the axis: its centre (x, y), radius and half length, in mm.
CENTRE, BODY_RADIUS, HALF_LENGTH = np.array([20.0, -10.0]), 50.0, 40.0
GRID = {"image_shape": (20, 20), "pixel_size": 8.0, "slices": 10, "slice_thickness": 10.0}


def crystals():
    turn = 2 * np.pi * np.arange(DETECTORS) / DETECTORS
    z = (np.arange(RINGS) - (RINGS - 1) / 2) * PITCH
    ring = RADIUS * np.stack([np.cos(turn), np.sin(turn)], 1)
    return np.column_stack([np.tile(ring, (RINGS, 1)), z.repeat(DETECTORS)])


def within(radius, half_length, fine=1):
    """Return the share of each voxel that lies in a cylinder about the body's axis."""
    x = (np.arange(20 * fine) - (20 * fine - 1) / 2) * 8 / fine
    disc = np.hypot(x - CENTRE[0], x[:, None] - CENTRE[1]) < radius
    along = np.abs(np.arange(10) - 4.5) * 10 < half_length
    return along[:, None, None] * disc.reshape(20, fine, 20, fine).mean((1, 3))


def level(image):
    """Return each frame's mean well inside the body."""
    return np.asarray(image)[:, within(36, 30) > 0].mean(1)


def efficiencies():
    values = np.random.default_rng(5).uniform(0.6, 1, RINGS * DETECTORS)
    values.reshape(RINGS, DETECTORS)[2:5, 10:14] = 0
    return values


@cache
def _photons(activity, seconds, half_life, uneven, randoms, seed):
    random = np.random.default_rng(seed)
    count = random.poisson(activity * seconds * np.pi * BODY_RADIUS**2 * 2 * HALF_LENGTH / 1000)
    time = np.sort(random.uniform(0, seconds, count))
    offset = BODY_RADIUS * np.sqrt(random.random(count)) * np.exp(2j * np.pi * random.random(count))
    place, z = offset + complex(*CENTRE), random.uniform(-HALF_LENGTH, HALF_LENGTH, count)
    heading, cosine = np.exp(2j * np.pi * random.random(count)), random.uniform(-1, 1, count)
    sine = np.sqrt(1 - cosine**2)

    def reach(start, radius, way):
        ahead = (start * way.conj()).real
        return np.sqrt(ahead**2 + radius**2 - np.abs(start) ** 2) - ahead

    kept = random.random(count) < (2 ** (-time / half_life) if half_life else 1)
    hits, paths = [], []
    for sign in (1, -1):
        across = reach(place, RADIUS, sign * heading)
        ring = np.floor((z + sign * across * cosine / sine) / PITCH + RINGS / 2).astype(int)
        turn = np.angle(place + sign * heading * across) / (2 * np.pi) * DETECTORS
        hits.append(ring.clip(0, RINGS - 1) * DETECTORS + np.round(turn).astype(int) % DETECTORS)
        paths.append(across / sine)
        in_water = reach(offset, BODY_RADIUS, sign * heading) / sine
        kept &= (ring >= 0) & (ring < RINGS) & (random.random(count) < np.exp(-WATER * in_water))
        kept &= random.random(count) < (efficiencies()[hits[-1]] if uneven else 1)
    tof = (paths[0] - paths[1]) / LIGHT + random.normal(0, TOF_FWHM / 2.3548, count)
    scan = {"events": np.stack(hits, 1)[kept], "event_time": time[kept], "event_tof": tof[kept]}
    if randoms:
        prompt, delayed = (_randoms(random, randoms, seconds, uneven) for _ in range(2))
        order = np.concatenate([scan["event_time"], prompt[1]]).argsort()
        scan = {n: np.concatenate([scan[n], p])[order] for n, p in zip(scan, prompt, strict=True)}
        scan |= {"delayed": delayed[0], "delayed_time": delayed[1], "coincidence_window": WINDOW}
    return scan


def _randoms(random, tries, seconds, uneven):
    """More of them come from one side and one end, and early in the scan."""
    x, _, z = crystals().T
    rates = (1 + 0.5 * x / RADIUS) * (1 + z / 100) * (efficiencies() if uneven else 1)
    pairs = random.choice(len(rates), (random.poisson(tries), 2), p=rates / rates.sum())
    apart = np.abs((pairs[:, 0] - pairs[:, 1]) % DETECTORS - DETECTORS / 2)
    pairs = pairs[RADIUS * np.sin(np.pi * apart / DETECTORS) < 100]
    times = np.sort(seconds * random.random(len(pairs)) ** 2)
    return pairs, times, random.uniform(-WINDOW / 2, WINDOW / 2, len(pairs))


def list_mode(activity=250.0, seconds=10.0, half_life=None, uneven=False, randoms=0, seed=0):
    """Return the fields of a scan of the cylinder, filled with `activity` Bq/mL at time 0."""
    return _photons(activity, seconds, half_life, uneven, randoms, seed) | {
        "crystals": crystals(),
        "crystal_area": PITCH * 2 * np.pi * RADIUS / DETECTORS,
        "efficiency": efficiencies() if uneven else None,
        "tof_resolution": TOF_FWHM,
        "fov_radius": 100.0,
        "max_ring_difference": RINGS - 1,
        "half_life": half_life,
        "frame_duration": seconds,
        "mu_map": WATER * within(BODY_RADIUS, np.inf, fine=4),
        **GRID,
    }
