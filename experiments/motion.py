"""Head motion on the Monte Carlo head of `../shared/data`: the poses that are found, and Ki.

    python -m experiments.motion "osem iterations=3" patlak
    python -m experiments.motion patlak --moves nod --uncorrected --images FOLDER

From mid-scan on, each event's line is moved and given to the crystals that it then meets. A moved
head also shows lines that had missed the scanner. Those are simulated from the truth.
"""

import argparse
import math
import time
from pathlib import Path

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

import torchrecon as tr
from experiments.simset import LESION, T_STAR, shared_file, solver_of
from torchrecon.geometry import Motion, RingScanner
from torchrecon.geometry.rigid import as_poses
from torchrecon.kernels.lines import MM_PER_PS
from torchrecon.physics.coincidences.detectors import RingDetectors
from torchrecon.physics.coincidences.pairs import Pairs
from torchrecon.simulation.coincidences import Recorder
from torchrecon.simulation.grid import Grid
from torchrecon.simulation.photons import Cylinder, Transport

# Each is a shift of 8 mm and a turn of 10 degrees.
MOVES = {
    "shake": (8, 0, 0, 0, 0, 10),
    "slide": (0, 0, 8, 0, 0, -10),
    "nod": (0, -8, 0, 10, 0, 0),
    "lean": (0, 0, -8, 0, -10, 0),
    "oblique": (-4.6, 4.6, 4.6, -6, 6, 5.6),
}
MID_SCAN, ENOUGH_COUNTS = 1800.0, 50_000
MORE_RINGS, SAMPLED_PAIRS, LONGEST_TOF = 22, 2**22, 2000.0

Lines = tuple[Tensor, Tensor, Tensor]
"""The ends of events as `(events, 2, 3)`, their times of flight, and their times."""


def lines_after_mid_scan(study: tr.Study, *, whole: bool) -> Lines:
    """Return the later events. `whole` adds those that a longer scanner would have had."""
    late = study.event_time >= MID_SCAN
    own = study.crystals[study.events[late]].double(), study.event_tof[late], study.event_time[late]
    if not whole:
        return own
    scan, random = study.parts, np.random.default_rng(0)
    short = Cylinder.of(scan.geometry.detectors.scanner)
    size = short.rings + 2 * MORE_RINGS, short.detectors, short.radius
    longer = RingScanner.cylinder(
        *size, 2 * short.half_length / short.rings, start_angle=short.start_angle
    )
    detectors = RingDetectors(longer, None, scan.geometry.detectors.fov_radius)
    inside = (study.mu_map > 0) | (study.truth.amax(0) > 0)
    transport = Transport(longer, Grid.of(study), inside, study.mu_map, 0.0)
    recorder = Recorder(transport, detectors, study.tof_resolution, 0.0, study.half_life)
    parts = [own]
    for frame in (study.frame_start >= MID_SCAN).nonzero()[:, 0].tolist():
        start, exposure = float(study.frame_start[frame]), float(scan.exposure[frame])
        trues = recorder.trues(
            study.truth[frame], exposure * math.prod(study.voxel_size) / 1e3, random
        )
        found = recorder.frame(
            trues, 0, (start, start + float(study.frame_duration[frame])), random
        )
        pairs, tof = scattered(study, detectors, frame, random)
        ends = longer.positions[torch.cat([found["events"], pairs])]
        times = torch.cat([found["event_time"], torch.full_like(tof, start + 1)])
        missed = (ends[..., 2].abs() > short.half_length).any(1)
        parts.append((ends[missed], torch.cat([found["event_tof"], tof])[missed], times[missed]))
    return tuple(torch.cat(each) for each in zip(*parts, strict=True))  # type: ignore[return-value]


