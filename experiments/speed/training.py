"""A training step of an unrolled solver, against its own forward pass without gradients."""

import torch

import torchrecon as tr
from experiments.speed.timing import report, seconds

ITERATIONS = 8
NETWORKS = {"": {}, ", with a block": {"block": "beside", "learn": ["weights", "steps", "gains"]}}


def compare(method: str, label: str, study: tr.Study) -> None:
    """Time both on one scan. Its start image is kept, which would otherwise flatter the ratio."""
    network = tr.unroll(tr.solvers.create(method, subsets=1), ITERATIONS, **NETWORKS[label])
    optimizer = torch.optim.Adam(network.parameters(), lr=1e-4)
    example = tr.learning.Example(study)

    def step() -> None:
        optimizer.zero_grad()
        example.loss(network(study)).backward()
        optimizer.step()

    forward, training = seconds(torch.no_grad()(lambda: network(study)), 3), seconds(step, 3)
    work = f"Training step of `{method}`{label}, {ITERATIONS} iterations, 128x128x28"
    note = f"{training / forward:.2g} times as long; the aim is at most 4"
    report(work, training, "its forward pass without gradients", forward, note)


def main() -> None:
    study = tr.simulate("brain")
    for method in ("dct", "tnn"):
        for label in NETWORKS:
            compare(method, label, study)


if __name__ == "__main__":
    main()
