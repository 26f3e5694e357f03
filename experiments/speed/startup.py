"""How long the command takes beyond importing torch.

It takes a measured Siemens mMR head, or where that is absent a simulation of its 6 x 252 x 344.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import torchrecon as tr
from experiments.speed.timing import outside_scan, report, seconds


def process_seconds(*arguments: str) -> float:
    command = [sys.executable, *arguments]
    return seconds(lambda: subprocess.run(command, check=True, capture_output=True))


def main() -> None:
    scan = outside_scan("mmr-head/scan.npz")
    source = "the mMR head" if scan else "a simulated head"
    with tempfile.TemporaryDirectory() as folder:
        if scan is None:
            scan = str(Path(folder, "scan.npz"))
            tr.save(tr.simulate("brain", size=128, views=252, bins=344, frames=6), scan)
        osem = ["reconstruct", f"scan={scan}", "method=osem", f"out={folder}", "overwrite=true"]
        reference = process_seconds("-c", "import torch")
        for work, arguments in (
            ("`torchrecon --help`", ["--help"]),
            (f"OSEM on {source}, with its report", osem),
        ):
            ours = process_seconds("-m", "torchrecon", *arguments)
            report(work, ours, "`import torch`", reference, f"{ours / reference:.2g} of its time")


if __name__ == "__main__":
    main()
