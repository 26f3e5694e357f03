"""Ring scanners, named and recognised."""

import math

import numpy as np
import pytest
import torch

from torchrecon import InputError
from torchrecon.geometry import RingScanner, named_scanner
from torchrecon.geometry.recognition import recognise_rings


def flat_blocks(blocks=7, crystals=5, ring_z=(-9.0, -5.0, 1.5, 5.5)):
    """The crystals of a polygon that runs the other way round, with uneven rings."""
    along = (torch.arange(crystals).double() - (crystals - 1) / 2) * 8
    turns = torch.exp(-1j * (0.3 + torch.arange(blocks).double() * 2 * math.pi / blocks))
    xy = torch.view_as_real((50 - 1j * along) * turns[:, None]).reshape(-1, 2)
    return torch.cat([torch.column_stack([xy, torch.full((len(xy),), z)]) for z in ring_z])


def test_the_mmr_has_its_published_positions_and_gaps():
    mmr = named_scanner("mMR")
    expected = torch.tensor([[0, -335, -127.96875], [335, 0, -123.90625]], dtype=torch.float64)
    torch.testing.assert_close(mmr.positions[[0, 504 + 126]], expected)
    assert mmr.live.sum() == 64 * 448
    assert not mmr.live[:, 9].any()


def test_the_mct_has_three_virtual_rings():
    live = named_scanner("mct").live
    assert (~live.any(1)).nonzero().flatten().tolist() == [13, 27, 41]
    assert live.sum() == 32448


@pytest.mark.parametrize("with_gaps", [True, False])
def test_a_shuffled_and_rounded_table_gets_the_scanners_own_numbers(with_gaps):
    mmr = named_scanner("mmr")
    rows = torch.randperm(len(mmr.positions), generator=torch.Generator().manual_seed(0))
    rows = rows if with_gaps else rows[mmr.live.flatten()[rows]]
    found, number = recognise_rings(mmr.positions[rows].float().numpy().round(2))
    assert torch.equal(number, rows)
    assert found.live.all() if with_gaps else torch.equal(found.live, mmr.live)
    torch.testing.assert_close(found.positions, mmr.positions, atol=0.01, rtol=0)


@pytest.mark.parametrize("blocks", [7, 8])
def test_flat_blocks_with_uneven_rings_and_an_odd_count_are_recognised(blocks):
    table = flat_blocks(blocks)
    found, number = recognise_rings(table)
    torch.testing.assert_close(found.positions[number], table)
    assert found.live.flatten().nonzero().flatten().tolist() == sorted(number.tolist())


def test_other_tables_are_not_rings():
    table = flat_blocks()
    twisted = table.clone()
    twisted[:35, :2] = twisted[:35, :2].flip(1)
    two_layers = torch.cat([table, table * torch.tensor([1.2, 1.2, 1])])
    beside_the_axis = table + torch.tensor([200, 0, 0])
    for other in (table[1:], twisted, two_layers, beside_the_axis, table[:, [2, 0, 1]], table[:0]):
        assert recognise_rings(other) is None


def test_a_turned_cylinder_knows_its_start_angle():
    scanner = RingScanner.cylinder(2, 8, 10.0, 1.0, start_angle=0.1).rotated(0.2)
    assert scanner.start_angle == pytest.approx(0.3)
    assert scanner.ring_xy[0].tolist() == pytest.approx([10 * math.sin(0.3), -10 * math.cos(0.3)])


def test_impossible_scanners_are_refused():
    small = named_scanner("small")
    for message, make in {
        "Did you mean mmr": lambda: named_scanner("mmrr"),
        "even number": lambda: RingScanner.cylinder(2, 9, 10.0, 1.0),
        "must ascend": lambda: RingScanner("a", small.ring_z.flip(0), small.ring_xy, small.live),
        "once round": lambda: RingScanner("a", small.ring_z, small.ring_xy.flip(0), small.live),
        "live must": lambda: RingScanner("a", small.ring_z, small.ring_xy, np.ones(3)),
    }.items():
        with pytest.raises(InputError, match=message):
            make()
