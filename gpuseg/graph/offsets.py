"""The offsets that join the pixels of a grid, and pictures shifted by them."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from gpuseg.runtime.constants import constant

# Pixels down, and pixels to the right.
Offset: TypeAlias = tuple[int, int]


def offsets_within(radius: float) -> tuple[Offset, ...]:
    """One of each opposite pair of steps (down, right) no longer than `radius`."""
    reach = math.floor(radius)
    steps = ((dy, dx) for dy in range(reach + 1) for dx in range(-reach, reach + 1))
    return tuple(step for step in steps if step > (0, 0) and math.hypot(*step) <= radius)


def flat_steps(offsets: Sequence[Offset], width: int) -> tuple[int, ...]:
    """The offsets as steps through a flattened picture.

    In a very narrow picture a step can come out negative. It has no weights there, and becomes 0.
    """
    return tuple(max(dy * width + dx, 0) for dy, dx in offsets)


def inside(offsets: Sequence[Offset], shape: Sequence[int], device: torch.device) -> Tensor:
    """Bool `(offsets, H, W)`: where the pixel at the offset is in the picture."""
    height, width = shape
    steps = constant(tuple(offsets), torch.int64, device)
    y = torch.arange(height, device=device) + steps[:, 0, None]
    x = torch.arange(width, device=device) + steps[:, 1, None]
    return (y < height)[:, :, None] & ((x >= 0) & (x < width))[:, None]


def zero_outside(weights: Tensor, offsets: Sequence[Offset]) -> Tensor:
    """Set the weights that point out of the picture to 0, in place."""
    height, width = weights.shape[2:]
    for plane, (dy, dx) in zip(weights.unbind(1), offsets, strict=True):
        plane[:, max(height - dy, 0) :] = 0
        if dx < 0:
            plane[..., :-dx] = 0
        else:
            plane[..., max(width - dx, 0) :] = 0
    return weights


def shifted(image: Tensor, offset: Offset) -> Tensor:
    """At each pixel, the value at `offset` from it. What comes from outside is arbitrary."""
    dy, dx = offset
    step = dy * image.shape[-1] + dx
    return image.flatten(-2).roll(-step, -1).view(image.shape)


def all_shifted(image: Tensor, offsets: Sequence[Offset]) -> list[Tensor]:
    """`shifted` by each of the `offsets` of a graph, as views of one copy."""
    height, width = image.shape[-2:]
    count = height * width
    steps = [(dy * width + dx) % count for dy, dx in offsets]
    flat = image.flatten(-2)
    wrapped = torch.cat([flat, flat[..., : max(steps)]], -1)
    return [wrapped[..., step : step + count].unflatten(-1, (height, width)) for step in steps]


class Coarsening(NamedTuple):
    """How the edges of a 2×2 block of pixels add up to edges between blocks.

    A block has one fine edge for each fine offset and each of its four pixels, in that order.

    Attributes:
        offsets: Those of the coarse graph.
        leftward: Coarse steps that point left. Their weights belong to the opposite offset.
        sums: For each of `offsets` and then of `leftward`, which fine edges add to it.
        targets: The same for a kernel. For each fine edge, the index of its coarse offset, or −1
            within the block; and how many blocks to the left the coarse edge starts.
    """

    offsets: tuple[Offset, ...]
    leftward: tuple[Offset, ...]
    sums: tuple[tuple[bool, ...], ...]
    targets: tuple[tuple[int, int], ...]


@functools.cache
def coarsening(fine_offsets: tuple[Offset, ...]) -> Coarsening:
    """The plan for coarsening any graph with these offsets."""
    fine_edges = itertools.product(fine_offsets, (0, 1), (0, 1))
    steps = [((y + dy) // 2, (x + dx) // 2) for (dy, dx), y, x in fine_edges]
    leftward = tuple(sorted({step for step in steps if step < (0, 0)}))
    forward = {step for step in steps if step > (0, 0)}
    turned = {(0, -dx) for _, dx in leftward}
    offsets = tuple(sorted(forward | turned))

    def target(step: Offset) -> tuple[int, int]:
        if step in offsets:
            return offsets.index(step), 0
        if step in leftward:
            _, dx = step
            return offsets.index((0, -dx)), -dx
        return -1, 0

    sums = tuple(tuple(step == coarse for step in steps) for coarse in offsets + leftward)
    return Coarsening(offsets, leftward, sums, tuple(map(target, steps)))
