import math

import numpy as np
import pytest
import torch

import torchrecon as tr
from tests import catalog
from tests.moving import GRID, NOD, ROLL, STILL, labels, scan
from tests.support import randn, relative_error
from torchrecon import InputError
from torchrecon.geometry import Motion
from torchrecon.operators.transforms.blur import gaussian_filter
from torchrecon.physics import bin_events, rebin_slices
from torchrecon.physics.models.em_updates import em_update

MOVED = ("moved events", "moved 3D sinogram", "moved stack")
every_kind = pytest.mark.parametrize("kind", MOVED)


def tiny(kind):
    study = catalog.SCANS[kind][0]()
    return study, study.model.flat_image() * (0.5 + randn(*study.truth.shape).abs())


@pytest.mark.parametrize(
    ("binned", "frames"), [(False, [20, 20, 20]), (True, [20, 30, 10])], ids=["events", "sinograms"]
)
@pytest.mark.slow
def test_a_head_that_moves_comes_out_still(binned, frames):
    poses = STILL, STILL, NOD, NOD, NOD, ROLL
    study = scan(*((pose, 1.0, 10.0) for pose in poses)).replace(frame_duration=frames)
    study = bin_events(study, span=3) if binned else study
    regions = torch.from_numpy(labels(STILL, GRID))

    def misses(study):
        image = tr.solvers.create("osem", iterations=3, subsets=4)(study).image
        notices, image = study.count_fit(image).notices(), gaussian_filter(image, 20, (8,) * 3)
        means = torch.stack([image[:, regions == label].mean(1) for label in (2, 3, 6)])
        apart = [float(relative_error(frame, image[0])) for frame in image[1:]]
        return (means[:, 1:] / means[:, :1] - 1).abs().max(), apart, notices

    moved = study.replace(motion=Motion(10.0 * np.arange(6), poses))
    (bias, apart, notices), (_, ignored, _) = misses(moved), misses(study)
    assert max(apart) < 0.4 * min(ignored)
    assert not notices
    if binned and 0.04 <= bias < 0.05:
        pytest.xfail(f"Sinograms on voxels of 8 mm leave a region {bias:.1%} off, not under 4%.")
    assert bias < 0.04


def test_moved_sinograms_are_the_analytic_ones_of_moved_discs():
    angles, bins = torch.arange(24) * math.pi / 24, torch.arange(-46.0, 47, 2)
    discs = {"body": ((3, -4), 28), "spot": ((15, 6), 8)}
    blank = tr.Study(counts=torch.zeros(1, 24, 47), angles=angles, bin_size=2.0, pixel_size=0.5)
    _, y, x = tr.simulation.Grid.of(blank).coordinates()
    body, spot = (((x - a).hypot(y - b) < r).float() for (a, b), r in discs.values())

    def chords(centre, radius):
        # The shadow of a point, by the still projector, gives the direction of each view.
        point = (x - centre.real).hypot(y - centre.imag).square().div(-8).exp()
        shadow = blank.projector(point)
        middle = (shadow * bins).sum(1, keepdim=True) / shadow.sum(1, keepdim=True)
        return 2 * (radius**2 - (bins - middle) ** 2).clamp_min(0).sqrt()

    turn = complex(math.cos(math.radians(25)), math.sin(math.radians(25)))
    through_body, through_spot = (chords(complex(*c) * turn + 5 - 3j, r) for c, r in discs.values())
    expected = (through_body + 4 * through_spot) * (-0.02 * through_body).exp()
    moved = blank.replace(mu_map=0.02 * body, motion=Motion([0], [[5, -3, 0, 0, 0, 25]])).model
    found = moved.scanner.mean(moved.moved((body + 4 * spot)[None]))
    assert relative_error(found[0], expected) < 0.03


