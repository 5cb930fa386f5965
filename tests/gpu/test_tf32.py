"""With TF32 on, as most training scripts have it, no product of ours may be left to it."""

import functools
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch._dynamo.backends.common import aot_autograd

import gpuseg
from gpuseg.runtime.precision import call_in_full_precision, full_precision
from tests.gpu.calls import CALLS
from tests.nn.layers import LAYERS
from tests.scenes import photo, rand
from tests.watching import PRODUCTS, ReducedProducts

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def _high():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


def test_the_watcher_sees_a_product_and_a_convolution():
    with ReducedProducts() as watcher:
        torch.nn.functional.conv1d(torch.ones(1, 99, 99) @ torch.ones(99, 99), torch.ones(1, 99, 1))
    assert watcher.seen == {"mm", "convolution"}


@pytest.mark.parametrize("name", CALLS)
def test_products_are_exact_forward_and_backward_and_the_setting_is_put_back(name):
    with ReducedProducts() as watcher:
        found = CALLS[name]()
    assert not watcher.seen
    assert (torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32) == ("high", True)
    torch.set_float32_matmul_precision("highest")
    for ours, expected in zip(found, CALLS[name](), strict=True):
        assert (ours.float() - expected.float()).norm() <= 1e-2 * expected.float().norm()


@pytest.mark.parametrize("name", ["SaT", "Refine", "PFE", "SparseDecomposition"])
def test_a_compiled_layer_leaves_no_product_to_the_setting(name):
    targets = set()

    def note(graph, _):
        kinds = ((x.target, getattr(x.meta.get("val"), "dtype", None)) for x in graph.graph.nodes)
        targets.update(str(target) for target, dtype in kinds if dtype == torch.float32)
        return graph

    layer, image = LAYERS[name](1), photo(6, 7)[None].requires_grad_()
    compiled = torch.compile(layer, backend=aot_autograd(fw_compiler=note), fullgraph=True)
    found = [torch.autograd.grad(x(image).square().sum(), image)[0] for x in (compiled, layer)]
    torch.testing.assert_close(*found, atol=1e-2, rtol=1e-2)
    assert "gpuseg.product.default" in targets or name == "Refine"
    assert not {f"aten.{x}.default" for x in PRODUCTS} & targets


def test_second_derivatives_and_transforms_pass_through_the_exact_product():
    layer, image = LAYERS["SaT"](1).double(), rand(1, 3, 4, 5, dtype=torch.float64).requires_grad_()
    with gpuseg.use_backend("torch"):
        assert torch.autograd.gradcheck(layer, image, fast_mode=True)
        product = functools.partial(
            call_in_full_precision, torch.matmul, rand(5, 4, dtype=torch.float64)
        )
        assert torch.autograd.gradcheck(product, image, check_forward_ad=True)
        assert torch.autograd.gradgradcheck(layer, image, fast_mode=True)
        (expected,) = torch.autograd.grad(layer(image).square().sum(), image)
        torch.testing.assert_close(
            torch.func.grad(lambda x: layer(x).square().sum())(image), expected
        )


def test_the_setting_is_put_back_after_an_error():
    with pytest.raises(gpuseg.InputError):
        gpuseg.sat(photo(), 0)
    assert torch.get_float32_matmul_precision() == "high"


def test_it_stays_off_until_the_last_of_two_threads_leaves():
    both, gone = threading.Barrier(2), threading.Event()

    @full_precision
    def inside(waits):
        both.wait(60)
        assert not waits or gone.wait(60)
        return torch.get_float32_matmul_precision()

    with ThreadPoolExecutor(1) as pool:
        last = pool.submit(inside, True)
        first = inside(False)
        gone.set()
        assert (first, last.result()) == ("highest", "highest")
    assert torch.get_float32_matmul_precision() == "high"


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="PyTorch is too old")
def test_the_newer_interface_is_obeyed_and_goes_on_being_inherited():
    torch.set_float32_matmul_precision("highest")
    torch.backends.cuda.matmul.fp32_precision = "none"
    with torch.backends.flags(fp32_precision="tf32"), ReducedProducts() as watcher:
        CALLS["ncut"]()
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"
    assert (watcher.seen, torch.backends.cuda.matmul.fp32_precision) == (set(), "none")
