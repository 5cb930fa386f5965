"""The backward kernels against autograd of the plain step, and against differences."""

import pytest
import torch

import gpuseg
from tests.nn.layers import LAYERS
from tests.scenes import rand

# Each layer's backward kernels.
FUSED = {
    "Smooth": ("aitv_backward.shrink", "aitv_backward.right_side"),
    "SegSALSA:guided": (
        "segsalsa_backward.advance",
        "segsalsa_backward.edges",
        "segsalsa_backward.splits",
    ),
    "Refine": ("mean_field.messages", "mean_field.messages_backward"),
}


def gradients(layer, image):
    image = image.clone().requires_grad_()
    output = layer(image)
    loss = (output * rand(*output.shape, seed=1).to(output)).sum()
    return output, torch.autograd.grad(loss, [image, *layer.parameters()])


@pytest.mark.parametrize("shape", [(2, 2, 1, 1), (1, 2, 7, 1), (2, 2, 3, 4, 5), (1, 2, 23, 26)])
@pytest.mark.parametrize("name", FUSED)
def test_the_kernels_give_autograds_gradients(agree, name, shape):
    steps = 1 if name == "Refine" else 2  # Its sums are slow in the interpreter.
    agree(
        lambda device: gradients(LAYERS[name](steps).to(device), rand(*shape).to(device)),
        *FUSED[name],
        atol=2e-3,
    )


@pytest.mark.parametrize("name", FUSED)
def test_first_and_second_derivatives_agree_with_differences(name):
    layer, image = LAYERS[name](2).double(), rand(1, 2, 5, 6, dtype=torch.float64).requires_grad_()
    with gpuseg.use_backend("numba"):
        assert "_Fused" in nodes(layer(image).grad_fn)
        assert torch.autograd.gradcheck(layer, image, fast_mode=True, check_batched_grad=True)
        assert torch.autograd.gradgradcheck(layer, image, fast_mode=True)


def nodes(last):
    seen, pending = set(), [last]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [earlier for earlier, _ in node.next_functions]
    return {node.name().removesuffix("Backward") for node in seen}


@pytest.mark.parametrize("name", FUSED)
def test_function_transforms_take_the_plain_step(name):
    layer, image = LAYERS[name](2), rand(1, 2, 6, 7).requires_grad_()
    (expected,) = torch.autograd.grad(layer(image).square().sum(), image)
    found = torch.func.grad(lambda x: layer(x).square().sum())(image.detach())
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", FUSED)
def test_a_graph_can_be_run_backward_twice(name):
    image = rand(2, 2, 6, 7).requires_grad_()
    loss = LAYERS[name](3)(image).square().sum()
    assert torch.equal(*(torch.autograd.grad(loss, image, retain_graph=True)[0] for _ in range(2)))


@pytest.mark.parametrize("name", FUSED)
def test_a_tiny_gradient_is_as_exact_as_a_large_one(name):
    image, weights = rand(1, 2, 9, 11).requires_grad_(), rand(1, 2, 9, 11, seed=1)
    large, tiny = (
        torch.autograd.grad(LAYERS[name](3)(image), image, scale * weights)[0] / scale
        for scale in (1, 2**-40)
    )
    torch.testing.assert_close(tiny, large)
