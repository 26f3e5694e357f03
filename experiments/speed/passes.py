"""The passes through 3D data that `rdp` and `dct` take to come within 1% of their minimisers.

The minimiser is a long run with other subsets. The start image costs two more passes.
"""

import torchrecon as tr
from experiments.speed.approach import Approach

RINGS = tr.geometry.RingScanner.cylinder(24, 256, 300.0, 8.0)
SCANS = {
    "Thorax, 1 million events at 400 ps": ("thorax", {"counts": 1e6, "tof_resolution": 400}),
    "Brain, a sinogram of 20 million counts": (
        "brain",
        {"counts": 2e7, "sinogram": True, "span": 5},
    ),
}


def main() -> None:
    print("| Scan | Method | Passes | Without subsets |")
    for name, (phantom, options) in SCANS.items():
        study = tr.simulate(
            phantom, "mmr", geometry=RINGS, size=64, frames=1, randoms_fraction=0.3, **options
        )
        for method, passes in {"rdp": 30, "dct": 100}.items():
            long_run = tr.solvers.create(method, subsets=8, iterations=passes, tolerance=0)
            minimiser = long_run(study).image
            solvers = (tr.solvers.create(method, subsets=n, iterations=60) for n in (None, 1))
            default, whole = (Approach(minimiser, solver, study) for solver in solvers)
            print(f"| {name} | `{method}` | {default} | {whole} |", flush=True)


if __name__ == "__main__":
    main()
