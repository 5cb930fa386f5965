import contextlib
import importlib
import importlib.util
from unittest import mock

import pytest
import torch

from gpuseg.runtime import backend as backends


def compare(backend, work, kernels, **tolerances):
    """`work()` must call each of `kernels`, such as "cg.dot", and give what it gives without them."""
    form = "cuda" if backend == "triton" else "cpu"
    with contextlib.ExitStack() as stack:
        spies = {}
        for name in kernels:
            operator, function = name.split(".")
            module = importlib.import_module(f"gpuseg_kernels.{operator}.{form}")
            spy = mock.patch.object(module, function, wraps=getattr(module, function))
            spies[name] = stack.enter_context(spy)
        with backends.use_backend("torch"):
            plain = work()
        assert [name for name, spy in spies.items() if spy.called] == []
        with backends.use_backend(backend):
            fused = work()
        assert [name for name, spy in spies.items() if spy.called] == list(kernels) != []
    torch.testing.assert_close(fused, plain, **tolerances)


@pytest.fixture(params=["numba", "triton"])
def agree(request, device, monkeypatch):
    """`compare` for `work(device)` on each back end. Kernels that only one has go under its name."""
    if request.param == "triton" and not importlib.util.find_spec("triton"):
        pytest.skip("Triton is not installed")
    place = device if request.param == "triton" else torch.device("cpu")
    # A wrong kernel must fail here, not be swapped for plain PyTorch.
    monkeypatch.setattr(backends, "_passes", lambda *_: True)

    def check(work, *kernels, numba=(), triton=(), atol=1e-4):
        kernels += triton if request.param == "triton" else numba
        compare(request.param, lambda: work(place), kernels, rtol=1e-3, atol=atol)

    return check


@pytest.fixture
def agree_on_cpu():
    """`compare` for `work()` on Numba, to within rounding."""
    return lambda work, *kernels, **tolerances: compare("numba", work, kernels, **tolerances)
