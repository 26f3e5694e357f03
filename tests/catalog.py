"""One of each operator and of each kind of scan.

The tests of adjoints, derivatives, torch's modes and devices go through these lists, so a new
operator or kind of scan needs only an entry here. Keep each tiny.
"""

import math

import scipy.sparse
import torch

from tests.scans import tiny_study
from tests.support import randn
from torchrecon import Study
from torchrecon.geometry import Motion, RingScanner
from torchrecon.operators import (
    DCT,
    GaussianBlur,
    Gradient,
    LineProjector,
    MatrixProjector,
    ParallelBeam,
    ParallelHole,
    Patches,
    Pinhole,
    RigidWarp,
    RingProjector,
    Rotation,
)
from torchrecon.physics import bin_events
from torchrecon.regularizers import PatchDCT, PatchTNN, TemporalVariation
from torchrecon.solvers import METHODS, create
from torchrecon.solvers.methods import defaults

EVEN = torch.arange(8, dtype=torch.float64) * math.pi / 8
SERIES = 5, 2, 5, 6
UNEVEN_BINS = [-4.0, -2.5, -0.2, 0.3, 1.9, 5.0]
ENDS = 4 * randn(2, 30, 3)
SLIGHT = torch.tensor([9, 9, 9, 1, 1, 1])
ATTENUATION = 0.02 * randn(2, 4, 5, seed=5).abs()


def parallel_hole(mu_map):
    camera = {"radius": [14.0, 20, 16], "blur": (0.05, 1), "mu_map": mu_map}
    return ParallelHole((2, 4, 5), [0.0, 1.9, 4.0], (3, 5), 2.0, (1.5, 2.5), **camera)


def pinhole(mu_map):
    camera = {"radius": 50, "distance": 20, "diameter": 1, "blur": (0, 1), "mu_map": mu_map}
    return Pinhole((2, 4, 5), [0.0, 1.9, 4.0], (4, 7), 2.0, 2.5, **camera)


OPERATORS = {
    "square beam": lambda: ParallelBeam((6, 6), EVEN, 9, 2.0, 1.7),
    "rectangular beam": lambda: ParallelBeam((5, 8), 2 * EVEN, 8),
    "uneven beam": lambda: ParallelBeam((6, 5), 3 * randn(5), bin_positions=UNEVEN_BINS),
    "blurred subset": lambda: ParallelBeam((6, 6), EVEN, 7, fwhm=2.0).subset([5, 1, 1]),
    "matrix": lambda: MatrixProjector(
        scipy.sparse.random(12, 20, 0.4, random_state=0), (4, 5), (3, 4)
    ),
    "lines": lambda: LineProjector((3, 4, 5), (2.0, 1.0, 1.5), *ENDS),
    "timed lines": lambda: LineProjector((4, 5, 3), 2.0, *ENDS, 20 * randn(30), 40.0, fwhm=2.0),
    "rings": lambda: RingProjector((3, 4, 5), 20.0, "small", bins=9, mashing=12),
    "timed rings": lambda: RingProjector(
        (4, 5, 3), 17.0, "small", 1, bins=7, tof_bins=3, fwhm=20.0
    ).subset([30, 2]),
    "parallel hole": lambda: parallel_hole(ATTENUATION),
    "pinhole": lambda: pinhole(ATTENUATION),
    "blur": lambda: GaussianBlur((3, 6), 4.0, (2.0, 1.0)),
    "gradient": lambda: Gradient((3, 1, 4), (2.0, 1.0, 0.5)),
    "patches": lambda: Patches((3, 5, 4), (2, 4, 9)),
    "dct": lambda: DCT((2, 3, 4)),
    "rotation": lambda: Rotation((5, 7)),
    "warp": lambda: RigidWarp((3, 4, 5), (2.0, 1.0, 1.5), 9 * randn(2, 6) / SLIGHT, onto=(4, 4, 3)),
    "adjoint": lambda: Gradient((4, 5)).H,
    "composition": lambda: DCT((3, 3)) @ Patches((6, 6), (3, 3), (2, 2)) @ Rotation((4, 4)),
}
# These are built for the device and dtype of a tensor.
OF_REGULARIZERS = {
    "patch dct": lambda like: PatchDCT((2, 4, 4)).operator(like.new_zeros(SERIES)),
    "patch tnn": lambda like: PatchTNN((4, 4, 4)).operator(like.new_zeros(SERIES)),
    "slabs": lambda like: PatchDCT((2, 4, 4), slices=2).operator(like.new_zeros(2, 3, 5, 6)),
    "temporal": lambda like: TemporalVariation().operator(like.new_zeros(SERIES)),
}


def _pet(**options):
    study = tiny_study(frames=3, size=6, **options)
    return study.replace(blood_time=[0.0, 1, 3, 6], plasma=[0.0, 9, 4, 2], blood=[0.0, 8, 5, 3])


