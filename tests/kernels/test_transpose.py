import pytest
import torch

from tests.support import randn
from torchrecon.kernels.transpose import transpose_into


@pytest.mark.parametrize("shape", [(3, 130), (130, 3), (1, 5)])
def test_transpose_matches_torch(shape):
    source = randn(*shape)
    assert torch.equal(transpose_into(source, source.new_empty(shape[::-1])), source.T)
