"""Graphs on a grid, stored as one plane of weights for each offset."""

import math
from collections.abc import Sequence
from typing import Self, TypeAlias

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import backend
from gpuseg.core.errors import InputError
from gpuseg.core.lazy import lazy
from gpuseg.core.random import Draws
from gpuseg.graph.base import Graph

Offset: TypeAlias = tuple[int, int]


def offsets_within(radius: float) -> tuple[Offset, ...]:
    """One of each opposite pair of steps (down, right) no longer than `radius`."""
    reach = math.floor(radius)
    steps = ((dy, dx) for dy in range(reach + 1) for dx in range(-reach, reach + 1))
    return tuple(step for step in steps if step > (0, 0) and math.hypot(*step) <= radius)


def inside(offsets: Sequence[Offset], shape: Sequence[int], device: torch.device) -> Tensor:
    """Bool `(offsets, H, W)`: where the pixel at the offset is in the picture."""
    # Made without a copy from the host, which a CUDA graph could not hold.
    y, x = torch.arange(shape[0], device=device), torch.arange(shape[1], device=device)
    rows = torch.stack([y < shape[0] - dy for dy, _ in offsets])
    columns = torch.stack([(x >= -dx) & (x < shape[1] - dx) for _, dx in offsets])
    return rows[:, :, None] & columns[:, None]


def shifted(image: Tensor, offset: Offset) -> Tensor:
    """At each pixel, the value at `offset` from it. What comes from outside is arbitrary."""
    return image.flatten(-2).roll(-offset[0] * image.shape[-1] - offset[1], -1).view(image.shape)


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
        self.shape, self.batched = tuple(weights.shape[2:]), batched
        self.weights = (weights * inside(self.offsets, self.shape, weights.device)).contiguous()

    def reweighted(self, weights: Tensor) -> Self:
        graph = object.__new__(type(self))
        graph.offsets, graph.shape, graph.batched = self.offsets, self.shape, self.batched
        graph.weights, graph.valid = weights.contiguous(), self.valid
        return graph

    @lazy
    def shifts(self) -> Tensor:
        """The offsets as steps through the flattened picture, for the kernels."""
        steps = [dy * self.shape[1] + dx for dy, dx in self.offsets]
        # A step that leaves so narrow a picture has no weights, and must only not be negative.
        return torch.tensor([max(step, 0) for step in steps], device=self.weights.device)

    def ends(self, signal: Tensor) -> tuple[Tensor, Tensor]:
        second = torch.stack([shifted(signal, offset) for offset in self.offsets], 2)
        return signal[:, :, None].expand_as(second), second

    def collect(self, values: Tensor, sign: float) -> Tensor:
        total = values.sum(2)
        for plane, (dy, dx) in zip(values.unbind(2), self.offsets, strict=True):
            total = total.add(shifted(plane, (-dy, -dx)), alpha=sign)
        return total

    def laplacian(self, signal: Tensor, leak: Tensor | None = None) -> Tensor:
        leak = torch.zeros_like(self.weights[:, :1]) if leak is None else leak
        if kernels := backend.kernels("graph", signal, self.weights, leak):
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
        padded = functional.pad(self.weights, (0, width % 2, 0, height % 2))
        planes: dict[Offset, Tensor] = {}
        for plane, (dy, dx) in zip(padded.unbind(1), self.offsets, strict=True):
            for y, x in ((0, 0), (0, 1), (1, 0), (1, 1)):
                step, part = ((y + dy) // 2, (x + dx) // 2), plane[:, y::2, x::2]
                if step < (0, 0):
                    step, part = (0, -step[1]), part.roll(step[1], -1)
                if step != (0, 0):
                    planes[step] = planes[step] + part if step in planes else part
        return PixelGraph(torch.stack(list(planes.values()), 1), list(planes))

    @lazy
    def pyramid(self) -> list["PixelGraph"]:
        """Ever coarser graphs, down to one small enough to solve densely. No gradient flows."""
        levels = [self.reweighted(self.weights.detach())]
        while math.prod(levels[-1].shape) > 128:
            levels.append(levels[-1].coarsened())
        return levels


def tiny_graph(draws: Draws) -> PixelGraph:
    """A random one, for the probes of the kernels."""
    return PixelGraph(draws.uniform(2, 6, 5, 7), offsets_within(2))


@backend.probe("graph")
def _probe(draws: Draws) -> list[Tensor]:
    return [tiny_graph(draws).laplacian(draws.normal(2, 2, 5, 7), draws.uniform(2, 1, 5, 7))]
