"""The peak memory of SDES on 256 x 256 x 28, the simulation included, in a fresh process."""

from experiments.speed.timing import peak_megabytes

# Memory is steady after the first iterations, and twelve take in a second clustering.
RUN = """
import torchrecon as tr
study = tr.simulate("brain", "haggstrom_brain")
assert study.truth.shape == (28, 256, 256)
tr.solvers.create("sdes", iterations=12, clustering="{}")(study)
"""


def main() -> None:
    for clustering in ("dirichlet", "spectral"):
        gigabytes = peak_megabytes(RUN.format(clustering)) / 1024
        print(f"| SDES, 256 x 256 x 28, {clustering} | {gigabytes:.2f} GB |", flush=True)


if __name__ == "__main__":
    main()
