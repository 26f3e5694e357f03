import pytest
import torch

from tests.support import randn
from torchrecon import InputError
from torchrecon.segmentation import dirichlet_process, kmeans, spectral

METHODS = {
    "kmeans": lambda series, **options: kmeans(series, 4, **options),
    "dirichlet": dirichlet_process,
    "spectral": lambda series, **options: spectral(series, 4, **options),
}


def phantom(size=40):
    labels = torch.zeros(size, size, dtype=torch.long)
    labels[5:35, 5:20], labels[5:35, 20:35], labels[10:15, 10:15] = 1, 2, 3
    curves = torch.tensor([[0, 0, 0, 0], [3, 2, 1, 0.5], [1, 2, 2, 3], [2, 4, 6, 8]])
    return labels, curves[labels].movedim(-1, 0) + 0.1 * randn(4, size, size)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_regions_are_found_and_numbered_by_activity_in_any_unit(method):
    labels, series = phantom()
    assert torch.equal(method(series), labels)
    assert torch.equal(method(1e-9 * series), labels)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_scale_silences_a_noisy_frame(method):
    labels, series = phantom()
    series[0] += 50 * randn(40, 40, seed=1)
    assert torch.equal(method(series, scale=torch.tensor([0.002, 1, 1, 1])), labels)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_blank_series_is_one_cluster_and_nan_is_refused(method):
    assert not method(torch.zeros(3, 4, 4)).any()
    with pytest.raises(InputError, match="NaN"):
        method(torch.full((3, 4, 4), torch.nan))


def test_a_higher_price_buys_fewer_clusters():
    _, series = phantom()
    counts = [int(dirichlet_process(series, price).max()) + 1 for price in (1e-4, 2e-3, 0.3)]
    assert counts[0] > counts[1] == 4 > counts[2]


def test_spectral_clustering_follows_a_ring_that_kmeans_cuts():
    angle, outer = torch.linspace(0, 6.283, 1200), torch.arange(1200) % 2
    rings = torch.stack([angle.cos(), angle.sin()]) * (0.3 + 0.7 * outer)
    assert len((spectral(rings, 2) ^ outer).unique()) == 1
    assert len((kmeans(rings, 2) ^ outer).unique()) == 2
