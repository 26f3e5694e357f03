"""Peak memory of a training step of `dct` on the torch path of a GPU, against the CPU's path.

The simulated device keeps its tensors in main memory, so one measure serves both. Run it from the
repository, which has that device.
"""

import os

from experiments.speed.timing import peak_megabytes

_STEP = """
from contextlib import nullcontext
import torchrecon as tr
from tests.devices.simulated import simulated

study = tr.simulate("brain", size={size})
network = tr.unroll(tr.solvers.create("dct", subsets=1), 8, **{options})
with simulated("cuda") if {on_device} else nullcontext("cpu") as device:
    study = study.to(device)
    tr.learning.Example(study).loss(network.to(device)(study)).backward()
"""
NETWORKS = {
    "`dct`": {},
    "With a block": {"block": "beside", "learn": ["weights", "steps", "gains"]},
}


def peak(size: int, on_device: bool, options: dict[str, object]) -> float:
    """Return the peak resident MB of a fresh process that takes one step."""
    return peak_megabytes(_STEP.format(**locals()))


def main() -> None:
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"  # so that what is freed no longer counts
    idle = [peak(8, on_device, {}) for on_device in (False, True)]
    print("8 iterations at 128x128x28, above the peak of a step at 8x8x28. The aim is 1.5 at most.")
    print("\n| Network | CPU's path | Torch path | Ratio |\n|---|---|---|---|")
    for name, options in NETWORKS.items():
        cpu, device = (peak(128, on, options) - idle[on] for on in (False, True))
        print(f"| {name} | {cpu:.0f} MB | {device:.0f} MB | {device / cpu:.2f} |", flush=True)


if __name__ == "__main__":
    main()
