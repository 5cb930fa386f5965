"""sRGB to Lab / 100. A GPU has fast powers, and needs none of the CPU's tables."""

import triton.language as tl
from torch import Tensor

from gpuseg_kernels.launch.cuda import Block, Pointer, Scalar, blocks, kernel, piece, place


@piece
def _linear(at: Pointer, there: Block) -> Block:
    value = tl.minimum(tl.maximum(tl.load(at, there, 0.0), 0.0), 1.0)
    return tl.where(value > 0.04045, tl.exp(2.4 * tl.log((value + 0.055) / 1.055)), value / 12.92)


@piece
def _compressed(row: Pointer, red: Block, green: Block, blue: Block) -> Block:
    value = tl.load(row) * red + tl.load(row + 1) * green + tl.load(row + 2) * blue
    root = tl.exp(tl.log(tl.maximum(value, 0.008856)) / 3)
    return tl.where(value > 0.008856, root, 7.787 * value + 4 / 29)


@kernel
def _lab(rgb: Pointer, to_xyz: Pointer, out: Pointer, count: Scalar) -> None:
    b, index, there = place(count)
    first, step = 3 * b * count + index, count.to(tl.int64)
    red, green = _linear(rgb + first, there), _linear(rgb + first + step, there)
    blue = _linear(rgb + first + 2 * step, there)
    x, y = _compressed(to_xyz, red, green, blue), _compressed(to_xyz + 3, red, green, blue)
    tl.store(out + first, 1.16 * y - 0.16, there)
    tl.store(out + first + step, 5 * (x - y), there)
    tl.store(out + first + 2 * step, 2 * (y - _compressed(to_xyz + 6, red, green, blue)), there)


def lab(rgb: Tensor, linear: Tensor, to_xyz: Tensor, compressed: Tensor, out: Tensor) -> None:
    """For `(B, 3, N)`."""
    _lab(len(rgb) * blocks(rgb.shape[2]), rgb, to_xyz, out, rgb.shape[2])
