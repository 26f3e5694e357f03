"""Peak memory of a training step at 20 iterations, with and without gradient checkpointing."""

from experiments.speed.timing import peak_megabytes

_STEP = """
import torchrecon as tr
study = tr.simulate("brain")
solver = tr.solvers.create({method!r}, subsets=1)
network = tr.unroll(solver, {iterations}, block={block!r}, checkpointing={checkpointing})
if {iterations} > 2:
    tr.learning.Example(study).loss(network(study)).backward()
"""


def peak(method: str, block: str | None, checkpointing: bool, iterations: int = 20) -> float:
    """Return the peak resident MB of a fresh process; with 2 iterations it takes no step."""
    return peak_megabytes(_STEP.format(**locals()))


def main() -> None:
    idle = peak("dct", None, False, iterations=2)
    print(f"Python, torch and the 128x128x28 scan take {idle:.0f} MB.\n")
    print("| Network | Without | With | Ratio | Ratio above those |\n|---|---|---|---|---|")
    for method, block in (("dct", "beside"), ("dct", None), ("tnn", None)):
        without, kept = peak(method, block, False), peak(method, block, True)
        name = f"`{method}`{' with a block' if block else ''}"
        ratios = f"{kept / without:.2f} | {(kept - idle) / (without - idle):.2f}"
        print(f"| {name} | {without:.0f} MB | {kept:.0f} MB | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
