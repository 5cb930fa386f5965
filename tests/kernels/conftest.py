import importlib.util

import pytest
import torch

from gpuseg.core import backend as backends


@pytest.fixture(params=["numba", "triton"])
def agree(request, device, monkeypatch):
    """Asserts that `work(device)` gives the same with the kernels as without."""
    if request.param == "triton" and not importlib.util.find_spec("triton"):
        pytest.skip("Triton is not installed")
    place = device if request.param == "triton" else torch.device("cpu")
    # A wrong kernel must fail here, not be swapped for plain PyTorch.
    monkeypatch.setattr(backends, "_passes", lambda *_: True)

    def check(work, atol=1e-4):
        with backends.use_backend(request.param):
            fused = work(place)
        with backends.use_backend("torch"):
            torch.testing.assert_close(fused, work(place), rtol=1e-3, atol=atol)

    return check
