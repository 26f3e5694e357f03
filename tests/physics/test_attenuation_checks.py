import numpy as np
import pytest

import torchrecon as tr

POSITIONS = (np.arange(33) - 16) * 8.0
CHORD = np.tile(2 * np.sqrt(np.maximum(90**2 - POSITIONS**2, 0)), (24, 1))
WATER = 0.0096 * (np.hypot(POSITIONS, POSITIONS[:, None]) < 90)
SURVIVAL = np.exp(-0.0096 * CHORD)
EFFICIENCY = np.random.default_rng(0).uniform(0.7, 1.3, CHORD.shape) * (np.arange(33) != 9)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mu_map": WATER}, None),
        ({"factors": 40 * SURVIVAL * EFFICIENCY}, None),
        ({"factors": 40 * EFFICIENCY, "mu_map": WATER}, None),
        ({"mu_map": WATER, "mu_unit": "1/cm"}, "remove mu_unit=1/cm"),
        ({"factors": 1 / SURVIVAL}, "give 1 / ACF"),
        ({"factors": 0.01 * EFFICIENCY / SURVIVAL}, "give 1 / ACF"),
        ({"factors": SURVIVAL, "mu_map": WATER}, "corrected twice"),
        ({"factors": 40 * SURVIVAL * EFFICIENCY, "mu_map": WATER}, "corrected twice"),
    ],
)
@pytest.mark.parametrize("leading", [(), (2, 3)])
def test_slips_with_attenuation_are_named_and_sound_input_is_not(tmp_path, options, words, leading):
    counts = np.broadcast_to(5 * CHORD * SURVIVAL * EFFICIENCY, (*leading, *CHORD.shape))
    np.savez(tmp_path / "a.npz", counts=counts, bin_size=8.0)
    notices = tr.load(tmp_path / "a.npz", **options).notices
    doubts = [each for each in notices if "attenuation" in each]
    assert len(doubts) == bool(words) and all(words in each for each in doubts)
