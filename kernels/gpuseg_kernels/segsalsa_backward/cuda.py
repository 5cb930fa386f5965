"""The gradients of a SegSALSA step. `__init__.py` gives the layout and the formulas."""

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
    place,  # fmt: skip
)


@piece
def _rise(values: Pointer, step: Block, there: Block) -> Block:
    return tl.load(values + step, there, 0.0) - tl.load(values, there, 0.0)


@kernel
def _advance(
    later_field: Pointer, later_fit: Pointer, later_positive: Pointer, later_edges: Pointer,
    scales: Pointer, relaxation: Scalar, out: Pointer, axes: Scalar, classes: Scalar, depth: Scalar,
    height: Scalar, width: Scalar,
) -> None:  # fmt: skip
    area = height * width
    plane, index, there = place(area)
    pixel, volume = plane * area + index, area.to(tl.int64) * classes * depth
    edge = later_edges + pixel + (plane // (classes * depth) + 1) * (axes - 1) * volume
    value = tl.load(later_fit + pixel, there, 0.0) + tl.load(later_positive + pixel, there, 0.0)
    value += tl.load(scales + axes - 1) * _rise(edge, backward(index % width, width), there)
    up, back = (
        backward(index // width, height) * width,
        backward(plane % depth, depth).to(tl.int64) * area,
    )
    value += tl.load(scales + axes - 2) * _rise(edge - volume, up, there)
    value += tl.load(scales) * _rise(edge - 2 * volume, back, there & (axes == 3))
    tl.store(out + pixel, tl.load(later_field + pixel, there, 0.0) + relaxation * value, there)


def advance(
    later_field: Tensor, later_fit: Tensor, later_positive: Tensor, later_edges: Tensor,
    scales: Tensor, relaxation: float, out: Tensor,
) -> None:  # fmt: skip
    """The whole gradient to the step's field."""
    _advance(
        covering(out.shape), later_field, later_fit, later_positive, later_edges, scales,
        relaxation, out, *later_edges.shape[1:],
    )  # fmt: skip


@kernel
def _edges(
    to_right: Pointer, weight: Pointer, points: Pointer, later: Pointer, penalty: Pointer,
    rescale: Pointer, scales: Pointer, stiffness: Scalar, relaxation: Scalar, periodic: Scalar,
    to_weight: Pointer, to_points: Pointer, sums: Pointer, axes: Scalar, classes: Scalar,
    depth: Scalar, height: Scalar, width: Scalar,
) -> None:  # fmt: skip
    area = height * width
    plane, index, there = place(area)
    b, volume, pixel = plane // depth, area.to(tl.int64) * depth, plane * area + index
    field, first = (
        to_right + pixel + b * (classes - 1) * volume,
        pixel + b * (axes * classes - 1) * volume,
    )
    s, strength = tl.load(rescale + b), tl.load(weight + pixel, there, 0.0)
    right, below = (
        forward(index % width, width, periodic),
        forward(index // width, height, periodic) * width,
    )
    behind, reach = (
        forward(plane % depth, depth, periodic) * area,
        1 / (tl.load(penalty + b) * stiffness),
    )
    length, along = tl.zeros((BLOCK,), tl.float32), tl.zeros((BLOCK,), tl.float32)
    for part in range(axes * classes):
        axis, at = part // classes, first + part * volume
        step = tl.where(axis == axes - 1, right, tl.where(axis == axes - 2, below, behind))
        h = stiffness * tl.load(scales + axis) * _rise(field + part % classes * volume, step, there)
        nu = tl.load(points + at, there, 0.0)
        length += nu * nu
        along += nu * ((1 + s) * h + (1 - relaxation - s) * tl.load(later + at, there, 0.0))
    norm, bound = tl.maximum(tl.sqrt(length), 1e-12), reach * strength
    outward = tl.where(norm > bound, along / norm, 0.0)
    keep, turn = tl.maximum(norm - bound, 0.0) / norm, outward * (bound / norm) / norm
    tl.store(to_weight + pixel, -outward * reach, there)
    tl.store(sums + tl.program_id(0), -tl.sum(outward * strength, 0) / stiffness)
    for part in range(axes * classes):
        axis, at = part // classes, first + part * volume
        step = tl.where(axis == axes - 1, right, tl.where(axis == axes - 2, below, behind))
        h = stiffness * tl.load(scales + axis) * _rise(field + part % classes * volume, step, there)
        g = tl.load(later + at, there, 0.0)
        through = keep * ((1 + s) * h + (1 - relaxation - s) * g) + turn * tl.load(
            points + at, there, 0.0
        )
        tl.store(to_points + at, through + s * (g - h), there)


def edges(
    to_right: Tensor, weight: Tensor, points: Tensor, later: Tensor, penalty: Tensor,
    rescale: Tensor, scales: Tensor, stiffness: float, relaxation: float, periodic: bool,
    to_weight: Tensor, to_points: Tensor, sums: Tensor,
) -> None:  # fmt: skip
    """Back to the edges' ν and TV's weight."""
    _edges(
        covering(weight.shape), to_right, weight, points, later, penalty, rescale, scales, stiffness,
        relaxation, periodic, to_weight, to_points, sums, *points.shape[1:],
    )  # fmt: skip


@kernel
def _splits(
    to_right: Pointer, probabilities: Pointer, spread: Pointer, fit: Pointer, positive: Pointer,
    later_fit: Pointer, later_positive: Pointer, penalty: Pointer, rescale: Pointer,
    relaxation: Scalar, to_probabilities: Pointer, to_fit: Pointer, to_positive: Pointer,
    sums: Pointer, classes: Scalar, depth: Scalar, area: Scalar,
) -> None:  # fmt: skip
    plane, index, there = place(area)
    b, volume, pixel = plane // depth, area.to(tl.int64) * depth, plane * area + index
    first, s, uniform = pixel + b * (classes - 1) * volume, tl.load(rescale + b), 1.0 / classes
    summed, inner = tl.zeros((BLOCK,), tl.float32), tl.zeros((BLOCK,), tl.float32)
    mean, to_lift = tl.zeros((BLOCK,), tl.float32), tl.zeros((BLOCK,), tl.float32)
    for k in range(classes):
        at = first + k * volume
        nu, p = tl.load(fit + at, there, 0.0), tl.load(probabilities + at, there, 0.0)
        h, g = tl.load(to_right + at, there, 0.0), tl.load(later_fit + at, there, 0.0)
        to_u = (1 + s) * h + (1 - relaxation - s) * g
        summed += nu
        inner += nu * p
        mean += to_u
        to_lift += to_u * (p - uniform)
    beta, squared, shift = (
        1 / tl.load(penalty + b),
        tl.load(spread + pixel, there, 0.0),
        (1 - summed) * uniform,
    )
    half, push = (inner + shift) * 0.5, beta * squared
    root = tl.maximum(tl.sqrt(half * half + push), 1e-12)
    likelihood = tl.maximum(tl.where(half > 0, half + root, push / (root + tl.abs(half))), 1e-12)
    lift = beta / likelihood
    turn = tl.where(likelihood > 1e-12, -to_lift * lift / (2 * root), 0.0)
    slot = sums + tl.num_programs(0).to(tl.int64) + tl.program_id(0)
    tl.store(slot, tl.sum((to_lift + turn * squared) / likelihood, 0))
    for k in range(classes):
        at = first + k * volume
        nu, p = tl.load(fit + at, there, 0.0), tl.load(probabilities + at, there, 0.0)
        h, g = tl.load(to_right + at, there, 0.0), tl.load(later_fit + at, there, 0.0)
        tl.store(to_fit + at, h + (1 - relaxation) * g + turn * p - (mean + turn) * uniform, there)
        to_u = (1 + s) * h + (1 - relaxation - s) * g + 2 * turn * (p - uniform)
        tl.store(to_probabilities + at, lift * to_u + turn * (nu + shift), there)
        nu, g = tl.load(positive + at, there, 0.0), tl.load(later_positive + at, there, 0.0)
        tl.store(to_positive + at, tl.where(nu >= 0, h + (1 - relaxation) * g, s * (g - h)), there)


def splits(
    to_right: Tensor, probabilities: Tensor, spread: Tensor, fit: Tensor, positive: Tensor,
    later_fit: Tensor, later_positive: Tensor, penalty: Tensor, rescale: Tensor, relaxation: float,
    to_probabilities: Tensor, to_fit: Tensor, to_positive: Tensor, sums: Tensor,
) -> None:  # fmt: skip
    """Back to the other two ν, and to p."""
    _splits(
        covering(spread.shape), to_right, probabilities, spread, fit, positive, later_fit,
        later_positive, penalty, rescale, relaxation, to_probabilities, to_fit, to_positive, sums,
        *fit.shape[1:3], fit.shape[3:].numel(),
    )  # fmt: skip
