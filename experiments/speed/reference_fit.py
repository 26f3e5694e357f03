"""SRTM2 and MRTM2 on a million voxels x 28 frames, against SciPy voxel by voxel.

SciPy is given every help: k2', the convolution as a ready spline, and for MRTM2 its linear solver.
It is timed on a sample and scaled up. Both sides are timed without and with standard errors;
SciPy's are the textbook's, which take less work than ours.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.linalg import inv, lstsq
from scipy.optimize import least_squares

from experiments.speed.kinetic_fit import BLOOD, FRAMES
from experiments.speed.timing import report
from torchrecon.kinetics import fit, one_tissue, reference_tissue

K2PRIME = 0.15
REFERENCE = one_tissue(BLOOD, FRAMES, 0.3, K2PRIME)
MINUTES = FRAMES.duration.numpy() / 60
ROOTS = np.sqrt(MINUTES)
# A curve's weighted misfit and its derivatives, and BPnd and its derivatives.
Solution = tuple[np.ndarray, np.ndarray, float, np.ndarray]


def noisy_curves(count: int, noise: float = 0.1) -> torch.Tensor:
    """Return curves whose noise is `noise` of their mean level in a frame of 300 s."""
    generator = torch.Generator().manual_seed(0)
    R1, BPnd = 0.7 + 0.6 * torch.rand(1000, generator=generator), torch.linspace(0, 4, 1000)
    clean = one_tissue(BLOOD, FRAMES, 0.3 * R1, K2PRIME * R1 / (1 + BPnd))
    clean = clean.repeat(1, -(-count // 1000))[:, :count]
    spread = noise * clean.mean(0) * (300 / FRAMES.duration[:, None]).sqrt().float()
    return clean.addcmul_(spread, torch.randn(clean.shape, generator=generator))


def srtm2_by_scipy() -> Callable[[np.ndarray], Solution]:
    rates = torch.logspace(-3, 0.5, 200, dtype=torch.float64)
    shapes = reference_tissue(REFERENCE, FRAMES, 1.0, K2PRIME, K2PRIME / rates - 1)
    spline = CubicSpline(rates, shapes.T)

    def solve(curve: np.ndarray) -> Solution:
        found = least_squares(
            lambda x: ROOTS * (x[0] * spline(x[1]) - curve), [1, 0.05], method="lm"
        )
        volume = K2PRIME * found.x[0] / found.x[1]
        return found.fun, found.jac, volume - 1, volume / found.x * [1, -1]

    return solve


def mrtm2_by_scipy() -> Callable[[np.ndarray], Solution]:
    area = np.tril(np.ones((len(MINUTES),) * 2)) * MINUTES - np.diag(MINUTES) / 2
    first = ROOTS * (area @ REFERENCE.numpy() + REFERENCE.numpy() / K2PRIME)

    def solve(curve: np.ndarray) -> Solution:
        design = np.column_stack([first, ROOTS * (area @ curve)])
        x = lstsq(design, ROOTS * curve)[0]
        return design @ x - ROOTS * curve, design, -x[0] / x[1] - 1, -x[0] / x[1] / x * [1, -1]

    return solve


def loop(solve: Callable[[np.ndarray], Solution], curves: np.ndarray, errors: bool) -> np.ndarray:
    """Return each curve's BPnd, and its standard error if that is asked for."""
    found = np.zeros((len(curves), 2))
    for row, curve in zip(found, curves, strict=True):
        misfit, design, row[0], slopes = solve(curve)
        if errors:
            row[1] = np.sqrt(slopes @ inv(design.T @ design) @ slopes * misfit.var(ddof=2))
    return found


def processor_seconds(work: Callable[[], object]) -> float:
    """Return the time of all threads together, so that more cores favour neither side."""
    start = time.process_time()
    work()
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--voxels", type=int, default=1_000_000)
    parser.add_argument("--sample", type=int, default=1000)
    options = parser.parse_args()
    torch.set_num_threads(1)
    curves = noisy_curves(options.voxels)
    sample = curves[:, : options.sample].double()
    baselines = {
        "srtm2": ("least_squares", srtm2_by_scipy()),
        "mrtm2": ("linalg.lstsq", mrtm2_by_scipy()),
    }
    for model, (name, solve) in baselines.items():
        ours = partial(fit, model, blood=REFERENCE, frames=FRAMES)
        theirs = partial(loop, solve, sample.T.contiguous().numpy())
        apart = np.median(
            np.abs(ours(sample, k2prime=K2PRIME)["BPnd"].numpy() - theirs(True)[:, 0])
        )
        for errors in (False, True):
            report(
                f"{model} {'with' if errors else 'without'} errors, {options.voxels} voxels",
                processor_seconds(partial(ours, curves, errors=errors)),
                name,
                processor_seconds(partial(theirs, errors)) * options.voxels / options.sample,
                f"BPnd differs by a median of {apart:.1g}",
            )


if __name__ == "__main__":
    main()
