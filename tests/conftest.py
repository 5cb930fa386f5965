import pytest
import torch
from hypothesis import settings

import gpuseg

# The tests run in several processes, whose threads would only fight. `threads` tests more.
torch.set_num_threads(1)

settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(params=["torch", "numba"])
def backend(request):
    with gpuseg.use_backend(request.param):
        yield request.param


@pytest.fixture
def threads():
    """Sets PyTorch's thread count for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
