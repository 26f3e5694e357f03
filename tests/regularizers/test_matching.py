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


def test_a_group_is_led_by_its_exemplar_even_where_all_patches_are_alike():
    matches = match_blocks(torch.zeros(1, 1, 4, 4), 1, 100, 1, 1)
    assert matches.pixels.shape == (16, 1, 4)
    assert matches.pixels[:, 0, 0].tolist() == list(range(16))