def _spect(frames, **camera):
    """A block that brightens, seen by two heads at right angles."""
    truth = torch.zeros(frames, 2, 6, 6, dtype=torch.float64)
    truth[..., 1:-1, 1:-1] = 1
    truth[:, 0, 1:3, 3:5] += 1 + torch.arange(frames).view(-1, 1, 1)
    step = torch.arange(2 * frames) // 2
    blank = Study(
        modality="spect",
        counts=torch.zeros(len(step), 2, 6, dtype=torch.float64),
        angles=0.3 + math.pi * (step % 2 + torch.arange(len(step)) % 2 / 2).double(),
        bin_size=4.0,
        view_start=10.0 * step,
        view_duration=10.0,
        background=0.5,
        mu_map=0.01 * truth[0].clamp_max(1),
        **camera,
    )
    trues = blank.model.project(truth)[step, torch.arange(len(step))]
    scale = 40 / trues.mean()
    counts = torch.poisson(scale * trues + 0.5, torch.Generator().manual_seed(0))
    return blank.replace(counts=counts, factors=scale, truth=truth)


def _events():
    """Three rings of 16 crystals, with time of flight, randoms, attenuation and decay."""
    # Turned, since rounding decides which way a line at exactly 45 degrees is traced.
    scanner = RingScanner.cylinder(3, 16, 30.0, 8.0, start_angle=0.1)
    random = torch.Generator().manual_seed(0)
    pairs = torch.randint(48, (2, 3000, 2), generator=random)
    across = (pairs.diff().squeeze(-1) % 16 - 8).abs()
    events, delayed = pairs[0, across[0] < 3], pairs[1, across[1] < 4][:150]
    truth = torch.zeros(3, 3, 5, 5, dtype=torch.float64)
    truth[..., 1:-1, 1:-1] = 1
    return Study(
        events=events,
        event_time=torch.linspace(0, 3, len(events)),
        event_tof=60 * randn(len(events)),
        delayed=delayed,
        delayed_time=torch.linspace(0, 3, len(delayed)),
        scanner=scanner,
        tof_resolution=100.0,
        coincidence_window=500.0,
        frame_duration=[0.5, 1.0, 1.5],
        half_life=20.0,
        image_shape=(5, 5),
        pixel_size=8.0,
        slice_thickness=8.0,
        mu_map=0.01 * truth[0],
        factors=torch.tensor(500.0, dtype=torch.float64),
        truth=truth,
        blood_time=[0.0, 1, 3],
        plasma=[0.0, 9, 4],
        blood=[0.0, 8, 5],
    )


def _moved(study, shift):
    """Still in the first frame, in two poses in the second, and in the last of them after that."""
    start, duration = study.frame_start, study.frame_duration
    poses = torch.cat([torch.zeros(1, 6), 9 * randn(2, 6) / SLIGHT])
    poses[:, :3] *= shift
    return study.replace(motion=Motion([start[0], start[1], start[1] + duration[1] / 3], poses))


_OF_SPECT = ("spline", "fads", "sifads")
_OF_PET = tuple(name for name in METHODS if name not in (*_OF_SPECT, "bowsher"))

# Each kind makes a new float64 study, and names the methods that are tried on it.
SCANS = {
    "sinogram": (_pet, _OF_PET),
    "stack": (
        lambda: _pet(slices=2).replace(mu_map=torch.full((2, 6, 6), 0.01), resolution=3.0),
        ("fbp", "osem", "dct", "poisson_tv"),
    ),
    "with anatomy": (lambda: _pet().replace(anatomy=randn(6, 6)), ("bowsher", "kem", "nonlocal")),
    "precorrected": (lambda: _pet().replace(precorrected=True), ("pwls",)),
    "parallel hole": (
        lambda: _spect(4, radius=30.0, blur=(0.02, 2.0)),
        ("fbp", "osem", "learned", *_OF_SPECT),
    ),
    "pinhole": (
        lambda: _spect(
            2,
            radius=80.0,
            pinhole_distance=40.0,
            pinhole_diameter=2.0,
            pixel_size=4.0,
            image_shape=(6, 6),
        ),
        ("mlem",),
    ),
    "events": (_events, ("fbp", "osem", "dct", "de", "patlak")),
    "3D sinogram": (
        lambda: bin_events(_events(), span=3, tof_bins=3, tof_bin_width=150.0),
        ("fbp", "osem", "ls_tv", "basis"),
    ),
    "moved events": (lambda: _moved(_events(), 2.0), ("osem", "patlak")),
    "moved 3D sinogram": (lambda: _moved(SCANS["3D sinogram"][0](), 2.0), ("dct",)),
    "moved stack": (lambda: _moved(SCANS["stack"][0](), 0.5), ("osem",)),
}
RUNS = [(scan, method) for scan, (_, methods) in SCANS.items() for method in methods]
UNROLLED_RUNS = [(scan, method) for scan, method in RUNS if method != "fbp"]


def solver(method):
    """Return a method with two iterations, two subsets, and a brief start."""
    brief = {"iterations": 2, "subsets": 2, "spline_iterations": 1}
    return create(method, **{name: brief[name] for name in brief.keys() & defaults(method).keys()})
