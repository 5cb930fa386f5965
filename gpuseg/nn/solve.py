"""A solve on a pixel graph as one PyTorch operator, with an implicit gradient.

`torch.compile` then sees a single node, where it would otherwise trace every level of every
multigrid cycle.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gpuseg.graph import system
from gpuseg.graph.base import Graph
from gpuseg.graph.pixel import PixelGraph
from gpuseg.ops.cg import Operator
from gpuseg.runtime import autograd
from gpuseg.runtime.precision import full_precision
from gpuseg_kernels.graph import GRAPH

# Numerical checks of gradients run in float64 and need a converged solve. So it gets this many
# times the steps, and at least this many.
_FLOAT64_STEP_FACTOR = 3
_FLOAT64_LEAST_STEPS = 30


def inverse(graph: Graph, leak: Tensor, steps: int) -> Operator:
    """(L + leak)⁻¹ by `steps` of CG, or in float64 by enough to check gradients against."""
    assert isinstance(graph, PixelGraph)
    # An operator's schema allows only a flat list.
    offsets = [part for offset in graph.offsets for part in offset]
    if leak.dtype == torch.float64:
        steps = max(_FLOAT64_STEP_FACTOR * steps, _FLOAT64_LEAST_STEPS)
    weights = graph.weights
    if not torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active():
        return lambda right: _TransformableSolve.apply(weights, leak, right, tuple(offsets), steps)
    if autograd.kernels(GRAPH, leak) is None:
        return lambda right: _solve(weights, leak, right, offsets, steps)
    rule = _SharedSolve(graph, leak, offsets, steps)
    return lambda right: autograd.apply(rule, weights, leak, right)[0]


def solve(graph: Graph, leak: Tensor, right: Tensor, steps: int) -> Tensor:
    """`inverse`, for one right side."""
    return inverse(graph, leak, steps)(right)


class _SharedSolve:
    """An `autograd.Rule` for eager code, whose solves and their adjoints share one preconditioner."""

    def __init__(self, graph: PixelGraph, leak: Tensor, offsets: list[int], steps: int) -> None:
        self._graph = graph.reweighted(graph.weights.detach())
        self._matrix = system.ScreenedPoisson(self._graph, leak.detach())
        self._offsets = offsets
        self._steps = steps

    def plain(self, *inputs: Tensor) -> Sequence[Tensor]:
        return [_solve(*inputs, self._offsets, self._steps)]

    def forward(self, *inputs: Tensor) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        solution = _solution(self._matrix, inputs[-1], self._steps)
        return [solution], [solution]

    def backward(self, saved: Sequence[Tensor], *gradients: Tensor) -> Sequence[Tensor]:
        adjoint = _solution(self._matrix, gradients[0], self._steps)
        return _gradients(self._graph, saved[-1], adjoint)


def _solution(matrix: system.ScreenedPoisson, right: Tensor, steps: int) -> Tensor:
    # Gradients come at any scale, and CG's guards are absolute.
    scale = right.abs().amax((2, 3), keepdim=True).clamp(min=1e-30)
    solution = matrix.steps((right / scale).contiguous(), start=None, tol=0, max_iter=steps)
    return (solution * scale).contiguous()


def _gradients(graph: PixelGraph, solution: Tensor, adjoint: Tensor) -> tuple[Tensor, ...]:
    """By the weights, the leak and the right side."""
    by_weights = -(graph.differences(adjoint) * graph.differences(solution)).sum(1)
    by_leak = -(adjoint * solution).sum(1, keepdim=True)
    return by_weights, by_leak, adjoint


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
        return _solution(system.ScreenedPoisson(_graph(weights, offsets), leak), right, steps)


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
    return *_gradients(_graph(weights, ctx.offsets), solution, adjoint), None, None


_solve.register_autograd(_backward, setup_context=_save_context)


class _TransformableSolve(torch.autograd.Function):
    """`_solve` for `torch.func`, which does not take the gradient of a custom operator."""

    @staticmethod
    def forward(
        weights: Tensor, leak: Tensor, right: Tensor, offsets: Sequence[int], steps: int
    ) -> Tensor:
        return _solve(weights, leak, right, list(offsets), steps)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save_context(ctx, inputs, output)
        ctx.save_for_forward(*inputs[:2], output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        weights, leak, solution = ctx.saved_tensors
        adjoint = _TransformableSolve.apply(weights, leak, gradient, ctx.offsets, ctx.steps)
        return *_gradients(_graph(weights, ctx.offsets), solution, adjoint), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        """From A x = b follows A dx = db − dA x."""
        weights, leak, solution = ctx.saved_tensors
        of_weights, of_leak, of_right, _, _ = tangents
        right = of_right - _graph(of_weights, ctx.offsets).laplacian(solution, of_leak)
        return _TransformableSolve.apply(weights, leak, right, ctx.offsets, ctx.steps)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        """The mapped axis joins the batch."""
        *tensors, offsets, steps = inputs
        count = info.batch_size
        stacks = [
            tensor.expand(count, *tensor.shape) if axis is None else tensor.movedim(axis, 0)
            for tensor, axis in zip(tensors, axes, strict=False)
        ]
        batches = (stack.flatten(0, 1).contiguous() for stack in stacks)
        return _TransformableSolve.apply(*batches, offsets, steps).unflatten(0, (count, -1)), 0
