"""The kernels in Triton. `__init__.py` describes their arguments."""

import triton.language as tl
from torch import Tensor

from gpuseg_kernels.launch.cuda import (
    BLOCK,
    Block,
    Pointer,
    Scalar,
    covering,
    kernel,
    piece,
    place,
)


@piece
def _is_center(y: Block, x: Block, height: Scalar, width: Scalar) -> Block:
    return (y >= 1) & (y < height - 1) & (x >= 1) & (x < width - 1)


@piece
def _three(planes: Pointer, count: Scalar, there: Block) -> tuple[Block, Block, Block]:
    """From three planes of `count` values."""
    second = planes + count
    return (
        tl.load(planes, there, 0.0),
        tl.load(second, there, 0.0),
        tl.load(second + count, there, 0.0),
    )


@kernel
def _statistics(
    colors: Pointer, ridge: Scalar, share: Scalar, out: Pointer, height: Scalar, width: Scalar
) -> None:
    b, index, there = place(height * width)
    count = height.to(tl.int64) * width
    own, inside = (
        colors + 3 * b * count + index,
        _is_center(index // width, index % width, height, width),
    )
    zero = tl.zeros((BLOCK,), tl.float32)
    red, green, blue = zero, zero, zero
    for cell in range(9):
        p, q, r = _three(own + (cell // 3 - 1) * width + cell % 3 - 1, count, inside)
        red, green, blue = red + p / 9, green + q / 9, blue + r / 9
    rr, rg, rb, gg, gb, bb = zero, zero, zero, zero, zero, zero
    for cell in range(9):
        p, q, r = _three(own + (cell // 3 - 1) * width + cell % 3 - 1, count, inside)
        p, q, r = (p - red) / 3, (q - green) / 3, (r - blue) / 3
        rr, rg, rb, gg, gb, bb = (
            rr + p * p,
            rg + p * q,
            rb + p * r,
            gg + q * q,
            gb + q * r,
            bb + r * r,
        )

    # By the factors LDLᵀ, as in `gpuseg.methods.matting.laplacian`.
    shift = ridge + share * (rr + gg + bb)
    d1 = rr + shift
    l21, l31 = rg / d1, rb / d1
    d2 = tl.maximum(gg + shift - l21 * rg, ridge)
    l32 = (gb - l21 * rb) / d2
    d3 = tl.maximum(bb + shift - l31 * rb - l32 * l32 * d2, ridge)
    corner = l21 * l32 - l31
    out += 9 * b * count + index
    tl.store(out, red, there)
    tl.store(out + count, green, there)
    tl.store(out + 2 * count, blue, there)
    tl.store(out + 3 * count, 1 / d1 + l21 * l21 / d2 + corner * corner / d3, there)
    tl.store(out + 4 * count, -l21 / d2 - corner * l32 / d3, there)
    tl.store(out + 5 * count, corner / d3, there)
    tl.store(out + 6 * count, 1 / d2 + l32 * l32 / d3, there)
    tl.store(out + 7 * count, -l32 / d3, there)
    tl.store(out + 8 * count, 1 / d3, there)


def statistics(colors: Tensor, ridge: float, share: float, out: Tensor) -> None:
    programs = covering(colors[:, 0].shape)
    _statistics(programs, colors, float(ridge), float(share), out, *colors.shape[2:])


@piece
def _misfit(
    colors: Pointer, statistics: Pointer, alpha: Pointer, center: Scalar, there: Block,
    count: Scalar, width: Scalar,
) -> Block:  # fmt: skip
    """Each pixel's α less the fit of one window, whose centre lies at the offset `center` from it."""
    red, green, blue = _three(statistics + center, count, there)
    zero = tl.zeros((BLOCK,), tl.float32)
    level, u, v, w = zero, zero, zero, zero
    for cell in range(9):
        at = center + (cell // 3 - 1) * width + cell % 3 - 1
        p, q, r = _three(colors + at, count, there)
        value = tl.load(alpha + at, there, 0.0) / 9
        level, u, v, w = (
            level + value,
            u + value * (p - red),
            v + value * (q - green),
            w + value * (r - blue),
        )
    rr, rg, rb = _three(statistics + 3 * count + center, count, there)
    gg, gb, bb = _three(statistics + 6 * count + center, count, there)
    p, q, r = _three(colors, count, there)
    fit = level + (rr * u + rg * v + rb * w) * (p - red)
    fit += (rg * u + gg * v + gb * w) * (q - green) + (rb * u + gb * v + bb * w) * (r - blue)
    return tl.load(alpha, there, 0.0) - fit


@kernel
def _product(
    colors: Pointer, statistics: Pointer, unknown: Pointer, alpha: Pointer, weight: Scalar,
    out: Pointer, height: Scalar, width: Scalar,
) -> None:  # fmt: skip
    b, index, there = place(height * width)
    count = height.to(tl.int64) * width
    is_unknown = tl.load(unknown + b * count + index, there, 0) != 0
    alpha += b * count + index
    total = weight * tl.load(alpha, is_unknown, 0.0)
    for window in range(9 * tl.max(is_unknown.to(tl.int32), 0)):
        dy, dx = window // 3 - 1, window % 3 - 1
        exists = is_unknown & _is_center(index // width + dy, index % width + dx, height, width)
        total += _misfit(
            colors + 3 * b * count + index, statistics + 9 * b * count + index, alpha,
            dy * width + dx, exists, count, width,
        )  # fmt: skip
    tl.store(out + b * count + index, total, there)


def product(
    colors: Tensor, statistics: Tensor, unknown: Tensor, alpha: Tensor, weight: float, out: Tensor
) -> None:
    _product(
        covering(out.shape), colors, statistics, unknown, alpha, float(weight), out, *out.shape[2:]
    )
