"""Sinogram layouts, against vendors' sizes and a measured file."""

import math

import numpy as np
import pytest
import torch

from tests.support import randn, shared_data
from torchrecon import InputError
from torchrecon.geometry import RingScanner, SinogramLayout

TINY = RingScanner.cylinder(4, 14, 50.0, 6.0, tof_bins=5, tof_bin_width=100.0)
EVERY_PAIR = torch.combinations(torch.arange(4 * 14))


@pytest.mark.parametrize(
    ("name", "options", "shape"),
    [
        ("mmr", {}, (837, 252, 344)),
        ("mmr", {"span": 1}, (4084, 252, 344)),
        ("mct", {"tof": True}, (13, 621, 168, 400)),
        ("vision", {"tof": True}, (33, 815, 50, 520)),
        ("signa", {"tof": True}, (27, 1981, 224, 357)),
    ],
)
def test_shapes_are_the_vendors(name, options, shape):
    assert SinogramLayout(name, **options).shape == shape


def test_a_known_address_of_the_mmr():
    layout, address = SinogramLayout("mmr", 1), (1561 * 252 + 54) * 344 + 130
    pair = [29 * 504 + 33, 15 * 504 + 327]
    assert layout.pairs_of([address]).tolist() == [pair]
    assert layout.bin_of([pair, pair[::-1]]).tolist() == [address, address]
    assert layout.view_of([pair]).tolist() == [54]
    assert layout.replace(span=11).segment_sizes == (127, 115, 115, 93, 93, 71, 71, 49, 49, 27, 27)


def test_measured_addresses_give_the_known_crystals():
    folder = shared_data("mmr-listmode")
    words = np.fromfile(folder / "small_listmode_file.l", "<u4")
    addresses = words[words < 2**31] % 2**30
    with np.load(folder / "answers.npz") as known:
        pairs = np.stack([known[f"r{k}"].astype(int) * 504 + known[f"d{k}"] for k in (1, 2)], 1)
    layout = SinogramLayout("mmr", 1)
    assert np.array_equal(layout.pairs_of(addresses), pairs)
    assert np.array_equal(layout.bin_of(pairs), addresses)
    assert layout.scanner.live.flatten()[pairs].all()


def test_the_widest_layout_holds_every_pair_once():
    layout = SinogramLayout(TINY)
    address = layout.bin_of(EVERY_PAIR)
    assert torch.equal(address < 0, EVERY_PAIR[:, 0] % 14 == EVERY_PAIR[:, 1] % 14)
    assert address[address >= 0].sort().values.tolist() == list(range(math.prod(layout.shape)))
    pairs = layout.pairs_of(torch.arange(math.prod(layout.shape)).view(layout.shape))
    torch.testing.assert_close(torch.stack(layout.endpoints(), dim=-2), TINY.positions[pairs])


def test_time_bins_ascend_and_swapping_crystals_negates_the_time():
    layout = SinogramLayout(TINY, tof=True)
    pairs, tof = layout.pairs_of([20] * 5), torch.tensor([-900, -51, 49, 149, 900])
    address = layout.bin_of(pairs, tof)
    assert layout.tof_of(address).tolist() == [-200, -100, 0, 100, 200]
    assert torch.equal(layout.pairs_of(address), pairs)
    assert torch.equal(layout.bin_of(pairs.flip(1), -tof), address)


@pytest.mark.parametrize(
    "options", [{}, {"span": 3, "mashing": 2, "bins": 8}, {"segments": [(2, 3), (-1, 1)]}]
)
def test_sums_over_pairs_equal_a_histogram(options):
    layout, values = SinogramLayout(TINY, **options), randn(2, 4 * 14)
    address = layout.bin_of(EVERY_PAIR)
    expected = values.new_zeros(2, math.prod(layout.shape))
    expected.index_add_(1, address[address >= 0], values[:, EVERY_PAIR[address >= 0]].prod(-1))
    expected, views = expected.view(2, *layout.shape), [3, 0]
    summed = layout.sum_over_pairs(lambda first, second: values[:, first] * values[:, second])
    torch.testing.assert_close(summed, expected)
    torch.testing.assert_close(layout.sum_of_products(values, views), expected[:, :, views])


def test_a_compressed_plane_lies_at_its_mean_ring_difference():
    z = SinogramLayout("mmr").plane_z / 4.0625 + 31.5
    assert z[[0, 1, 242, 242 + 57]].tolist() == [[0, 0], [0.5, 0.5], [0, 6], [26, 37]]


@pytest.mark.parametrize("bin_size", [None, 3.0])
def test_lines_follow_the_angles_and_bin_positions(bin_size):
    layout = SinogramLayout("small", mashing=2, bin_size=bin_size, view_offset=0.1)
    angle = math.pi * (torch.arange(24).double() / 24 + 1 / 96) + 0.1
    t = torch.arange(-28, 29, 2).double()
    s = t * 3 if bin_size else 160 * (math.pi * t / 96).sin()
    torch.testing.assert_close(layout.angles, angle)
    torch.testing.assert_close(layout.bin_positions[::2], s)
    for end in layout.endpoints():
        x, y, _ = end[0, :, ::2].unbind(-1)
        torch.testing.assert_close(
            x * angle.cos()[:, None] + y * angle.sin()[:, None], s.expand_as(x)
        )
        assert end[..., :2].norm(dim=-1).numpy() == pytest.approx(160)
    assert layout.endpoints([0])[0][0, 0, 28, 1] < -150


@pytest.mark.parametrize("options", [{"tof": True, "view_offset": 0.2}, {"bin_size": 2.0}])
def test_a_layout_survives_a_file(options, tmp_path):
    layout = SinogramLayout("small", **options)
    np.savez(tmp_path / "layout.npz", **layout.to_arrays())
    with np.load(tmp_path / "layout.npz") as arrays:
        loaded = SinogramLayout.from_arrays(arrays)
    assert (loaded.shape, loaded.tof_bin_width) == (layout.shape, layout.tof_bin_width)
    assert (loaded.scanner.name, loaded.scanner.energy_range) == ("small", (430, 610))
    assert torch.equal(loaded.scanner.live, layout.scanner.live)
    torch.testing.assert_close(loaded.endpoints(), layout.endpoints())


def test_impossible_layouts_and_addresses_are_refused():
    layout = SinogramLayout(TINY)
    for message, make in {
        "at most 13 bins": lambda: SinogramLayout(TINY, bins=14),
        "beyond the ring": lambda: SinogramLayout(TINY, bin_size=9.0),
        "share a ring difference": lambda: SinogramLayout(TINY, segments=[(-1, 1), (1, 2)]),
        "does not fit 4 rings": lambda: SinogramLayout(TINY, segments=[(0, 4)]),
        "no time bins of its own": lambda: SinogramLayout("mmr", tof=True),
        "0 to 55, but one is 56": lambda: layout.bin_of([[0, 56]]),
        "0 to 6, but one is -1": lambda: layout.endpoints([-1]),
        "span 1": lambda: layout.replace(span=3).pairs_of([0]),
        "arc-corrected": lambda: layout.replace(bin_size=2.0).bin_of([[0, 5]]),
    }.items():
        with pytest.raises(InputError, match=message):
            make()