def scattered(
    study: tr.Study, detectors: RingDetectors, frame: int, random: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Draw pairs and times of flight from the study's estimate of a frame's scatter."""
    pairs, stands_for = detectors.sample(SAMPLED_PAIRS)
    tof = torch.from_numpy(random.uniform(-LONGEST_TOF, LONGEST_TOF, len(pairs))).float()
    efficiency = (
        study.crystal_area**2 / math.tau / 1e3 * Pairs(detectors, pairs).coupling(tof.dtype)
    )
    density = study.scatter.at_lines(frame, *detectors.positions[pairs.T].float(), tof)
    scale = stands_for * float(study.parts.exposure[frame]) * 2 * LONGEST_TOF * MM_PER_PS
    counts = torch.from_numpy(random.poisson(scale * efficiency * density))
    return pairs.repeat_interleave(counts, 0), tof.repeat_interleave(counts)


def moved(study: tr.Study, lines: Lines, pose: tuple[float, ...]) -> tr.Study:
    """Return the scan with `lines` in place of its later events, as seen of a head in a pose."""
    (ends, tof, times), detectors = lines, study.geometry.detectors
    cylinder = Cylinder.of(detectors.scanner)
    turn = torch.from_numpy(Rotation.from_euler("xyz", pose[3:], degrees=True).as_matrix())
    first, second = (ends @ turn.T + torch.tensor(pose[:3])).unbind(1)
    middle, way = (first + second) / 2, torch.nn.functional.normalize(second - first)
    # Where the line meets the cylinder, from its middle.
    level = way[:, :2].square().sum(1)
    nearest = -(middle * way)[:, :2].sum(1) / level
    half = (nearest**2 + (cylinder.radius**2 - middle[:, :2].square().sum(1)) / level).sqrt()
    hits = middle + torch.stack([nearest - half, nearest + half])[..., None] * way
    ring = ((hits[..., 2] / cylinder.half_length + 1) * cylinder.rings / 2).floor()
    zero, one = (torch.complex(*each[:2]) for each in detectors.positions[:2])
    angle = (torch.complex(hits[..., 0], hits[..., 1]) / zero).angle()
    around = (angle / (one / zero).angle()).round() % cylinder.detectors
    kept = ((ring >= 0) & (ring < cylinder.rings)).all(0)
    numbers = (ring * cylinder.detectors + around).T[kept].long()
    assert (detectors.positions[numbers] - hits.transpose(0, 1)[kept]).abs().max() < 3
    early, order = study.event_time < MID_SCAN, times[kept].argsort(stable=True)
    return study.replace(
        events=torch.cat([study.events[early], detectors.row[numbers][order].int()]),
        event_tof=torch.cat([study.event_tof[early], (tof - nearest / MM_PER_PS)[kept][order]]),
        event_time=torch.cat([study.event_time[early], times[kept][order]]),
    )


def misses(study: tr.Study, pose: tuple[float, ...]) -> str:
    """Return the largest errors of the frames that have enough counts."""
    truth = Motion([0, MID_SCAN], [(0,) * 6, pose])
    errors = as_poses(
        study.motion.matrices @ truth.matrices[truth.sample_at(study.frame_start)].inverse()
    )
    enough = torch.tensor([len(rows) >= ENOUGH_COUNTS for rows, _ in study.parts.frames()])
    shift, turn = errors[enough].view(-1, 2, 3).norm(dim=2).amax(0).tolist()
    left_out = ((~study.motion.estimated).nonzero()[:, 0] + 1).tolist()
    return f"within {shift:.2f} mm and {turn:.2f} degrees; frames not estimated: {left_out}"


def influx(study: tr.Study, image: Tensor) -> Tensor:
    """Return the Ki of each label from 1."""
    labels = range(1, int(study.labels.max()) + 1)
    curves = torch.stack([image[:, study.labels == label].mean(1) for label in labels], 1)
    frames = tr.kinetics.Frames(study.frame_start, study.frame_duration)
    blood = tr.kinetics.InputFunction.from_study(study)
    return tr.kinetics.fit("patlak", curves, blood, frames, t_star=T_STAR)["Ki"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("runs", nargs="*", help="methods, each with any options after it")
    parser.add_argument("--moves", nargs="*", choices=["still", *MOVES], default=["still", *MOVES])
    parser.add_argument("--uncorrected", action="store_true", help="also ignore the motion")
    parser.add_argument("--known", action="store_true", help="also use the true poses")
    parser.add_argument("--lost", action="store_true", help="simulate no lines that had missed")
    parser.add_argument("--images", type=Path, help="a folder to keep the images in")
    settings = parser.parse_args()
    study = tr.corrections.estimate_scatter(tr.load(shared_file("simset-brain/scan.npz")))
    lines = lines_after_mid_scan(study, whole=not settings.lost)
    blind = study.replace(truth=None, labels=None)

    def ki(scan: tr.Study, run: str, name: str) -> Tensor:
        image = solver_of(run)(scan).image
        if settings.images:
            settings.images.mkdir(parents=True, exist_ok=True)
            np.save(settings.images / f"{name} {run}.npy", image.numpy())
        return influx(study, image)

    unmoved = {run: ki(blind, run, "unmoved") for run in settings.runs}
    for name in settings.moves:
        pose, started = MOVES.get(name, (0,) * 6), time.process_time()
        scan = moved(blind.replace(scatter=None), lines, pose) if any(pose) else blind
        scans = {"estimated": tr.corrections.estimate_motion(scan)}
        cost = f"{time.process_time() - started:.0f} CPU s"
        print(f"{name}: {misses(scans['estimated'], pose)}; {cost}", flush=True)
        if settings.known:
            scans["known"] = scan.replace(motion=Motion([0, MID_SCAN], [(0,) * 6, pose]))
        scans |= {"uncorrected": scan} if settings.uncorrected else {}
        for how, each in scans.items() if settings.runs else ():
            each = tr.corrections.estimate_scatter(each)
            for run in settings.runs:
                change = (ki(each, run, f"{name} {how}") / unmoved[run] - 1).tolist()
                regions = ", ".join(f"{label} {x:+.1%}" for label, x in enumerate(change, 1))
                print(
                    f"  {how}, {run}: the lesion's Ki {change[LESION - 1]:+.1%} ({regions})",
                    flush=True,
                )


if __name__ == "__main__":
    main()
