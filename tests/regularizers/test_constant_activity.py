"""A frame's noise scale must not pass for a change of activity."""

import pytest
import torch

from tests.scans import tiny_study
from tests.support import randn
from torchrecon import Study
from torchrecon.regularizers.windows import levelled, spectra
from torchrecon.solvers import create

WINDOWS = torch.eye(6, dtype=torch.float64)[torch.tensor([[1, 0, 0, 1, 2], [1, 2, 3, 4, 5]])]


@pytest.mark.parametrize("dead", [[], [2], [0, 1, 2]])
def test_constant_activity_has_one_coefficient_and_the_norm_is_kept(dead):
    scale, series = randn(6).exp().index_fill(0, torch.tensor(dead).long(), 0), randn(6, seed=1)
    level, spectrum = levelled(WINDOWS, scale), spectra(WINDOWS, scale).unflatten(1, (2, 3))
    assert (level @ scale).diff().abs().max() < 1e-12
    assert (spectrum @ scale)[..., 1:].abs().max() < 1e-12
    picked = (WINDOWS @ (scale * series)).norm(dim=1)
    torch.testing.assert_close((level @ (scale * series)).norm(dim=1), picked)
    torch.testing.assert_close((spectrum @ (scale * series)).square().sum((0, 2)).sqrt(), picked)


@pytest.mark.parametrize("name", ["dct", "tnn", "nonlocal", "st_tv"])
def test_a_constant_series_costs_only_its_spatial_penalty(name):
    """With every other frame's scale doubled, and the sum of the right power of them kept."""
    study, image = tiny_study(frames=4), randn(6, 6).abs().expand(4, 6, 6)
    uneven = torch.tensor([1.0, 2, 1, 2], dtype=torch.float64).view(4, 1, 1)
    even = uneven.mean() if name == "st_tv" else uneven.square().mean().sqrt()

    def cost(scale):
        scan = study.replace()
        scan.model.constant("penalty_scale", lambda: scale.expand(4, 1, 1))
        scan.model.constant("signal_level", lambda: torch.ones(4, 1, 1, dtype=torch.float64))
        return create(name, **({"tv": 0} if name == "nonlocal" else {})).penalty(scan)(image)

    torch.testing.assert_close(cost(uneven), cost(even))


@pytest.mark.parametrize("name", ["dct", "tnn", "nonlocal"])
def test_a_steady_organ_does_not_swing_when_another_comes_and_goes(name):
    truth = torch.zeros(8, 24, 24)
    truth[:, 1:8, 1:8], truth[::2, 17:23, 12:23] = 1, 1
    blank = Study(counts=torch.zeros(8, 24, 34), bin_size=2.0, image_shape=(24, 24), factors=0.05)
    study = blank.replace(counts=blank.model.mean(truth))

    def swing(**options):
        image = create(name, iterations=40, **options)(study).image
        organ = image[:, 2:7, 2:7].mean((1, 2))
        return (organ[::2].mean() - organ[1::2].mean()).abs() / organ.mean()

    assert swing() < 0.02 < swing(keep_constant=False) / 4
