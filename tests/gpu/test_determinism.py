"""Under `torch.use_deterministic_algorithms`, nothing may be called that CUDA would refuse."""

import pytest
import torch

from gpuseg.cli.workloads import workloads
from gpuseg.ops import resize
from gpuseg.runtime import deterministic
from tests.gpu.calls import CALLS
from tests.scenes import rand
from tests.watching import Unrepeatable

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def _deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("name", CALLS)
def test_every_call_is_allowed_and_repeats_exactly(name):
    """The mode also fills new memory with NaN, so a kernel that reads any fails here."""
    with Unrepeatable() as watcher:
        first = CALLS[name]()
    assert not watcher.seen
    assert all(torch.equal(*pair) for pair in zip(first, CALLS[name](), strict=True))


@pytest.mark.parametrize(
    ("operator", "shape"),
    [
        (lambda x: deterministic.median(x, 2), (2, 2, 6, 5)),
        (lambda x: resize.linear(x, (13, 3)), (2, 2, 6, 5)),
        (lambda x: resize.linear(x, (2, 3), antialias=True), (2, 2, 6, 5)),
        (lambda x: resize.linear(x, (5, 9, 7)), (1, 2, 3, 4, 5)),
        (lambda x: resize.area_mean(x, (4, 2)), (2, 2, 7, 5)),
        (lambda x: resize.area_max(x, (4, 2)), (2, 2, 7, 5)),
        (lambda x: resize.block_mean(x, (1, 2, 2)), (1, 2, 1, 4, 5)),
    ],
)
def test_each_stand_in_is_pytorchs_operator_without_what_cuda_refuses(operator, shape):
    found, seen = [], []
    for mode in (True, False):
        torch.use_deterministic_algorithms(mode)
        with Unrepeatable() as watcher:
            image = rand(*shape).requires_grad_()
            result = operator(image)
            found.append((result, torch.autograd.grad(result, image, rand(*result.shape))))
        seen.append(bool(watcher.seen))
    torch.testing.assert_close(*found)
    assert seen == [False, True]


@pytest.mark.parametrize("name", ["sat", "classify", "cutout", "pfe", "ncut", "matte", "refine"])
def test_so_do_the_kernels_that_take_no_gradient(name):
    run = workloads(2, (30, 40))[name]
    with Unrepeatable() as watcher:
        first = run()
    assert not watcher.seen
    assert torch.equal(first, run())
