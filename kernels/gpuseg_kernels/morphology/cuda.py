"""The kernel in Triton. `__init__.py` describes its arguments."""

import triton.language as tl
from torch import Tensor

from gpuseg_kernels.launch.cuda import BLOCK, Pointer, Scalar, covering, kernel, place

# A window with more pixels is done an axis at a time.
_MOST_AT_ONCE = 81


@kernel
def _dilate(
    image: Pointer, down: Scalar, across: Scalar, flip: Scalar, out: Pointer, height: Scalar,
    width: Scalar,
) -> None:  # fmt: skip
    plane, index, there = place(height * width)
    base, y, x = plane * height * width, index // width, index % width
    greatest = tl.zeros((BLOCK,), tl.int32)
    for dy in range(-down, down + 1):
        row = image + base + tl.minimum(tl.maximum(y + dy, 0), height - 1) * width
        for dx in range(-across, across + 1):
            value = tl.load(row + tl.minimum(tl.maximum(x + dx, 0), width - 1), there, 0)
            greatest = tl.maximum(greatest, value.to(tl.int32) ^ flip)
    tl.store(out + base + index, (greatest ^ flip).to(tl.uint8), there)


def dilate(image: Tensor, down: int, across: int, flip: int, out: Tensor) -> None:
    programs, size = covering(image.shape), image.shape[1:]
    if down and across and (2 * down + 1) * (2 * across + 1) > _MOST_AT_ONCE:
        columns = image.new_empty(image.shape)
        _dilate(programs, image, down, 0, flip, columns, *size)
        image, down = columns, 0
    _dilate(programs, image, down, across, flip, out, *size)
