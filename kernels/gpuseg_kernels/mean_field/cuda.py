"""Colour-weighted sums over offsets. `__init__.py` gives the layout. A GPU does every pixel."""

import triton.language as tl
from torch import Tensor

from gpuseg_kernels.launch.cuda import Block, Pointer, Scalar, blocks, kernel, piece, place


@piece
def _partner(
    features: Pointer, step: Pointer, index: Block, there: Block, channels: Scalar, depth: Scalar,
    height: Scalar, width: Scalar,
) -> tuple[Block, Block, Block]:  # fmt: skip
    """The index at an offset, whether it exists, and 1 / (1 + d² / 8)."""
    z, y = index // (height * width) + tl.load(step), index // width % height + tl.load(step + 1)
    x = index % width + tl.load(step + 2)
    exists = there & (z >= 0) & (z < depth) & (y >= 0) & (y < height) & (x >= 0) & (x < width)
    other, squares, plane = (
        (z * height + y) * width + x,
        tl.zeros(index.shape, tl.float32),
        features,
    )
    for _ in range(channels):
        difference = tl.load(plane + index, exists, 0.0) - tl.load(plane + other, exists, 0.0)
        squares += difference * difference
        plane += depth * height * width
    return other, exists, 1 / (1 + squares / 8)


@kernel
def _messages(
    values: Pointer, features: Pointer, offsets: Pointer, out: Pointer, steps: Scalar, classes: Scalar,
    channels: Scalar, depth: Scalar, height: Scalar, width: Scalar,
) -> None:  # fmt: skip
    count = depth * height * width
    plane, index, there = place(count)
    own, total = features + plane // classes * channels * count, tl.zeros(index.shape, tl.float32)
    for step in range(steps):
        other, exists, root = _partner(
            own, offsets + 3 * step, index, there, channels, depth, height, width
        )
        total += root * root * root * root * tl.load(values + plane * count + other, exists, 0.0)
    tl.store(out + plane * count + index, total, there)


@kernel
def _slope(
    gradient: Pointer, values: Pointer, features: Pointer, offsets: Pointer, out: Pointer, steps: Scalar,
    classes: Scalar, channels: Scalar, depth: Scalar, height: Scalar, width: Scalar,
) -> None:  # fmt: skip
    count = depth * height * width
    plane, index, there = place(count)
    b, total = plane // channels, tl.zeros(index.shape, tl.float32)
    here = tl.load(features + plane * count + index, there, 0.0)
    for step in range(steps):
        other, exists, root = _partner(
            features + b * channels * count,
            offsets + 3 * step,
            index,
            there,
            channels,
            depth,
            height,
            width,
        )
        shared = tl.zeros(index.shape, tl.float32)
        for k in range(classes):
            pushes, held = gradient + (b * classes + k) * count, values + (b * classes + k) * count
            shared += tl.load(pushes + index, exists, 0.0) * tl.load(held + other, exists, 0.0)
            shared += tl.load(pushes + other, exists, 0.0) * tl.load(held + index, exists, 0.0)
        difference = tl.load(features + plane * count + other, exists, 0.0) - here
        total += shared * root * root * root * root * root * difference
    tl.store(out + plane * count + index, total, there)


def _programs(batch: Tensor) -> int:
    return batch.shape[:2].numel() * blocks(batch.shape[2:].numel())


def messages(values: Tensor, features: Tensor, offsets: Tensor, out: Tensor) -> None:
    _messages(
        _programs(out),
        values,
        features,
        offsets,
        out,
        len(offsets),
        values.shape[1],
        *features.shape[1:],
    )


def messages_backward(
    gradient: Tensor, values: Tensor, features: Tensor, offsets: Tensor, back: Tensor, slope: Tensor
) -> None:
    """The gradients of `messages` for the values, and for the features."""
    messages(gradient, features, offsets, back)
    sizes = len(offsets), values.shape[1], *features.shape[1:]
    _slope(_programs(slope), gradient, values, features, offsets, slope, *sizes)
