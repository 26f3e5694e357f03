"""Run every benchmark in turn, or those named, each in a process of its own."""

import subprocess
import sys

from experiments.speed.timing import describe_machine

BENCHMARKS = (
    "projector line_projector ring_projector thresholding convergence passes spect training "
    "startup kinetic_fit reference_fit spect_sifads sdes_memory memory scaling large_study "
    "scatter ranks device_memory report"
)

print(describe_machine())
for name in sys.argv[1:] or BENCHMARKS.split():
    print(f"\n{name}", flush=True)
    subprocess.run([sys.executable, "-m", f"experiments.speed.{name}"], check=True)
