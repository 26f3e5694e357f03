import itertools

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from torchrecon.kinetics import Frames, InputFunction, one_tissue, two_tissue

FRAMES = Frames([0, 10, 30, 60, 200, 600, 1800], [10, 20, 30, 120, 400, 1200, 1800])
TIME = np.array([0, 12, 25, 41, 90, 300, 1000, 2500, 3700.0])
PLASMA = np.array([0, -0.4, 80, 51, 20, 9, 5, 3.2, 2])
BLOOD = InputFunction(TIME, PLASMA, 0.8 * PLASMA + 0.1 * (TIME > 0))


def solve_ode(plasma, whole_blood, K1, k2, k3, k4, vB, corners=()):
    def slope(t, y):
        free, bound, _ = y
        seen = (1 - vB) * (free + bound) + vB * whole_blood(t)
        exchange = k3 * free - k4 * bound
        return [(K1 * plasma(t) - k2 * free - exchange) / 60, exchange / 60, seen]

    state, area = np.zeros(3), {0.0: 0.0}
    for span in itertools.pairwise(np.unique([*FRAMES.start, *FRAMES.end, *corners])):
        state = solve_ivp(slope, span, state, "LSODA", rtol=1e-10, atol=1e-12).y[:, -1]
        area[span[1]] = state[2]
    edges = zip(FRAMES.start.tolist(), FRAMES.end.tolist(), strict=True)
    return np.array([(area[end] - area[start]) / (end - start) for start, end in edges])


@pytest.mark.parametrize("delay", [0.0, 7.5])
@pytest.mark.parametrize(
    "rates",
    [
        (0.3, 0.2, 0.08, 0.03, 0.05),
        (0.1, 0.15, 0.06, 0.0, 0.0),
        (0.3, 0.1, 0.0, 0.1, 0.02),
        (0.3, 0.1, 1e-12, 0.1 + 1e-9, 0.02),
        (0.3, 0.0, 0.0, 0.0, 0.0),
        (0.3, 0.0, 0.2, 0.1, 0.0),
        (2.0, 9.0, 4.0, 3.0, 0.3),
    ],
)
def test_two_tissue_matches_an_ode_solver(rates, delay):
    curves = [
        lambda t, curve=curve: np.interp(t - delay, TIME, curve.numpy())
        for curve in (BLOOD.plasma, BLOOD.whole_blood)
    ]
    expected = solve_ode(*curves, *rates, corners=TIME + delay)
    np.testing.assert_allclose(two_tissue(BLOOD.delayed(delay), FRAMES, *rates), expected, 1e-6)


@pytest.mark.parametrize("k2", [0.0, 1e-9, 0.4])
def test_one_tissue_with_feng_input_matches_an_ode_solver(k2):
    def feng(t):
        t = t / 60
        return (800 * t - 50) * np.exp(-4 * t) + 30 * np.exp(-0.1 * t) + 20 * np.exp(-0.01 * t)

    blood = InputFunction.feng((800, 30, 20), (4, 0.1, 0.01))
    expected = solve_ode(feng, feng, 0.5, k2, 0, 0, 0.1)
    np.testing.assert_allclose(one_tissue(blood, FRAMES, 0.5, k2, 0.1), expected, 2e-5)


@pytest.mark.parametrize("point", [(0.3, 0.2, 0.08, 0.03, 0.05), (0.3, 0.1, 1e-6, 0.1, 0.0)])
def test_gradients_match_differences_even_where_rates_coincide(point):
    values = [torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in point]
    assert torch.autograd.gradcheck(lambda *p: two_tissue(BLOOD, FRAMES, *p), values, eps=1e-7)


def test_gradients_reach_the_blood_samples():
    plasma = torch.tensor(PLASMA, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda p: one_tissue(InputFunction(TIME, p), FRAMES, 0.3, 0.1, 0.05), [plasma]
    )


def test_maps_give_a_series_in_their_dtype():
    K1 = torch.tensor([[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]])
    series = two_tissue(BLOOD, FRAMES, K1, 0.2, torch.tensor([0.0, 0.1, 0.2]))
    assert series.shape == (7, 2, 3) and series.dtype == torch.float32
    torch.testing.assert_close(series[:, 1, 0], one_tissue(BLOOD, FRAMES, 0.4, 0.2).float())
