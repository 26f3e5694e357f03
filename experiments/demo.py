"""`make demo`: from time-of-flight events to a map of Ki, with OSEM beside the default method.

It simulates an hour's FDG scan of a head, and then runs the commands that a user would type.

    python -m experiments.demo [FOLDER]
"""

import json
import shlex
import sys
from pathlib import Path

import nibabel
import torch

import torchrecon as tr
from torchrecon import cli
from torchrecon.geometry import RingScanner
from torchrecon.io.atomic import write_text
from torchrecon.io.tables.table import write_table
from torchrecon.kinetics.result import PARAMETER_UNITS
from torchrecon.report.page import Section, render_page, table
from torchrecon.report.viewer import study_viewer
from torchrecon.simulation import Brain, Grid, PETScanner3D

HEAD_SCANNER = PETScanner3D(
    geometry=RingScanner.cylinder(
        rings=18, detectors=192, radius=170, ring_pitch=8.0, name="head", tof_resolution=300
    ),
    size=52,
    schedule="2x30 2x120 1x300 5x600",
    counts=1e6,
)
PHANTOM = Brain(field_of_view=224)
METHODS = {"osem": ["method.iterations=3", "method.fwhm=10"], "dct": []}

_SUBTITLE = (
    "A simulated FDG scan of a head, with attenuation, randoms, decay and uneven crystals but "
    "without scatter. The folders osem, dct and fit each have a full report."
)


def with_uneven_crystals(study: tr.Study) -> tr.Study:
    """Let each crystal miss some photons, so that the scan needs its normalisation."""
    random = torch.Generator().manual_seed(0)
    efficiency = 1 - 0.2 * torch.rand(len(study.geometry.detectors.number), generator=random)
    kept = {}
    for names in (("events", "event_time", "event_tof"), ("delayed", "delayed_time")):
        chance = efficiency[getattr(study, names[0]).long()].prod(1)
        is_seen = torch.rand(len(chance), generator=random) < chance
        kept |= {name: getattr(study, name)[is_seen] for name in names}
    return study.replace(efficiency=efficiency, **kept)


def simulate(folder: Path, scanner: PETScanner3D) -> tr.Study:
    """Write scan.h5 and blood.tsv."""
    # The phantom's slices run to the head, as those of a patient who lies feet first do.
    study = with_uneven_crystals(scanner.acquire(PHANTOM)).replace(patient_position="FFS")
    folder.mkdir(parents=True, exist_ok=True)
    tr.save(study, folder / "scan.h5")
    header = ["time [s]", f"parent_plasma [{study.units}]", f"whole_blood [{study.units}]"]
    curves = (each.tolist() for each in (study.blood_time, study.plasma, study.blood))
    write_table(folder / "blood.tsv", header, zip(*curves, strict=True))
    return study


def run(*arguments: str) -> None:
    """Show a command and run it."""
    command = [*arguments, "overwrite=true"]
    print(f"\n$ torchrecon {shlex.join(command)}", flush=True)
    if status := cli.main(command):
        raise SystemExit(status)


def overview(folder: Path, study: tr.Study) -> str:
    """Return a page with the two methods and the map of Ki beside the truth."""
    names = "dct", "osem"  # the first sets the colour scale
    images = {name: tr.io.load_result(folder / name / "result.h5").image for name in names}
    figures = {name: json.loads((folder / name / "metrics.json").read_bytes()) for name in METHODS}
    keys = "relative_l2_error", "ssim", "iterations", "seconds"
    rows = [[name, *map(each.get, keys)] for name, each in figures.items()]
    ki = {
        # In the file's own voxel order, which is the scan's.
        "Ki from dct": nibabel.load(folder / "fit" / "Ki.nii.gz").get_fdata().T,
        "True Ki": PHANTOM.parameter_maps(Grid.of(study))["Ki"],
    }
    options = {"linked": True, "region_names": {str(v): k for k, v in PHANTOM.regions.items()}}
    last = len(study.frame_start) - 1
    series = study_viewer(study, images | {"Truth": study.truth}, first_frame=last, **options)
    maps = study_viewer(study, ki, units=PARAMETER_UNITS["Ki"], **options)
    errors = table(["Method", "Relative error", "SSIM", "Iterations", "Seconds"], rows)
    sections = [Section("OSEM beside dct", [series, errors]), Section("Patlak's Ki", [maps])]
    return render_page("The demo", _SUBTITLE, sections)


def main(folder: Path, scanner: PETScanner3D = HEAD_SCANNER) -> None:
    """Write the scan, its two reconstructions, the fit and report.html."""
    print("Simulating an FDG scan of a head. A first run also compiles the kernels.", flush=True)
    study = simulate(folder, scanner)
    for name, options in METHODS.items():
        scan, out = f"scan={folder / 'scan.h5'}", f"out={folder / name}"
        run("reconstruct", scan, f"method={name}", *options, out)
    inputs = f"image={folder / 'dct' / 'result.h5'}", f"blood={folder / 'blood.tsv'}"
    run("fit", *inputs, "model=patlak", "model.t_star=600", f"out={folder / 'fit'}")
    write_text(folder / "report.html", overview(folder, study))
    print(f"\nOpen {folder / 'report.html'} to see OSEM beside dct, and the map of Ki.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "outputs/demo"))
