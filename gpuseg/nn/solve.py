"""A solve on a pixel graph as one PyTorch operator, with an implicit gradient.

`torch.compile` then sees a single node, where it would otherwise trace every level of every
multigrid cycle.
"""

from typing import Any

import torch
from torch import Tensor

from gpuseg.graph import system
from gpuseg.graph.base import Graph
from gpuseg.graph.pixel import PixelGraph
from gpuseg.runtime.precision import full_precision


def solve(graph: Graph, leak: Tensor, right: Tensor, steps: int) -> Tensor:
    """(L + leak)⁻¹ right by `steps` of CG, or in float64 by enough to check gradients against."""
    assert isinstance(graph, PixelGraph)
    offsets = [part for offset in graph.offsets for part in offset]
    steps = max(3 * steps, 30) if right.dtype == torch.float64 else steps
    return _solve(graph.weights, leak, right, offsets, steps)


def _graph(weights: Tensor, offsets: list[int]) -> PixelGraph:
    return PixelGraph(weights, list(zip(offsets[::2], offsets[1::2], strict=True)))


@torch.library.custom_op(
    "gpuseg::pixel_solve",
    mutates_args=(),
    schema="(Tensor weights, Tensor leak, Tensor right, int[] offsets, int steps) -> Tensor",
)
@full_precision
def _solve(weights: Tensor, leak: Tensor, right: Tensor, offsets: list[int], steps: int) -> Tensor:
    with torch.no_grad():
        # Gradients come at any scale, and CG's guards are absolute.
        scale = right.abs().amax((2, 3), keepdim=True).clamp(min=1e-30)
        matrix = system.ScreenedPoisson(_graph(weights, offsets), leak)
        return (matrix.steps((right / scale).contiguous(), None, 0, steps) * scale).contiguous()


@_solve.register_fake
def _(weights: Tensor, leak: Tensor, right: Tensor, offsets: list[int], steps: int) -> Tensor:
    return right.new_empty(right.shape)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    weights, leak, _, ctx.offsets, ctx.steps = inputs
    ctx.save_for_backward(weights, leak, output)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    weights, leak, solution = ctx.saved_tensors
    adjoint = _solve(weights, leak, gradient.to(solution.dtype), ctx.offsets, ctx.steps)
    graph = _graph(weights, ctx.offsets)
    by_weights = (graph.differences(adjoint) * graph.differences(solution)).sum(1)
    return -by_weights, -(adjoint * solution).sum(1, keepdim=True), adjoint, None, None


_solve.register_autograd(_backward, setup_context=_remember)
