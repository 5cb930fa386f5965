"""Graphs on a grid, stored as one plane of weights for each offset."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self, TypeAlias

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import execution
from gpuseg.core.errors import InputError
from gpuseg.core.lazy import lazy
from gpuseg.core.random import Generator
from gpuseg.graph.base import Graph
from gpuseg.runtime import autograd, backend
from gpuseg.runtime.constants import constant
from gpuseg_kernels.graph import GRAPH
from gpuseg_kernels.pixel_graph import PIXEL_GRAPH, PixelGraphKernels

Offset: TypeAlias = tuple[int, int]

# The most nodes that are solved densely.
COARSEST = 128


def offsets_within(radius: float) -> tuple[Offset, ...]:
    """One of each opposite pair of steps (down, right) no longer than `radius`."""
    reach = math.floor(radius)
    steps = ((dy, dx) for dy in range(reach + 1) for dx in range(-reach, reach + 1))
    return tuple(step for step in steps if step > (0, 0) and math.hypot(*step) <= radius)


def inside(offsets: Sequence[Offset], shape: Sequence[int], device: torch.device) -> Tensor:
    """Bool `(offsets, H, W)`: where the pixel at the offset is in the picture."""
    steps = constant(tuple(offsets), torch.int64, device)
    y, x = (torch.arange(shape[axis], device=device) + steps[:, axis, None] for axis in (0, 1))
    return (y < shape[0])[:, :, None] & ((x >= 0) & (x < shape[1]))[:, None]


def shifted(image: Tensor, offset: Offset) -> Tensor:
    """At each pixel, the value at `offset` from it. What comes from outside is arbitrary."""
    return image.flatten(-2).roll(-offset[0] * image.shape[-1] - offset[1], -1).view(image.shape)


def all_shifted(image: Tensor, offsets: Sequence[Offset]) -> list[Tensor]:
    """`shifted` by each of the `offsets` of a graph, as views of one copy."""
    flat, count = image.flatten(-2), image.shape[-2] * image.shape[-1]
    steps = [(dy * image.shape[-1] + dx) % count for dy, dx in offsets]
    wide = torch.cat([flat, flat[..., : max(steps)]], -1)
    return [wide[..., step : step + count].unflatten(-1, image.shape[-2:]) for step in steps]


class _Coarsening(NamedTuple):
    """The coarse offsets, and those that point left and so are turned round.

    `sums` says which of a block's edges add to each of both, and `targets` is the same for a kernel.
    """

    onward: tuple[Offset, ...]
    leftward: tuple[Offset, ...]
    sums: tuple[tuple[bool, ...], ...]
    targets: tuple[tuple[int, int], ...]


@functools.cache
def _coarsening(offsets: tuple[Offset, ...]) -> _Coarsening:
    steps = [((y + dy) // 2, (x + dx) // 2) for dy, dx in offsets for y in (0, 1) for x in (0, 1)]
    leftward = tuple(sorted({step for step in steps if step < (0, 0)}))
    onward = tuple(sorted({x for x in steps if x > (0, 0)} | {(0, -dx) for _, dx in leftward}))
    places = {step: (index, 0) for index, step in enumerate(onward)}
    places |= {(0, dx): (onward.index((0, -dx)), -dx) for _, dx in leftward}
    sums = tuple(tuple(x == row for x in steps) for row in onward + leftward)
    return _Coarsening(onward, leftward, sums, tuple(places.get(x, (-1, 0)) for x in steps))


def building_kernels(like: Tensor) -> PixelGraphKernels | None:
    """The CPU's kernels for making graphs, unless a gradient must pass."""
    is_plain = like.requires_grad or like.dtype not in (torch.float32, torch.float64)
    return None if is_plain else autograd.kernels(PIXEL_GRAPH, like)


def zero_outside(weights: Tensor, offsets: Sequence[Offset]) -> Tensor:
    """In place, those that point out of the picture."""
    height, width = weights.shape[2:]
    for plane, (dy, dx) in zip(weights.unbind(1), offsets, strict=True):
        plane[:, max(height - dy, 0) :] = 0
        plane[..., slice(-dx) if dx < 0 else slice(max(width - dx, 0), None)] = 0
    return weights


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
        return constant(self._steps, torch.int64, self.weights.device)

    @property
    def _steps(self) -> tuple[int, ...]:
        """`shifts` on the host. One that leaves so narrow a picture has no weights, and becomes 0."""
        return tuple(max(dy * self.shape[1] + dx, 0) for dy, dx in self.offsets)

    def ends(self, signal: Tensor) -> tuple[Tensor, Tensor]:
        second = torch.stack(all_shifted(signal, self.offsets), 2)
        return signal[:, :, None].expand_as(second), second

    def collect(self, values: Tensor, sign: float) -> Tensor:
        total = values.sum(2)
        if execution.is_queued(values):  # In few launches, for more memory.
            most, count = max(self._steps), math.prod(self.shape)
            wide = functional.pad(values.flatten(3), (most, 0))
            planes = [wide[:, :, at].narrow(2, most - x, count) for at, x in enumerate(self._steps)]
            return total.add(torch.stack(planes).sum(0).view(total.shape), alpha=sign)
        for plane, (dy, dx) in zip(values.unbind(2), self.offsets, strict=True):
            total = total.add(shifted(plane, (-dy, -dx)), alpha=sign)
        return total

    @lazy
    def degree(self) -> Tensor:
        """The sum of each node's weights, `(B, 1, H, W)`."""
        if not (kernels := building_kernels(self.weights)):
            return self.collect(self.weights[:, None], 1)
        found = self.weights.new_empty(len(self.weights), *self.shape)
        kernels.degrees(self.weights, constant(self.offsets, torch.int64, found.device), found)
        return found[:, None]

    def laplacian(self, signal: Tensor, leak: Tensor | None = None) -> Tensor:
        leak = torch.zeros_like(self.weights[:, :1]) if leak is None else leak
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
        (height, width), (onward, leftward, sums, targets) = self.shape, _coarsening(self.offsets)
        like, shape = self.weights, ((height + 1) // 2, (width + 1) // 2)
        if kernels := building_kernels(like):
            planes = like.new_empty(len(like), len(onward), *shape)
            kernels.coarsen(like, constant(targets, torch.int64, like.device), planes)
        else:
            padded = functional.pad(like, (0, width % 2, 0, height % 2))
            blocks = padded.unflatten(3, (-1, 2)).unflatten(2, (-1, 2)).permute(0, 1, 3, 5, 2, 4)
            planes = constant(sums, like.dtype, like.device) @ blocks.flatten(4).flatten(1, 3)
            planes = planes.unflatten(2, shape)
            for index, (_, dx) in enumerate(leftward, len(onward)):
                planes[:, onward.index((0, -dx)), :, :dx].add_(planes[:, index, :, -dx:])
        coarse = self.reweighted(planes[:, : len(onward)])
        coarse.offsets, coarse.shape, coarse.valid = onward, shape, None
        return coarse

    @lazy
    def pyramid(self) -> list["PixelGraph"]:
        """Ever coarser graphs, down to one small enough to solve densely. No gradient flows."""
        levels = [self.reweighted(self.weights.detach())]
        while math.prod(levels[-1].shape) > COARSEST:
            levels.append(levels[-1].coarsened())
        return levels


def tiny_graph(draws: Generator) -> PixelGraph:
    """A random one, for the probes of the kernels."""
    return PixelGraph(draws.uniform(2, 6, 5, 7), offsets_within(2))
