from itertools import product

import numpy as np
import pytest
import torch

from tests.support import randn
from torchrecon.regularizers.matching import match_blocks


@pytest.mark.parametrize(
    ("patch", "radius", "stride"), [(3, 2, 2), (2, 20, 1), (1, 2, 1), (3, 3, 3)]
)
def test_matching_agrees_with_brute_force(patch, radius, stride):
    reference = randn(2, 2, 8, 9)
    pixel = np.arange(2 * 8 * 9).reshape(2, 8, 9)
    features = reference.flatten(1).numpy()
    tops, lefts = range(9 - patch), range(10 - patch)
    exemplars = [sorted({*starts[::stride], starts[-1]}) for starts in (tops, lefts)]
    expected = []
    for plane, top, left in product(pixel, *exemplars):
        own = plane[top : top + patch, left : left + patch].ravel()
        candidates = [
            plane[i : i + patch, j : j + patch].ravel()
            for i, j in product(tops, lefts)
            if max(abs(i - top), abs(j - left)) <= radius
        ]
        candidates.sort(
            key=lambda other, own=own: ((features[:, other] - features[:, own]) ** 2).sum()
        )
        expected.append(np.transpose(candidates[:6]))
    np.testing.assert_array_equal(
        match_blocks(reference, patch, 6, radius, stride).pixels, expected
    )


def test_matching_across_slices_agrees_with_brute_force_and_skips_air():
    reference, body = randn(2, 6, 5, 7), torch.zeros(6, 5, 7, dtype=torch.bool)
    body[2:, :2, 3:] = True
    voxel, features = np.arange(6 * 5 * 7).reshape(6, 5, 7), reference.flatten(1).numpy()
    patches = {
        (k, i, j): voxel[k : k + 2, i : i + 3, j : j + 3].ravel() for k, i, j in np.ndindex(5, 3, 5)
    }
    expected = []
    for corner in product([0, 2, 4], [0, 2], [0, 3, 4]):
        own = patches[corner]
        near = [p for at, p in patches.items() if (abs(np.subtract(at, corner)) <= (1, 2, 3)).all()]
        near.sort(key=lambda other, own=own: ((features[:, other] - features[:, own]) ** 2).sum())
        expected += [np.transpose(near[:5])] * bool(body.flatten()[own].any())
    matches = match_blocks(reference, (2, 3, 3), 5, (1, 2, 3), (2, 2, 3), body=body)
    assert len(expected) == 4
    np.testing.assert_array_equal(matches.pixels, expected)


def test_a_group_is_led_by_its_exemplar_even_where_all_patches_are_alike():
    matches = match_blocks(torch.zeros(1, 1, 4, 4), 1, 100, 1, 1)
    assert matches.pixels.shape == (16, 1, 4)
    assert matches.pixels[:, 0, 0].tolist() == list(range(16))
