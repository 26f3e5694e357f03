"""Measured counts beside fitted ones."""

import pytest
import torch

from torchrecon import Study
from torchrecon.physics.count_fit import CountFit


@pytest.mark.parametrize(
    ("measured", "fitted", "is_told"),
    [(2000, 3500, True), (2000, 1500, True), (2000, 2200, False), (20, 35, False)],
)
def test_a_frame_far_from_its_counts_gets_a_notice(measured, fitted, is_told):
    frames = torch.tensor([[9e4, measured], [9.1e4, fitted]], dtype=torch.float64)
    notices = CountFit(frames=frames).notices()
    assert len(notices) == is_told
    assert all(f"Frame 2 gets {fitted:,} for {measured:,}" in each for each in notices)


def test_a_given_background_is_summed_like_the_counts():
    background = torch.arange(6.0)
    study = Study(counts=torch.ones(2, 3, 4, 6), background=background, bin_size=2.0)
    fit = study.count_fit(torch.zeros(2, *study.grid_shape))
    assert fit.background_sinograms["background"].tolist() == [(6 * background).tolist()] * 4
