import gc
import os

import torch
from hypothesis import settings

settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers already fill the cores, and so do the commands that they start.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

# These need Triton, in two processes of their own: `make test-triton` runs them.
collect_ignore = ["triton_kernels"]


def pytest_collection_finish():
    """The modules and the tests are millions of objects that the collector need never search."""
    gc.freeze()
    gc.set_threshold(20_000)
