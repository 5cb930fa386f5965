"""The gradients of an AITV step. `__init__.py` gives the layout and the formulas."""

import triton.language as tl
from torch import Tensor

from gpuseg_kernels.launch.cuda import (
    Block,
    Pointer,
    Scalar,
    covering,
    forward,
    kernel,
    piece,
    place,
)


@piece
def _entering(
    split: Pointer, dual: Pointer, to_split: Pointer, to_dual: Pointer, at: Block, delta: Scalar,
    there: Block,
) -> tuple[Block, ...]:  # fmt: skip
    """On one axis: w, the gradient to it, what passes the map by, and a part of δ's gradient."""
    gv = tl.load(to_dual + at, there, 0.0)
    g = tl.load(to_split + at, there, 0.0) - delta * gv
    return tl.load(split + at, there, 0.0), g, delta * gv, gv * tl.load(dual + at, there, 0.0)


@piece
def _leaving(
    to_point: Pointer, w: Block, g: Block, passed: Block, bend: Block, pull: Block, there: Block
) -> Block:
    through = tl.where(w * w > 0, g + bend * g - pull * w, 0.0)
    tl.store(to_point, through + passed, there)
    return tl.where(w < 0, through, -through)


@kernel
def _shrink(
    split: Pointer, dual: Pointer, to_split: Pointer, to_dual: Pointer, penalty: Pointer,
    alpha: Pointer, to_point: Pointer, sums: Pointer, axes: Scalar, planes: Scalar, area: Scalar,
) -> None:  # fmt: skip
    plane, index, there = place(area)
    b, volume, deep = plane // planes, area.to(tl.int64) * planes, there & (axes == 3)
    at = plane * area + index + b * (axes - 1) * volume
    delta, share = tl.load(penalty + b), tl.load(alpha + b)
    p, f, past_p, part_p = _entering(split, dual, to_split, to_dual, at, delta, there)
    q, g, past_q, part_q = _entering(split, dual, to_split, to_dual, at + volume, delta, there)
    r, h, past_r, part_r = _entering(split, dual, to_split, to_dual, at + 2 * volume, delta, deep)
    length, relief = tl.maximum(tl.sqrt(p * p + q * q + r * r), 1e-18), share / delta
    along = (f * p + g * q + h * r) / length
    several = (p * p > 0) & (q * q > 0) | (r * r > 0) & ((p * p > 0) | (q * q > 0))
    bend = tl.where(several, relief / tl.maximum(length - relief, 1e-18 + length * 1e-6), 0.0)
    pull = bend * along / length
    to_beta = share * along + _leaving(to_point + at, p, f, past_p, bend, pull, there)
    to_beta += _leaving(to_point + at + volume, q, g, past_q, bend, pull, there)
    to_beta += _leaving(to_point + at + 2 * volume, r, h, past_r, bend, pull, deep)
    slot = sums + tl.program_id(0)
    tl.store(slot, tl.sum(part_p + part_q + part_r - to_beta / delta, 0) / delta)
    tl.store(slot + tl.num_programs(0).to(tl.int64), tl.sum(along, 0) / delta)


def shrink(
    split: Tensor, dual: Tensor, to_split: Tensor, to_dual: Tensor, penalty: Tensor, alpha: Tensor,
    to_point: Tensor, sums: Tensor,
) -> None:  # fmt: skip
    """Back from a step's new `split` and `dual` to the point that was shrunk."""
    _shrink(
        sums.shape[1], split, dual, to_split, to_dual, penalty, alpha, to_point, sums,
        split.shape[1], split.shape[2:4].numel(), split.shape[4:].numel(),
    )  # fmt: skip


@piece
def _axis(
    to_right: Pointer, image: Pointer, step: Block, scale: Scalar, split: Pointer, dual: Pointer,
    to_split: Pointer, to_dual: Pointer, at: Block, delta: Scalar, there: Block,
) -> tuple[Block, Block]:  # fmt: skip
    slope = scale * (tl.load(to_right + step, there, 0.0) - tl.load(to_right, there, 0.0))
    edge = scale * (tl.load(image + step, there, 0.0) - tl.load(image, there, 0.0))
    spread = tl.load(to_dual + at, there, 0.0) / delta
    tl.store(to_split + at, delta * slope, there)
    tl.store(to_dual + at, spread - slope, there)
    w, v = tl.load(split + at, there, 0.0), tl.load(dual + at, there, 0.0)
    return slope * w - spread * v / delta, -slope * edge


@kernel
def _right_side(
    to_right: Pointer, image: Pointer, data: Pointer, split: Pointer, dual: Pointer,
    penalty: Pointer, fidelity: Pointer, scales: Pointer, periodic: Scalar, to_data: Pointer,
    to_split: Pointer, to_dual: Pointer, sums: Pointer, axes: Scalar, channels: Scalar,
    depth: Scalar, height: Scalar, width: Scalar,
) -> None:  # fmt: skip
    area = height * width
    plane, index, there = place(area)
    b, volume = plane // (channels * depth), area.to(tl.int64) * channels * depth
    pixel, delta = plane * area + index, tl.load(penalty + b)
    at, a, u = pixel + (b + 1) * (axes - 1) * volume, to_right + pixel, image + pixel
    delta_x, stiff_x = _axis(
        a, u, forward(index % width, width, periodic), tl.load(scales + axes - 1),
        split, dual, to_split, to_dual, at, delta, there,
    )  # fmt: skip
    delta_y, stiff_y = _axis(
        a, u, forward(index // width, height, periodic) * width, tl.load(scales + axes - 2),
        split, dual, to_split, to_dual, at - volume, delta, there,
    )  # fmt: skip
    delta_z, stiff_z = _axis(
        a, u, forward(plane % depth, depth, periodic) * area, tl.load(scales),
        split, dual, to_split, to_dual, at - 2 * volume, delta, there & (axes == 3),
    )  # fmt: skip
    here = tl.load(a, there, 0.0)
    tl.store(to_data + pixel, tl.load(fidelity + b) * here, there)
    misfit = tl.load(data + pixel, there, 0.0) - tl.load(u, there, 0.0)
    slot, count = sums + tl.program_id(0), tl.num_programs(0).to(tl.int64)
    tl.store(slot + 2 * count, tl.sum(delta_x + delta_y + delta_z, 0))
    tl.store(slot + 3 * count, tl.sum(here * misfit, 0))
    tl.store(slot + 4 * count, tl.sum(stiff_x + stiff_y + stiff_z, 0))


def right_side(
    to_right: Tensor, image: Tensor, data: Tensor, split: Tensor, dual: Tensor, penalty: Tensor,
    fidelity: Tensor, scales: Tensor, periodic: bool, to_data: Tensor, to_split: Tensor,
    to_dual: Tensor, sums: Tensor,
) -> None:  # fmt: skip
    """Back from the solve's right side to the data and the old `split` and `dual`."""
    _right_side(
        covering(image.shape), to_right, image, data, split, dual, penalty, fidelity, scales,
        periodic, to_data, to_split, to_dual, sums, *split.shape[1:],
    )  # fmt: skip
