import math

import pytest

from tests.scans import tiny_study
from torchrecon import InputError
from torchrecon.solvers import MLEM, create


def test_the_run_stops_once_the_change_stays_small():
    result = MLEM(500, tolerance=1e-2)(tiny_study())
    assert result.converged
    changes = [record.change for record in result.history]
    assert max(changes[-2:]) < 1e-2 < changes[0]
    assert len(changes) < 50
    assert not MLEM(3, tolerance=1e-9)(tiny_study()).converged


def test_callbacks_see_every_iteration_and_the_history_every_tenth():
    seen = []
    result = create("poisson_tv", iterations=23, tolerance=0)(tiny_study(), callbacks=[seen.append])
    assert [progress.state.iteration for progress in seen] == list(range(1, 24))
    assert [record.iteration for record in result.history] == [1, 10, 20, 23]
    assert sum(progress.recorded for progress in seen) == 4


def test_nan_stops_the_run():
    class Broken(MLEM):
        def step(self, state, study):
            return state.advance(image=state.image * (math.nan if state.iteration == 2 else 1))

    with pytest.raises(FloatingPointError, match="iteration 3"):
        Broken()(tiny_study())


def test_the_state_of_another_scan_is_refused():
    saved = MLEM().init(tiny_study(size=4)).flatten()
    with pytest.raises(InputError, match="does not fit"):
        MLEM().init(tiny_study()).restore(saved)
