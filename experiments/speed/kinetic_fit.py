"""The two-tissue fit of 30,000 voxels x 28 frames, against SciPy voxel by voxel.

SciPy is given every help: the convolution as a ready spline, the same weights and bounds, and one
start only, at 0.1 for each parameter. It is timed on a sample and scaled up.
"""

import argparse

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares

from experiments.speed.timing import report, seconds
from torchrecon.kinetics import Frames, InputFunction, fit, one_tissue, two_tissue
from torchrecon.kinetics.nonlinear import BOUNDS

FRAMES = Frames.consecutive(np.repeat([5, 10, 20, 30, 60, 150, 300], [6, 3, 3, 2, 2, 2, 10]))
BLOOD = InputFunction.feng(until=3600)
RANGES = (0.05, 0.6), (0.05, 0.6), (0.02, 0.2), (0.01, 0.1), (0.02, 0.15)


def noisy_curves(count: int, noise: float = 0.1) -> torch.Tensor:
    """Return curves whose noise is `noise` of their mean level in a frame of 100 s."""
    generator = np.random.default_rng(0)
    parameters = [torch.tensor(np.exp(generator.uniform(*np.log(r), count))) for r in RANGES]
    clean = two_tissue(BLOOD, FRAMES, *parameters)
    spread = noise * (clean * clean.mean(0) * 100 / FRAMES.duration[:, None]).sqrt()
    return clean + spread * torch.tensor(generator.normal(size=clean.shape))


def scipy_residuals(curves: np.ndarray, spline: CubicSpline) -> np.ndarray:
    """Return the weighted root mean square residual of each row's fit."""
    whole_blood = one_tissue(BLOOD, FRAMES, 0, 0, 1).numpy()
    roots = (FRAMES.duration / FRAMES.duration.sum()).sqrt().numpy()
    bounds = np.array(list(BOUNDS.values())).T

    def residual(x: np.ndarray, curve: np.ndarray) -> np.ndarray:
        K1, k2, k3, k4, vB = x.tolist()
        centre = (k2 + k3 + k4) / 2
        gap = max(centre**2 - k2 * k4, 1e-20) ** 0.5
        share = (k3 + k4 - centre + gap) / (2 * gap)
        slow, fast = spline((centre - gap, centre + gap))
        return roots * ((1 - vB) * K1 * (fast + share * (slow - fast)) + vB * whole_blood - curve)

    fits = (least_squares(residual, [0.1] * 5, bounds=bounds, args=(curve,)) for curve in curves)
    return np.sqrt([2 * each.cost for each in fits])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--voxels", type=int, default=30_000)
    parser.add_argument("--sample", type=int, default=300)
    options = parser.parse_args()
    curves = noisy_curves(options.voxels)
    sample = curves[:, : options.sample].T.numpy()
    rates = torch.linspace(0, 7, 400, dtype=torch.float64).expm1() / 60
    spline = CubicSpline(rates, one_tissue(BLOOD, FRAMES, 1.0, rates).T)

    ours = fit("2tcm", curves, BLOOD, FRAMES).residual[: len(sample)].numpy()
    ratio = ours / scipy_residuals(sample, spline)
    our_time = seconds(lambda: fit("2tcm", curves, BLOOD, FRAMES), 2, warm_up=False)
    their_time = seconds(lambda: scipy_residuals(sample, spline), 2, warm_up=False)
    note = (
        f"residual over SciPy's: mean {ratio.mean():.4f}, largest {ratio.max():.4f}; "
        f"worse by 0.1% in {(ratio > 1.001).sum()}, "
        f"better in {(ratio < 0.999).sum()} of {len(ratio)}"
    )
    work = f"Two-tissue fit, {options.voxels} voxels x {len(FRAMES)} frames, 6 starts"
    report(
        work, our_time, "least_squares, 1 start", their_time * options.voxels / len(sample), note
    )


if __name__ == "__main__":
    main()
