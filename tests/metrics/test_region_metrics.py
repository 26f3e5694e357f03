from itertools import permutations

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

from tests.support import randn
from torchrecon import InputError, metrics

LABELS = torch.tensor([[7, 7, 0], [2, 2, 2]])
IMAGE = torch.tensor([[5.0, 7, 100], [1, 2, 3]])
HOT, AROUND = LABELS == 7, LABELS == 2


def test_region_curves():
    curves = metrics.region_curves(torch.stack([IMAGE, 2 * IMAGE]), LABELS)
    assert {label: curve.tolist() for label, curve in curves.items()} == {2: [2, 4], 7: [6, 12]}


def test_contrasts_by_hand():
    truth = torch.where(HOT, 9.0, 1.0)
    assert metrics.contrast(IMAGE, HOT, AROUND) == 2
    assert float(metrics.contrast(IMAGE, AROUND, HOT)) == pytest.approx(2 / 3)
    assert metrics.contrast_recovery(IMAGE, truth, HOT, AROUND) == 0.25
    assert metrics.contrast_to_noise(IMAGE, HOT, AROUND) == 4
    assert metrics.contrast(IMAGE.expand(5, 4, 2, 3), HOT, AROUND).shape == (5, 4)


def test_both_region_variances_by_hand():
    xie = metrics.relative_region_variance(IMAGE, AROUND)
    cui = metrics.relative_region_variance(IMAGE, AROUND, relative_to=torch.full((2, 3), 2.0))
    assert [float(xie), float(cui)] == pytest.approx([(1 + 1 / 9) / 2, 0.25])


def test_curve_error_is_taken_curve_by_curve():
    errors = metrics.curve_error([[3, 5], [0, 0]], [[3, 4], [1, 2]])
    assert errors.tolist() == pytest.approx([0.2, 1])
    assert metrics.curve_error([3, 5], [3, 4]).shape == ()


def test_line_profile_agrees_with_scipy():
    image = randn(2, 9, 12)
    points = np.linspace((8, 0.5), (1.25, 11), 20).T
    expected = map_coordinates(image[1].numpy(), points, order=1)
    assert np.allclose(metrics.line_profile(image, (8, 0.5), (1.25, 11), 20)[1], expected)
    assert torch.allclose(metrics.line_profile(image, (3, 0), (3, 11)), image[:, 3])
    with pytest.raises(InputError, match="outside"):
        metrics.line_profile(image, (0, 0), (9, 0))


def test_ensemble_figures_recover_the_noise_and_bias_put_in():
    truth = torch.tensor([10.0, 40.0]).view(2, 1, 1).expand(2, 2, 3)
    images = truth + 0.5 + 2 * randn(4000, 2, 2, 3)
    assert float(metrics.ensemble_bias(images, truth).mean()) == pytest.approx(0.5, abs=0.03)
    assert float(metrics.ensemble_deviation(images).mean()) == pytest.approx(2, rel=0.02)
    noise = metrics.background_noise(images, AROUND)
    assert noise.tolist() == pytest.approx([2 / 10.5, 2 / 40.5], rel=0.02)
    with pytest.raises(InputError, match="two or more"):
        metrics.background_noise(images[:1], AROUND)


def test_dice():
    assert float(metrics.dice([1, 1, 1, 0], [0, 0, 1, 1])) == pytest.approx(0.4)
    assert metrics.dice([0, 0], [0, 0]) == 1


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=1, max_size=30))
def test_label_error_is_the_least_over_all_renumberings(pairs):
    labels, truth = torch.tensor(pairs).T
    errors = ((torch.tensor(order)[labels] != truth).sum() for order in permutations(range(4)))
    assert float(metrics.label_error(labels, truth)) == pytest.approx(int(min(errors)) / len(pairs))


def test_a_spare_cluster_matches_nothing():
    labels, truth = [5, 5, 9, 1, 1], [1, 1, 1, 2, 2]
    matched = metrics.match_labels(labels, truth).tolist()
    assert matched[:2] + matched[3:] == [1, 1, 2, 2] and matched[2] > 2
    assert metrics.label_error(labels, truth, mask=[1, 1, 0, 1, 1]) == 0
