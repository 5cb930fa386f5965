"""The updates of conjugate gradients. `__init__.py` gives the layout and the formulas."""

import triton.language as tl
from torch import Tensor

from gpuseg_kernels.launch.cuda import BLOCK, Pointer, Scalar, blocks, kernel, piece, total


def parts(count: int) -> int:
    """How many partial sums a channel leaves. Every program adds them up for itself, so they are few."""
    return min(blocks(count), 512)


@piece
def _share(each: Scalar) -> tuple[Scalar, Scalar]:
    """This program's channel, and its first element there. It takes every `each`-th block."""
    program = tl.program_id(0).to(tl.int64)
    return program // each, program % each * BLOCK


@piece
def _ratio(top: Pointer, bottom: Pointer, each: Scalar) -> Scalar:
    below = total(bottom, each)
    return tl.where(below > 1.1e-19, total(top, each) / tl.maximum(below, 1.1e-19), 0.0)


@kernel
def _dot(first: Pointer, second: Pointer, out: Pointer, count: Scalar, each: Scalar) -> None:
    channel, begin = _share(each)
    sums = tl.zeros((BLOCK,), tl.float32)
    for start in range(begin, count, each * BLOCK):
        index = start + tl.arange(0, BLOCK)
        at, there = channel * count + index, index < count
        sums += tl.load(first + at, there, 0.0) * tl.load(second + at, there, 0.0)
    tl.store(out + tl.program_id(0), tl.sum(sums, 0))


def dot(first: Tensor, second: Tensor, out: Tensor) -> None:
    """The inner product of each channel, in parts."""
    _dot(out.numel(), first, second, out, first.shape[2], out.shape[2])


@kernel
def _turn(
    smoothed: Pointer, energy: Pointer, before: Pointer, direction: Pointer, count: Scalar,
    each: Scalar,
) -> None:  # fmt: skip
    channel, begin = _share(each)
    momentum = _ratio(energy + channel * each, before + channel * each, each)
    for start in range(begin, count, each * BLOCK):
        index = start + tl.arange(0, BLOCK)
        at, there = channel * count + index, index < count
        turned = tl.load(smoothed + at, there, 0.0) + momentum * tl.load(direction + at, there, 0.0)
        tl.store(direction + at, turned, there)


def turn(smoothed: Tensor, energy: Tensor, before: Tensor, direction: Tensor) -> None:
    """direction ← smoothed + energy / before · direction."""
    _turn(energy.numel(), smoothed, energy, before, direction, smoothed.shape[2], energy.shape[2])


@kernel
def _move(
    direction: Pointer, product: Pointer, energy: Pointer, curvature: Pointer, before: Pointer,
    bound: Pointer, solution: Pointer, residual: Pointer, left: Pointer, steps: Pointer,
    channels: Scalar, count: Scalar, each: Scalar,
) -> None:  # fmt: skip
    channel, begin = _share(each)
    b, unsolved = channel // channels, 0 * count
    for other in range(b * channels, (b + 1) * channels):
        unsolved += tl.where(total(before + other * each, each) < tl.load(bound + other), 0, 1)
    if unsolved == 0:
        tl.store(left + tl.program_id(0), tl.load(before + tl.program_id(0)))
    else:
        counts_steps = tl.program_id(0) % (channels * each) == 0
        taken = tl.load(steps + b, counts_steps, 0)
        length = _ratio(energy + channel * each, curvature + channel * each, each)
        sums = tl.zeros((BLOCK,), tl.float32)
        for start in range(begin, count, each * BLOCK):
            index = start + tl.arange(0, BLOCK)
            at, there = channel * count + index, index < count
            moved = tl.load(solution + at, there, 0.0) + length * tl.load(
                direction + at, there, 0.0
            )
            rest = tl.load(residual + at, there, 0.0) - length * tl.load(product + at, there, 0.0)
            tl.store(solution + at, moved, there)
            tl.store(residual + at, rest, there)
            sums += rest * rest
        tl.store(left + tl.program_id(0), tl.sum(sums, 0))
        tl.store(steps + b, taken + 1, counts_steps)


def move(
    direction: Tensor, product: Tensor, energy: Tensor, curvature: Tensor, before: Tensor,
    bound: Tensor, solution: Tensor, residual: Tensor, left: Tensor, steps: Tensor,
) -> None:  # fmt: skip
    _move(
        left.numel(), direction, product, energy, curvature, before, bound, solution, residual, left,
        steps, *direction.shape[1:], left.shape[2],
    )  # fmt: skip
