import threading

import pytest
import torch

from torchrecon.kernels.compiler import run_in_threads


@pytest.mark.parametrize(("limit", "shares"), [(1, [(0, 7)]), (3, [(0, 2), (2, 4), (4, 7)])])
def test_kernels_run_on_as_many_threads_as_torch_may_use(limit, shares, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: limit)
    together = threading.Barrier(limit, timeout=30)

    def work(first, last):
        together.wait()
        return first, last

    assert run_in_threads(work, 7) == shares
