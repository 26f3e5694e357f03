"""SIFADS at the paper's sizes: the time with parallel holes, and the memory with a pinhole."""

import torchrecon as tr
from experiments.speed.timing import peak_megabytes, seconds

_PINHOLE = """
import time
import torchrecon as tr
from torchrecon.metrics import curve_error, region_curves

study = tr.simulate("torso", "abdalah_pinhole")
start = time.perf_counter()
image = tr.solvers.create("sifads")(study).image
print(f"SIFADS, pinhole, 80x80x80, 90 steps of two heads: {time.perf_counter() - start:.0f} s")
found, true = (region_curves(each, study.labels) for each in (image, study.truth))
print("Curve errors:", *(f"{curve_error(found[n], true[n]):.3f}" for n in true))
"""


def main() -> None:
    study, solver = tr.simulate("torso", "abdalah_parallel"), tr.solvers.create("sifads")
    taken = seconds(lambda: solver(tr.Study(**study.fields())), repeats=1, warm_up=False)
    print(f"SIFADS, parallel holes, 64x64x41, 72 steps of two heads: {taken:.1f} s", flush=True)
    print(f"Peak memory, simulation included: {peak_megabytes(_PINHOLE) / 1024:.2f} GB")


if __name__ == "__main__":
    main()
