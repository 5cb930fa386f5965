"""The pointwise parts of a SegSALSA step. `__init__.py` gives the layout and the formulas.

A program takes a block of pixels, and goes through their classes.
"""

from collections.abc import Sequence

import triton.language as tl
from torch import Tensor

from gpuseg_kernels.launch.cuda import (
    BLOCK,
    Block,
    Pointer,
    Scalar,
    backward,
    covering,
    forward,
    kernel,
    piece,
    place,
    total,  # fmt: skip
)


def parts(shape: Sequence[int]) -> int:
    """How many partial sums pixels `(B, D, H, W)` leave."""
    return covering(shape)


@piece
def _offsets(
    plane: Scalar, index: Block, axes: Scalar, classes: Scalar, depth: Scalar, area: Scalar,
    width: Scalar,
) -> tuple[Block, ...]:  # fmt: skip
    """Of a pixel in a single channel, in class 0 of a field and of the edges along x, and in `maps`."""
    b, volume = plane // depth, area.to(tl.int64) * depth
    pixel = plane * area + index
    in_field = pixel + b * (classes - 1) * volume
    in_edges = in_field + (b + 1) * (axes - 1) * classes * volume
    return pixel, in_field, in_edges, 3 * pixel - 2 * (index % width)


@piece
def _positive(value: Block, mark: Block, k: Scalar) -> Block:
    return tl.where(mark < 0, tl.maximum(value, 0.0), tl.where(mark == k, 1.0, 0.0))


