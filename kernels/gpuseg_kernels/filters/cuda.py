"""The kernels in Triton. `__init__.py` describes their arguments."""

import triton.language as tl
from torch import Tensor

from gpuseg_kernels.launch.cuda import BLOCK, Pointer, Scalar, covering, kernel, place


@kernel
def _gaussian(
    image: Pointer, sigma: Scalar, radius: Scalar, out: Pointer, length: Scalar, after: Scalar
) -> None:
    plane, index, there = place(length * after)
    base, own = plane * length * after, index // after
    # A whole number of mirrored periods, so that no index is negative.
    period = 2 * length
    lift = period * tl.cdiv(radius, period)
    total, mass = tl.zeros((BLOCK,), tl.float32), 0 * sigma
    offset = 0 * sigma - radius
    for tap in range(2 * radius + 1):
        weight = tl.exp(-0.5 * offset * offset / (sigma * sigma))
        wrapped = (own + tap - radius + lift) % period
        other = tl.minimum(wrapped, period - 1 - wrapped)
        total += weight * tl.load(image + base + index + (other - own) * after, there, 0.0)
        mass += weight
        offset += 1
    tl.store(out + base + index, total / mass, there)


def gaussian(image: Tensor, sigma: float, radius: int, out: Tensor) -> None:
    _gaussian(covering(image.shape), image, float(sigma), radius, out, *image.shape[1:])


@kernel
def _slopes(image: Pointer, out: Pointer, channels: Scalar, height: Scalar, width: Scalar) -> None:
    b, index, there = place(height * width)
    y, x = index // width, index % width
    up, down = tl.where(y > 0, width, 0), tl.where(y < height - 1, width, 0)
    left, right = tl.where(x > 0, 1, 0), tl.where(x < width - 1, 1, 0)
    total = tl.zeros((BLOCK,), tl.float32)
    for c in range(channels):
        own = image + (b * channels + c) * height * width + index
        vertical = tl.load(own + down, there, 0.0) - tl.load(own - up, there, 0.0)
        horizontal = tl.load(own + right, there, 0.0) - tl.load(own - left, there, 0.0)
        total += vertical * vertical + horizontal * horizontal
    tl.store(out + b * height * width + index, 0.5 * tl.sqrt(total / channels), there)


def slopes(image: Tensor, out: Tensor) -> None:
    _slopes(covering(out.shape), image, out, *image.shape[1:])
