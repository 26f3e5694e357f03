import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.integrate import solve_ivp

from tests.support import relative_error
from torchrecon import InputError, simulate
from torchrecon.kinetics import Frames
from torchrecon.simulation import Brain, Cardiac, Derenzo, Grid, Hoffman, LabelMap, Thorax

PROCEDURAL = [Brain, Cardiac, Derenzo, Hoffman, Thorax]
LATE = Frames([3000], [0.1])


def grid_of(phantom, size):
    return Grid((size, size), phantom.field_of_view / size)


@pytest.mark.parametrize("kind", PROCEDURAL)
def test_anatomy_does_not_depend_on_the_grid(kind):
    phantom = kind(subject=2)
    grid = grid_of(phantom, 45)
    same = phantom.labels(grid) == phantom.labels(grid.finer(3))[1::3, 1::3]
    assert same.float().mean() > 0.999


@pytest.mark.parametrize("kind", PROCEDURAL)
def test_subjects_differ_keep_every_tissue_and_stay_in_view(kind):
    phantoms = [kind(subject=subject) for subject in range(8)]
    grid = grid_of(phantoms[0], 96)
    maps = [phantom.labels(grid) for phantom in phantoms]
    _, y, x = grid.coordinates()
    for phantom, labels in zip(phantoms, maps, strict=True):
        assert labels.unique().tolist() == [0, *phantom.regions.values()]
        assert not labels[x.hypot(y) > phantom.field_of_view / 2].any()
    assert torch.equal(maps[3], kind(subject=3).labels(grid))
    assert (maps[1] != maps[2]).float().mean() > 0.03
    assert relative_error(phantoms[1].curves(LATE), phantoms[2].curves(LATE)) > 0.03
    assert kind(subject=5, variation=0).tissues == phantoms[0].tissues


def test_the_cortex_is_folded():
    brain = Brain(lesions=0)
    labels = brain.labels(grid_of(brain, 256))
    # An unfolded cortex, 3.3 mm thick on a 66 x 84 mm ellipse, would cover 1,600 mm^2.
    assert (labels == brain.regions["grey matter"]).sum() > 3 * 1600


def test_lesions_have_their_sizes_and_lie_in_the_middle_slices():
    brain = Brain()
    labels = brain.labels(Grid((3, 256, 256), (15, 1, 1)))
    for number, diameter in enumerate((22, 14, 8), start=1):
        areas = (labels == brain.regions[f"lesion {number}"]).sum((1, 2)).tolist()
        assert areas == pytest.approx([0, np.pi * diameter**2 / 4, 0], rel=0.05)


def test_the_thorax_lesion_lies_in_the_lung():
    thorax = Thorax()
    labels = thorax.labels(grid_of(thorax, 128)).numpy()
    lesion = labels == thorax.regions["lesion"]
    assert set(labels[ndimage.binary_dilation(lesion) & ~lesion]) == {thorax.regions["lung"]}


def test_the_truth_follows_the_true_parameters_and_the_blood_of_the_study():
    brain = Brain(subject=4, tracer="flt")
    study = simulate(brain, size=48, schedule="2x60 2x600", oversampling=1)
    voxel = tuple((study.labels == brain.regions["lesion 1"]).nonzero()[0])
    maps = brain.parameter_maps(Grid.of(study))
    K1, k2, k3, k4, vB, Ki = (float(image[voxel]) for image in maps.values())

    def slope(minutes, state):
        free, bound, _ = state
        plasma = np.interp(60 * minutes, study.blood_time.numpy(), study.plasma.numpy())
        total = (1 - vB) * (free + bound) + vB * plasma
        return K1 * plasma - (k2 + k3) * free + k4 * bound, k3 * free - k4 * bound, total

    edges = [0, 1, 2, 12, 22]
    area = solve_ivp(slope, (0, 22), [0, 0, 0], t_eval=edges, rtol=1e-7, atol=1e-9).y[2]
    assert study.truth[:, *voxel].tolist() == pytest.approx(np.diff(area) / np.diff(edges), 1e-4)
    assert Ki == pytest.approx(K1 * k3 / (k2 + k3))


def test_the_heart_beats_and_the_liver_breathes():
    heart = Cardiac()
    study = simulate(heart, size=64, frames=31, oversampling=1)
    masks = heart.left_ventricle(study)
    area = masks.sum((1, 2))
    assert area[:10].argmin() == 3 and 0.4 < area.min() / area.max() < 0.7
    assert torch.equal(masks[:10], masks[10:20])
    assert (study.truth[masks] == 9).all()
    liver = (study.truth == 40).sum((1, 2))
    assert liver[15] < 0.6 * liver[0] and liver[30] == liver[0]


def test_a_long_frame_is_blurred_by_motion():
    heart = Cardiac()
    grid = grid_of(heart, 32)
    short = heart.activity(grid, Frames.consecutive([0.1] * 30))[0]
    long = heart.activity(grid, Frames([0], [96]))[0][0]
    assert relative_error(long, short.mean(0)) < 0.3 * relative_error(short[0], short.mean(0))


def test_derenzo_rods_have_their_diameters_and_do_not_touch():
    derenzo = Derenzo()
    labels = derenzo.labels(grid_of(derenzo, 384)).numpy()
    for sector, diameter in enumerate(derenzo.diameters, start=1):
        rods = ndimage.label(labels == sector)[1]
        area = (labels == sector).sum() * (256 / 384) ** 2 / rods
        assert area == pytest.approx(np.pi * diameter**2 / 4, rel=0.03)


def test_hoffman_is_four_to_one():
    grey, white = Hoffman().curves(LATE)[0, :2]
    assert grey == 4 * white


def test_a_label_map_keeps_its_labels_and_orientation():
    image = np.zeros((8, 12), np.uint16)
    image[1:4, 2:5], image[5:7, 6:11], image[0, 6] = 920, 10, 3
    study = simulate("label_map", image=image, uptake={920: 8, "10": 2.5}, size=12, frames=1)
    assert np.array_equal(study.labels[2:10], image)
    assert np.array_equal(study.truth[0, 2:10], 8 * (image == 920) + 2.5 * (image == 10))
    assert study.plasma is None


def test_a_3d_label_map_gets_kinetics_for_each_region():
    image = torch.arange(1, 4).view(3, 1, 1) * torch.ones(4, 4)
    study = simulate(LabelMap(image=image), size=4, slices=3, frames=4)
    assert torch.equal(study.labels, image.long())
    assert len(study.truth[-1].unique()) == 3 and study.plasma is not None
    assert simulate(LabelMap(image=image), size=4).labels.unique() == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"image": None}, "needs image"),
        ({"image": np.full((2, 2), 0.5)}, "fractional"),
        ({"image": np.zeros((2, 2))}, "0 regions"),
        ({"image": np.ones(4)}, "rows, cols"),
        ({"uptake": {2: 1.0}}, "regions are 1"),
        ({"uptake": [1.0]}, "for each label"),
        ({"uptake": {1: [0.1, 0.2]}}, "K1, k2"),
        ({"uptake": {1: [0.1, 0.2, 0, 0, 5]}}, "vB"),
        ({"uptake": {1: 0}}, "no counts"),
        ({"density": {1: -1}}, "density"),
    ],
)
def test_a_bad_label_map_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        simulate("label_map", size=4, **{"image": np.eye(2)} | options)
