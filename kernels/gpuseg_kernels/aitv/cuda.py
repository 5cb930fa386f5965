"""The pointwise parts of an AITV step. `__init__.py` gives the layout and the formulas."""

from collections.abc import Sequence

import triton.language as tl
from torch import Tensor

from gpuseg_kernels.launch.cuda import (
    Block,
    Pointer,
    Scalar,
    backward,
    clipped,
    covering,
    forward,
    kernel,
    piece,
    place,
    squares,
    total,  # fmt: skip
)

SHRINKAGES = ("aitv", "tv", "half", "two_thirds")


def parts(shape: Sequence[int]) -> int:
    """How many partial sums a batch of this shape leaves."""
    return covering(shape)


@piece
def _pull(
    split: Pointer, dual: Pointer, at: Block, before: Block, penalty: Scalar, there: Block
) -> Block:
    """One axis of ∇ᵀ(penalty · split − dual)."""
    splits = tl.load(split + at + before, there, 0.0) - tl.load(split + at, there, 0.0)
    duals = tl.load(dual + at + before, there, 0.0) - tl.load(dual + at, there, 0.0)
    return penalty * splits - duals


@kernel
def _right_side(
    target: Pointer, weight: Pointer, split: Pointer, dual: Pointer, penalty: Pointer,
    scales: Pointer, out: Pointer, axes: Scalar, channels: Scalar, depth: Scalar, height: Scalar,
    width: Scalar,
) -> None:  # fmt: skip
    area = height * width
    plane, index, there = place(area)
    b, volume = plane // (channels * depth), area.to(tl.int64) * channels * depth
    pixel, delta = plane * area + index, tl.load(penalty + b)
    across = pixel + (b + 1) * (axes - 1) * volume
    value = tl.load(weight + b) * tl.load(target + pixel, there, 0.0)
    step = backward(index % width, width)
    value += tl.load(scales + axes - 1) * _pull(split, dual, across, step, delta, there)
    step = backward(index // width, height) * width
    value += tl.load(scales + axes - 2) * _pull(split, dual, across - volume, step, delta, there)
    if axes == 3:
        deep = backward(plane % depth, depth).to(tl.int64) * area
        value += tl.load(scales) * _pull(split, dual, across - 2 * volume, deep, delta, there)
    tl.store(out + pixel, value, there)


def right_side(
    target: Tensor, weight: Tensor, split: Tensor, dual: Tensor, penalty: Tensor, scales: Tensor,
    out: Tensor,
) -> None:  # fmt: skip
    """out = weight · target + ∇ᵀ(penalty · split − dual)."""
    _right_side(
        covering(out.shape), target, weight, split, dual, penalty, scales, out, *split.shape[1:]
    )


@piece
def _l1_minus_l2(a: Block, b: Block, c: Block, beta: Scalar, relief: Scalar) -> tuple[Block, ...]:
    p, q, r = a - clipped(a, beta), b - clipped(b, beta), c - clipped(c, beta)
    length = tl.sqrt(p * p + q * q + r * r)
    dense, factor = length > 0, 1 + relief / tl.maximum(length, 1e-12)
    first = (tl.abs(a) >= tl.abs(b)) & (tl.abs(a) >= tl.abs(c))
    second = (tl.abs(b) > tl.abs(a)) & (tl.abs(b) >= tl.abs(c))
    a = tl.where(first, a - clipped(a, beta - relief), 0.0)
    b = tl.where(second, b - clipped(b, beta - relief), 0.0)
    c = tl.where(first | second, 0.0, c - clipped(c, beta - relief))
    return (
        tl.where(dense, p * factor, a),
        tl.where(dense, q * factor, b),
        tl.where(dense, r * factor, c),
    )


@piece
def _power_factor(length: Block, beta: Scalar, p: Scalar) -> Block:
    """What TV^p multiplies a vector by. Newton's steps on x + βp·x^(p−1) = length need no acos."""
    least = tl.exp(tl.log(2 * beta * (1 - p)) / (2 - p))
    threshold = least * (2 - p) / (2 - 2 * p)
    wanted = tl.maximum(length, threshold)
    x = wanted
    for _ in range(5):
        push = beta * p * tl.exp((p - 1) * tl.log(x))
        x -= (x + push - wanted) / (1 + (p - 1) * push / x)
    return tl.where(length > threshold, x / wanted, 0.0)


@piece
def _ascend(
    split: Pointer, dual: Pointer, at: Block, edge: Block, w: Block, v: Block, penalty: Scalar,
    there: Block,
) -> Scalar:  # fmt: skip
    tl.store(split + at, w, there)
    tl.store(dual + at, v + penalty * (edge - w), there)
    return squares(edge - w, there)


@kernel
def _shrink(
    solved: Pointer, image: Pointer, split: Pointer, dual: Pointer, penalty: Pointer,
    alpha: Pointer, scales: Pointer, periodic: Scalar, shrinkage: Scalar, running: Pointer,
    sums: Pointer, axes: Scalar, channels: Scalar, depth: Scalar, height: Scalar, width: Scalar,
) -> None:  # fmt: skip
    area = height * width
    plane, index, there = place(area)
    b, volume = plane // (channels * depth), area.to(tl.int64) * channels * depth
    if tl.load(running + b):
        pixel, delta = plane * area + index, tl.load(penalty + b)
        beta, deep = 1 / delta, there & (axes == 3)
        at_x = pixel + (b + 1) * (axes - 1) * volume
        at_y, at_z = at_x - volume, at_x - 2 * volume

        here = tl.load(solved + pixel, there, 0.0)
        right = tl.load(solved + pixel + forward(index % width, width, periodic), there, 0.0)
        below = tl.load(
            solved + pixel + forward(index // width, height, periodic) * width, there, 0.0
        )
        behind = tl.load(solved + pixel + forward(plane % depth, depth, periodic) * area, deep, 0.0)
        edge_x = tl.load(scales + axes - 1) * (right - here)
        edge_y = tl.load(scales + axes - 2) * (below - here)
        edge_z = tl.where(deep, tl.load(scales) * (behind - here), 0.0)
        dual_x, dual_y = tl.load(dual + at_x, there, 0.0), tl.load(dual + at_y, there, 0.0)
        dual_z = tl.load(dual + at_z, deep, 0.0)

        z, y, x = edge_z + beta * dual_z, edge_y + beta * dual_y, edge_x + beta * dual_x
        if shrinkage == 0:
            z, y, x = _l1_minus_l2(z, y, x, beta, tl.load(alpha + b) * beta)
        else:
            length = tl.sqrt(z * z + y * y + x * x)
            factor = tl.maximum(length - beta, 0.0) / tl.maximum(length, beta)
            if shrinkage > 1:
                factor = _power_factor(length, beta, tl.where(shrinkage == 2, 0.5, 2 / 3))
            z, y, x = z * factor, y * factor, x * factor

        unmet = _ascend(split, dual, at_x, edge_x, x, dual_x, delta, there)
        unmet += _ascend(split, dual, at_y, edge_y, y, dual_y, delta, there)
        unmet += _ascend(split, dual, at_z, edge_z, z, dual_z, delta, deep)
        slot, count = sums + tl.program_id(0), tl.num_programs(0).to(tl.int64)
        tl.store(slot, squares(here - tl.load(image + pixel, there, 0.0), there))
        tl.store(slot + count, unmet)
        tl.store(slot + 2 * count, squares(here, there))
        tl.store(image + pixel, here, there)


def shrink(
    solved: Tensor, image: Tensor, split: Tensor, dual: Tensor, penalty: Tensor, alpha: Tensor,
    scales: Tensor, periodic: bool, shrinkage: int, running: Tensor, sums: Tensor,
) -> None:  # fmt: skip
    """Update `split` and `dual` from `solved`, and copy it to `image`."""
    _shrink(
        covering(image.shape), solved, image, split, dual, penalty, alpha, scales, periodic,
        shrinkage, running, sums, *split.shape[1:],
    )  # fmt: skip


@kernel
def _refit(
    blurred: Pointer, data: Pointer, fit: Pointer, dual: Pointer, penalty: Pointer,
    fidelity: Pointer, poisson: Scalar, running: Pointer, sums: Pointer, planes: Scalar,
    area: Scalar,
) -> None:  # fmt: skip
    plane, index, there = place(area)
    b, pixel = plane // planes, plane * area + index
    if tl.load(running + b):
        rho = tl.load(penalty + b)
        beta = tl.load(fidelity + b) / rho
        u, f = tl.load(blurred + pixel, there, 0.0), tl.load(data + pixel, there, 0.0)
        v = tl.load(dual + pixel, there, 0.0)
        value = u + v / rho
        w = value - clipped(value - f, beta)
        if poisson != 0:
            half = (value - beta) * 0.5
            root = tl.maximum(tl.sqrt(half * half + beta * f), 1e-12)
            w = tl.where(half > 0, half + root, beta * f / (root + tl.abs(half)))
        tl.store(fit + pixel, w, there)
        tl.store(dual + pixel, v + rho * (u - w), there)
        slot = sums + tl.num_programs(0).to(tl.int64) + tl.program_id(0)
        tl.store(slot, tl.load(slot) + squares(u - w, there))


def refit(
    blurred: Tensor, data: Tensor, fit: Tensor, dual: Tensor, penalty: Tensor, fidelity: Tensor,
    poisson: bool, running: Tensor, sums: Tensor,
) -> None:  # fmt: skip
    """Update the split of an L1 or Poisson data term, and add its residual to `sums`."""
    _refit(
        covering(data.shape), blurred, data, fit, dual, penalty, fidelity, poisson, running, sums,
        data.shape[1:3].numel(), data.shape[3:].numel(),
    )  # fmt: skip


@kernel
def _conclude(
    sums: Pointer, penalty: Pointer, fidelity: Pointer, growth: Scalar, cap: Scalar,
    running: Pointer, out: Pointer, each: Scalar,
) -> None:  # fmt: skip
    b, batch = tl.program_id(0).to(tl.int64), tl.num_programs(0)
    change, unmet = total(sums + b * each, each), total(sums + (b + batch) * each, each)
    size, delta = total(sums + (b + 2 * batch) * each, each), tl.load(penalty + b)
    grown = tl.minimum(delta * growth, cap * tl.load(fidelity + b))
    tl.store(out + b, tl.where(tl.load(running + b), grown, delta))
    tl.store(out + batch + b, tl.sqrt(tl.maximum(change, unmet) / tl.maximum(size, 1e-12)))


def conclude(
    sums: Tensor, penalty: Tensor, fidelity: Tensor, growth: float, cap: float, running: Tensor,
    out: Tensor,
) -> None:  # fmt: skip
    """`out` `(2, B)` gets the next penalty, and the error."""
    batch = len(penalty)
    _conclude(batch, sums, penalty, fidelity, growth, cap, running, out, sums.shape[1] // batch)
