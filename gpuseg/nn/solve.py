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

# Numerical checks of gradients run in float64 and need a converged solve. So it gets this many
# times the steps, and at least this many.
_FLOAT64_STEP_FACTOR = 3
_FLOAT64_LEAST_STEPS = 30


def solve(graph: Graph, leak: Tensor, right: Tensor, steps: int) -> Tensor:
    """(L + leak)⁻¹ right by `steps` of CG, or in float64 by enough to check gradients against."""
    assert isinstance(graph, PixelGraph)
    # An operator's schema allows only a flat list.
    offsets = [part for offset in graph.offsets for part in offset]
    if right.dtype == torch.float64:
        steps = max(_FLOAT64_STEP_FACTOR * steps, _FLOAT64_LEAST_STEPS)
    return _solve(graph.weights, leak, right, offsets, steps)


def _graph(weights: Tensor, offsets: list[int]) -> PixelGraph:
    rows, columns = offsets[::2], offsets[1::2]
    return PixelGraph(weights, list(zip(rows, columns, strict=True)))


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
        solution = matrix.steps((right / scale).contiguous(), start=None, tol=0, max_iter=steps)
        return (solution * scale).contiguous()


@_solve.register_fake
def _(weights: Tensor, leak: Tensor, right: Tensor, offsets: list[int], steps: int) -> Tensor:
    return right.new_empty(right.shape)


def _save_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    weights, leak, _, ctx.offsets, ctx.steps = inputs
    ctx.save_for_backward(weights, leak, output)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    """The matrix is symmetric, so the adjoint is one more solve with it."""
    weights, leak, solution = ctx.saved_tensors
    adjoint = _solve(weights, leak, gradient.to(solution.dtype), ctx.offsets, ctx.steps)
    graph = _graph(weights, ctx.offsets)
    by_weights = -(graph.differences(adjoint) * graph.differences(solution)).sum(1)
    by_leak = -(adjoint * solution).sum(1, keepdim=True)
    return by_weights, by_leak, adjoint, None, None


_solve.register_autograd(_backward, setup_context=_save_context)