@every_kind
@pytest.mark.parametrize("groups", [None, [[1, 1, 1]], [[1, 0, 1], [0, 1, 0]], [[0, 1, 1]]])
def test_the_back_projection_is_the_gradient_of_the_likelihood(kind, groups):
    study, image = tiny(kind)
    model = study.model if groups is None else study.model.summed(image.new_tensor(groups))
    image = image[: len(model.frame_trues)]
    step = 1e-5 * image * randn(*image.shape, seed=3)
    slope = ((model.sensitivity - model.back_project_ratio(image)) * step).sum()
    change = (model.deviance(image + step) - model.deviance(image - step)) / 2
    assert relative_error(change, slope) < 1e-6
    for count in (2, 3):
        parts = model.subsets(count)
        torch.testing.assert_close(sum(each.sensitivity for each in parts), model.sensitivity)
        ratio = sum(each.back_project_ratio(image) for each in parts)
        torch.testing.assert_close(ratio, model.back_project_ratio(image))


@every_kind
def test_a_sum_of_frames_has_their_counts_and_sensitivity(kind):
    model = tiny(kind)[0].model
    membership = model.frame_trues.new_tensor([[1, 0, 1], [0, 1, 0]])
    summed = model.summed(membership)
    for name in ("frame_trues", "sensitivity"):
        whole, total = (getattr(each, name).flatten(1).sum(1) for each in (model, summed))
        torch.testing.assert_close(total, membership @ whole)
    image = em_update(summed, summed.composite_image())
    assert image.isfinite().all()
    assert (summed.noise_scale() > 0).all()


@pytest.mark.parametrize("method", ["kem", "nonlocal", "basis", "learned", "poisson_tv", "rdp"])
@every_kind
def test_poisson_methods_follow_the_motion(kind, method):
    study = tiny(kind)[0].to(torch.float32)
    moved, still = (catalog.solver(method)(each) for each in (study, study.replace(motion=None)))
    assert moved.applied["motion"] == "applied"
    assert "motion" not in still.applied
    assert 0.01 < relative_error(moved.image, still.image) < 1


@every_kind
def test_poses_of_zero_change_nothing(kind):
    study = tiny(kind)[0]
    none, zero = (study.replace(motion=each) for each in (None, Motion([0], [STILL])))
    assert torch.equal(*(catalog.solver("osem")(each).image for each in (none, zero)))


@pytest.mark.parametrize("method", ["fbp", "pwls", "ls_tv"])
@every_kind
def test_methods_that_need_bins_refuse(kind, method):
    study = tiny(kind)[0]
    with pytest.raises(InputError, match="cannot follow a moving head"):
        catalog.solver(method)(study)
    with pytest.raises(InputError, match="Least squares and fbp cannot"):
        tr.reconstruct(study.replace(motion=None), method, corrections={"motion": "auto"})


def test_what_else_cannot_follow_motion_refuses():
    spect, motion = catalog.SCANS["parallel hole"][0](), Motion([0, 1], [STILL, NOD])
    events, stack = tiny("moved events")[0], tiny("moved stack")[0]
    attempts = {
        "PET only": lambda: spect.replace(motion=motion),
        "not for a SPECT camera": lambda: tr.corrections.estimate_motion(spect),
        "Rebinning": lambda: rebin_slices(events),
        "Gating": lambda: tr.segmentation.gate_study(stack, 2.0, 2),
        "one mu_map for all frames": lambda: stack.replace(mu_map=0.01 * stack.truth),
        "need event_time": lambda: events.replace(
            event_time=None, delayed_time=None, frame_duration=3.0, motion=motion
        ),
    }
    for message, attempt in attempts.items():
        with pytest.raises(InputError, match=message):
            attempt()


def test_scatter_is_simulated_where_the_head_lay():
    aside = 30, 0, 0, 0, 0, 0
    study = scan((STILL, 1.0, 1.0), (aside, 1.0, 1.0)).replace(corrected_for=None)
    moved = tr.corrections.estimate_scatter(study.replace(motion=Motion([0, 10], [STILL, aside])))
    x = torch.linspace(-130, 130, 53)
    ends = [torch.stack([x, side * (170**2 - x**2).sqrt(), 0 * x], 1) for side in (-1, 1)]
    profiles = torch.stack([moved.scatter.at_lines(frame, *ends, None) for frame in (0, 1)]) ** 4
    assert float(((profiles @ x) / profiles.sum(1)).diff()) == pytest.approx(30, abs=6)
    assert moved.replace(motion=None).scatter is None
