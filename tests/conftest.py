import os

import pytest
import torch
from hypothesis import settings

import gpuseg
from gpuseg.runtime import calls

# The tests run in several processes, whose threads would only fight. `threads` tests more.
torch.set_num_threads(1)
# Wait for the kernels, or a test would run on whichever back end the compiler's progress allowed.
# `test_background.py` tests the rule that this replaces, in processes of its own.
NEVER_WAITING = calls.has_kernels
calls.has_kernels = lambda operator, dtype: True

settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the methods compute: cpu or cuda")


def pytest_configure(config):
    device = config.getoption("device")
    if device == "cpu":
        os.environ["TRITON_INTERPRET"] = "1"
    elif torch.cuda.is_available():
        from benchmarks.relocation import relocate

        relocate(device)


def pytest_collection_modifyitems(config, items):
    if config.getoption("device") != "cpu" and not torch.cuda.is_available():
        for item in items:
            item.add_marker(pytest.mark.skip(reason="there is no CUDA device"))


def pytest_terminal_summary(terminalreporter, config):
    if not torch.cuda.is_available():
        terminalreporter.write_line("CUDA was skipped: there is no device.")
    elif config.getoption("device") == "cpu":
        terminalreporter.write_line("CUDA was skipped: add --device cuda.")


@pytest.fixture
def device(request):
    """Where the Triton kernels run. On the CPU they are interpreted."""
    return torch.device(request.config.getoption("device"))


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
