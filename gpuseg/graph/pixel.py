"""Graphs on a grid, stored as one plane of weights for each offset."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import execution
from gpuseg.core.errors import InputError
from gpuseg.core.lazy import lazy
from gpuseg.core.random import Generator
from gpuseg.graph import defaults
from gpuseg.graph.base import Graph
from gpuseg.graph.offsets import (
    Coarsening,
    Offset,
    all_shifted,
    coarsening,
    flat_steps,
    inside,
    offsets_within,
    shifted,
)
from gpuseg.runtime import autograd, backend
from gpuseg.runtime.constants import constant
from gpuseg_kernels.graph import GRAPH
from gpuseg_kernels.pixel_graph import PIXEL_GRAPH, PixelGraphKernels


def building_kernels(like: Tensor) -> PixelGraphKernels | None:
    """The kernels for building graphs, unless a gradient must pass."""
    if like.requires_grad or like.dtype not in (torch.float32, torch.float64):
        return None
    return autograd.kernels(PIXEL_GRAPH, like)


class PixelGraph(Graph):
    """`weights[b, o, y, x]` joins pixel (y, x) to the one at `offsets[o]` from it.

    Most come from `color_graph`, `feature_graph` or `contour_graph`.

    Args:
        weights: `(B, offsets, H, W)`, at least 0. Those that point out of the picture are ignored.
        offsets: Steps (down, right). Each goes down, or along the row to the right.
        batched: Whether results on this graph have a batch axis.
    """

    def __init__(self, weights: Tensor, offsets: Sequence[Offset], *, batched: bool = True) -> None:
        self.offsets = tuple((int(dy), int(dx)) for dy, dx in offsets)
        if weights.ndim != 4 or weights.shape[1] != len(offsets) or min(self.offsets) <= (0, 0):
            raise InputError(
                f"weights must be (B, {len(offsets)}, H, W) and each offset must go down or right; "
                f"got {tuple(weights.shape)} and {self.offsets}"
            )
        self.shape = tuple(weights.shape[2:])
        self.batched = batched
        self.weights = (weights * inside(self.offsets, self.shape, weights.device)).contiguous()

    def reweighted(self, weights: Tensor) -> Self:
        graph = object.__new__(type(self))
        graph.offsets = self.offsets
        graph.shape = self.shape
        graph.batched = self.batched
        graph.valid = self.valid
        graph.weights = weights.contiguous()
        return graph

    @lazy
    def shifts(self) -> Tensor:
        """The offsets as steps through the flattened picture, for the kernels."""
        return constant(flat_steps(self.offsets, self.shape[1]), torch.int64, self.weights.device)

    def ends(self, signal: Tensor) -> tuple[Tensor, Tensor]:
        second = torch.stack(all_shifted(signal, self.offsets), 2)
        return signal[:, :, None].expand_as(second), second

    def collect(self, values: Tensor, sign: float) -> Tensor:
        total = values.sum(2)
        if execution.is_queued(values):
            return total.add(self._sum_at_second_ends(values).view(total.shape), alpha=sign)
        for plane, (dy, dx) in zip(values.unbind(2), self.offsets, strict=True):
            total = total.add(shifted(plane, (-dy, -dx)), alpha=sign)
        return total

    def _sum_at_second_ends(self, values: Tensor) -> Tensor:
        """All offsets at once, which takes few launches and more memory. The result is flat."""
        steps = flat_steps(self.offsets, self.shape[1])
        margin = max(steps)
        count = math.prod(self.shape)
        padded = functional.pad(values.flatten(3), (margin, 0))
        planes = [
            padded[:, :, index].narrow(2, margin - step, count) for index, step in enumerate(steps)
        ]
        return torch.stack(planes).sum(0)

    @lazy
    def degree(self) -> Tensor:
        """The sum of each node's weights, `(B, 1, H, W)`."""
        kernels = building_kernels(self.weights)
        if kernels is None:
            return self.collect(self.weights[:, None], 1)
        degree = self.weights.new_empty(len(self.weights), *self.shape)
        kernels.degrees(self.weights, constant(self.offsets, torch.int64, degree.device), degree)
        return degree[:, None]

    def laplacian(self, signal: Tensor, leak: Tensor | None = None) -> Tensor:
        if leak is None:
            leak = torch.zeros_like(self.weights[:, :1])
        if kernels := backend.kernels(GRAPH, signal, self.weights, leak):
            product = signal.new_empty(signal.shape)
            kernels.laplacian(
                self.weights, self.shifts, leak.contiguous(), signal.contiguous(), product
            )
            return product
        # A plane at a time, so that memory does not grow with the radius.
        product = leak * signal
        for plane, (dy, dx) in zip(self.weights.split(1, 1), self.offsets, strict=True):
            flow = plane * (signal - shifted(signal, (dy, dx)))
            product = product + flow - shifted(flow, (-dy, -dx))
        return product

    def coarsened(self) -> "PixelGraph":
        """The graph of 2×2 blocks of pixels, with the weights between two blocks summed."""
        height, width = self.shape
        shape = (height + 1) // 2, (width + 1) // 2
        plan = coarsening(self.offsets)
        fine = self.weights
        if kernels := building_kernels(fine):
            weights = fine.new_empty(len(fine), len(plan.offsets), *shape)
            kernels.coarsen(fine, constant(plan.targets, torch.int64, fine.device), weights)
        else:
            weights = _coarse_weights(fine, plan, shape)
        coarse = self.reweighted(weights)
        coarse.offsets = plan.offsets
        coarse.shape = shape
        coarse.valid = None
        return coarse

    @lazy
    def pyramid(self) -> list["PixelGraph"]:
        """Ever coarser graphs, down to one small enough to solve densely. No gradient flows."""
        levels = [self.reweighted(self.weights.detach())]
        while math.prod(levels[-1].shape) > defaults.COARSEST_NODES:
            levels.append(levels[-1].coarsened())
        return levels


def _coarse_weights(fine: Tensor, plan: Coarsening, shape: tuple[int, int]) -> Tensor:
    """The weights between 2×2 blocks, by one matrix product over each block's edges."""
    height, width = fine.shape[2:]
    padded = functional.pad(fine, (0, width % 2, 0, height % 2))
    # (B, offsets, 2, 2, H / 2, W / 2)
    blocks = padded.unflatten(3, (-1, 2)).unflatten(2, (-1, 2)).permute(0, 1, 3, 5, 2, 4)
    sums = constant(plan.sums, fine.dtype, fine.device)
    planes = (sums @ blocks.flatten(4).flatten(1, 3)).unflatten(2, shape)
    # An edge that points left is the same as one that points right from its other end.
    for index, (_, dx) in enumerate(plan.leftward, len(plan.offsets)):
        opposite = plan.offsets.index((0, -dx))
        planes[:, opposite, :, :dx].add_(planes[:, index, :, -dx:])
    return planes[:, : len(plan.offsets)]


def tiny_graph(generator: Generator) -> PixelGraph:
    """A small random graph, for the probes of the kernels."""
    return PixelGraph(generator.uniform(2, 6, 5, 7), offsets_within(2))