@kernel
def _measure(
    probabilities: Pointer, spread: Pointer, weight: Pointer, fit: Pointer, edges: Pointer,
    penalty: Pointer, stiffness: Scalar, maps: Pointer, axes: Scalar, classes: Scalar,
    depth: Scalar, height: Scalar, width: Scalar,
) -> None:  # fmt: skip
    area = height * width
    plane, index, there = place(area)
    pixel, at, across, slot = _offsets(plane, index, axes, classes, depth, area, width)
    volume = area.to(tl.int64) * depth
    summed, inner = tl.zeros((BLOCK,), tl.float32), tl.zeros((BLOCK,), tl.float32)
    length = tl.zeros((BLOCK,), tl.float32)
    for k in range(classes):
        nu = tl.load(fit + at + k * volume, there, 0.0)
        summed += nu
        inner += nu * tl.load(probabilities + at + k * volume, there, 0.0)
        for axis in range(axes):
            edge = tl.load(edges + across + (k - axis * classes) * volume, there, 0.0)
            length += edge * edge
    beta, share = 1 / tl.load(penalty + plane // depth), 1.0 / classes
    shift = (1 - summed) * share
    half, push = (inner + shift) * 0.5, beta * tl.load(spread + pixel, there, 0.0)
    root = tl.maximum(tl.sqrt(half * half + push), 1e-12)
    lift = beta / tl.maximum(tl.where(half > 0, half + root, push / (root + tl.abs(half))), 1e-12)
    norm, bound = tl.maximum(tl.sqrt(length), 1e-12), tl.load(weight + pixel, there, 0.0) * beta
    tl.store(maps + slot, shift - lift * share, there)
    tl.store(maps + slot + width, lift, there)
    tl.store(maps + slot + 2 * width, tl.maximum(norm - bound / stiffness, 0.0) / norm, there)


def measure(
    probabilities: Tensor, spread: Tensor, weight: Tensor, fit: Tensor, edges: Tensor,
    penalty: Tensor, stiffness: float, maps: Tensor,
) -> None:  # fmt: skip
    """Fill `maps`."""
    _measure(
        covering(spread.shape), probabilities, spread, weight, fit, edges, penalty, stiffness, maps,
        *edges.shape[1:],
    )  # fmt: skip


@piece
def _gain(keep: Pointer, s: Scalar, there: Block) -> Block:
    """What u + d is of an edge's ν."""
    return tl.load(keep, there, 0.0) * (1 + s) - s


@piece
def _pull(edge: Pointer, step: Block, here: Block, before: Block, there: Block) -> Block:
    return tl.load(edge + step, there, 0.0) * before - tl.load(edge, there, 0.0) * here


@kernel
def _right_side(
    probabilities: Pointer, fixed: Pointer, fit: Pointer, positive: Pointer, edges: Pointer,
    maps: Pointer, rescale: Pointer, scales: Pointer, out: Pointer, axes: Scalar, classes: Scalar,
    depth: Scalar, height: Scalar, width: Scalar,
) -> None:  # fmt: skip
    area = height * width
    plane, index, there = place(area)
    pixel, at, across, slot = _offsets(plane, index, axes, classes, depth, area, width)
    volume, deep = area.to(tl.int64) * depth, there & (axes == 3)
    s, mark = tl.load(rescale + plane // depth), tl.load(fixed + pixel, there, 0.0)
    shift, lift = tl.load(maps + slot, there, 0.0), tl.load(maps + slot + width, there, 0.0)
    left, up = backward(index % width, width), backward(index // width, height).to(tl.int64) * width
    back, keep = backward(plane % depth, depth).to(tl.int64) * area, maps + slot + 2 * width
    here, at_left = _gain(keep, s, there), _gain(keep + left, s, there)
    at_up, at_back = _gain(keep + 3 * up, s, there), _gain(keep + 3 * back, s, deep)
    for k in range(classes):
        own, edge = at + k * volume, edges + across + k * volume
        nu = tl.load(positive + own, there, 0.0)
        u, move = _positive(nu, mark, k), shift + lift * tl.load(probabilities + own, there, 0.0)
        value = tl.load(fit + own, there, 0.0) + move + u + s * (move + u - nu)
        value += tl.load(scales + axes - 1) * _pull(edge, left, here, at_left, there)
        value += tl.load(scales + axes - 2) * _pull(edge - classes * volume, up, here, at_up, there)
        value += tl.load(scales) * _pull(edge - 2 * classes * volume, back, here, at_back, deep)
        tl.store(out + own, value, there)


def right_side(
    probabilities: Tensor, fixed: Tensor, fit: Tensor, positive: Tensor, edges: Tensor,
    maps: Tensor, rescale: Tensor, scales: Tensor, out: Tensor,
) -> None:  # fmt: skip
    """out = Gᵀ(u + d). `scales` include the stiffness."""
    _right_side(
        covering(fixed.shape), probabilities, fixed, fit, positive, edges, maps, rescale, scales,
        out, *edges.shape[1:],
    )  # fmt: skip


@piece
def _move_edge(
    edge: Pointer, keep: Block, neighbor: Pointer, here: Block, scale: Scalar, s: Scalar,
    relaxation: Scalar, there: Block,
) -> Block:  # fmt: skip
    nu = tl.load(edge, there, 0.0)
    u = nu * keep
    mismatch = tl.where(there, scale * (tl.load(neighbor, there, 0.0) - here) - u, 0.0)
    tl.store(edge, u - s * (u - nu) + relaxation * mismatch, there)
    return mismatch * mismatch


@kernel
def _advance(
    solved: Pointer, probabilities: Pointer, fixed: Pointer, field: Pointer, fit: Pointer,
    positive: Pointer, edges: Pointer, maps: Pointer, rescale: Pointer, scales: Pointer,
    relaxation: Scalar, periodic: Scalar, running: Pointer, sums: Pointer, axes: Scalar,
    classes: Scalar, depth: Scalar, height: Scalar, width: Scalar,
) -> None:  # fmt: skip
    area = height * width
    plane, index, there = place(area)
    if tl.load(running + plane // depth):
        pixel, at, across, slot = _offsets(plane, index, axes, classes, depth, area, width)
        volume, deep = area.to(tl.int64) * depth, there & (axes == 3)
        s, mark = tl.load(rescale + plane // depth), tl.load(fixed + pixel, there, -1.0)
        shift, lift = tl.load(maps + slot, there, 0.0), tl.load(maps + slot + width, there, 0.0)
        keep = tl.load(maps + slot + 2 * width, there, 0.0)
        right = forward(index % width, width, periodic)
        below = forward(index // width, height, periodic) * width
        behind = forward(plane % depth, depth, periodic) * area
        unmet, change = tl.zeros((BLOCK,), tl.float32), tl.zeros((BLOCK,), tl.float32)
        for k in range(classes):
            own, edge = at + k * volume, edges + across + k * volume
            here, nu = tl.load(solved + own, there, 0.0), tl.load(fit + own, there, 0.0)
            move = shift + lift * tl.load(probabilities + own, there, 0.0)
            mismatch = here - nu - move
            tl.store(fit + own, nu + move - s * move + relaxation * mismatch, there)
            unmet += mismatch * mismatch

            nu = tl.load(positive + own, there, 0.0)
            u = _positive(nu, mark, k)
            tl.store(positive + own, u - s * (u - nu) + relaxation * (here - u), there)
            unmet += (here - u) * (here - u)
            moved = here - tl.load(field + own, there, 0.0)
            change += moved * moved
            tl.store(field + own, here, there)

            neighbor, scale = solved + own, tl.load(scales + axes - 1)
            unmet += _move_edge(edge, keep, neighbor + right, here, scale, s, relaxation, there)
            edge, scale = edge - classes * volume, tl.load(scales + axes - 2)
            unmet += _move_edge(edge, keep, neighbor + below, here, scale, s, relaxation, there)
            edge, scale = edge - classes * volume, tl.load(scales)
            unmet += _move_edge(edge, keep, neighbor + behind, here, scale, s, relaxation, deep)
        tl.store(sums + tl.program_id(0), tl.sum(unmet, 0))
        tl.store(sums + tl.num_programs(0).to(tl.int64) + tl.program_id(0), tl.sum(change, 0))


def advance(
    solved: Tensor, probabilities: Tensor, fixed: Tensor, field: Tensor, fit: Tensor,
    positive: Tensor, edges: Tensor, maps: Tensor, rescale: Tensor, scales: Tensor,
    relaxation: float, periodic: bool, running: Tensor, sums: Tensor,
) -> None:  # fmt: skip
    """Move each ν by its difference from `solved`, and copy that to `field`."""
    _advance(
        covering(fixed.shape), solved, probabilities, fixed, field, fit, positive, edges, maps,
        rescale, scales, relaxation, periodic, running, sums, *edges.shape[1:],
    )  # fmt: skip


@kernel
def _conclude(
    sums: Pointer, penalty: Pointer, rescale: Pointer, steps: Pointer, pixels: Scalar,
    imbalance: Scalar, every: Scalar, until: Scalar, out: Pointer, each: Scalar,
) -> None:  # fmt: skip
    b, batch = tl.program_id(0).to(tl.int64), tl.num_programs(0)
    following, count = tl.load(penalty + b) / tl.load(rescale + b), tl.load(steps + b) + 1
    primal = tl.sqrt(total(sums + b * each, each) / pixels)
    dual = following * tl.sqrt(total(sums + (b + batch) * each, each) / pixels)
    factor = tl.where(primal > imbalance * dual, 0.5, tl.where(dual > imbalance * primal, 2.0, 1.0))
    due = (count.to(tl.int32) % every == 0) & (count <= until)
    tl.store(out + b, following)
    tl.store(out + batch + b, tl.where(due, factor, 1.0))
    tl.store(out + 2 * batch + b, count)
    tl.store(out + 3 * batch + b, tl.maximum(primal, dual))


def conclude(
    sums: Tensor, penalty: Tensor, rescale: Tensor, steps: Tensor, pixels: float, imbalance: float,
    every: int, until: int, out: Tensor,
) -> None:  # fmt: skip
    """`out` `(4, B)` gets the next penalty, rescale and count of steps, and the error."""
    batch = len(penalty)
    _conclude(
        batch, sums, penalty, rescale, steps, pixels, imbalance, every, until, out,
        sums.shape[1] // batch,
    )  # fmt: skip
