"""Batches `(B, C, *space)` at another size.

CUDA has no deterministic gradient for most of PyTorch's own resizing. Where one is needed, these
functions take a product with a matrix along each axis instead.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import checks
from gpuseg.core.tensors import as_float
from gpuseg.runtime import deterministic


def working_shape(shape: tuple[int, ...], pixels: int | None) -> tuple[int, int]:
    """`shape` at the same aspect with about that many pixels, if it has more."""
    if pixels is None:
        return shape[0], shape[1]
    factor = max(1, math.sqrt(math.prod(shape) / checks.integer("working_pixels", pixels)))
    return max(1, round(shape[0] / factor)), max(1, round(shape[1] / factor))


def linear(image: Tensor, size: Sequence[int], *, antialias: bool = False) -> Tensor:
    """Pictures or volumes at any `size`, by linear interpolation."""
    if deterministic.is_gradient_needed(image):
        return _by_axes(
            image, lambda x, axis: linear(x, (size[axis], x.shape[3]), antialias=antialias)
        )
    mode = "bilinear" if image.ndim == 4 else "trilinear"
    return functional.interpolate(image, tuple(size), mode=mode, antialias=antialias)


def linear_window(coarse: Tensor, size: Sequence[int], window: Sequence[slice]) -> Tensor:
    """One `window` of `linear(coarse, size)`, without making the rest."""
    for axis, (length, part) in enumerate(zip(size, window, strict=True), 2):
        cells = coarse.shape[axis]
        pixels = torch.arange(part.start, part.stop, device=coarse.device)
        places = ((pixels + 0.5) * (cells / length) - 0.5).clamp(0, cells - 1)
        shares = 1 - (places - torch.arange(cells, device=coarse.device)[:, None]).abs()
        coarse = (coarse.movedim(axis, -1) @ shares.clamp(min=0).to(coarse)).movedim(-1, axis)
    return coarse


def area_mean(image: Tensor, size: Sequence[int]) -> Tensor:
    """Pictures at a smaller `size`, by means over areas. At their own size they are not copied."""
    if tuple(image.shape[2:]) == tuple(size):
        return image
    if deterministic.is_gradient_needed(image):
        return _by_axes(image, lambda x, axis: area_mean(x, (size[axis], x.shape[3])))
    return functional.adaptive_avg_pool2d(image, (size[0], size[1]))


def area_max(image: Tensor, size: Sequence[int]) -> Tensor:
    """Pictures at a smaller `size`, by the greatest value in each area."""
    height, width = size
    if not deterministic.is_gradient_needed(image):
        return functional.adaptive_max_pool2d(image, (height, width))
    _, places = functional.adaptive_max_pool2d(image.detach(), (height, width), return_indices=True)
    return image.flatten(2).gather(2, places.flatten(2)).view(places.shape)


def block_mean(image: Tensor, block: Sequence[int]) -> Tensor:
    """The means of blocks of that shape, in pictures or volumes. The last may be smaller."""
    if image.ndim == 4:
        return functional.avg_pool2d(image, list(block), ceil_mode=True)
    if deterministic.is_gradient_needed(image):
        return _by_axes(image, lambda x, axis: block_mean(x, (block[axis], 1)))
    return functional.avg_pool3d(image, list(block), ceil_mode=True)


def halve(image: Tensor) -> Tensor:
    """The means of 2×2 pixels, several times as fast as pooling is. An odd side repeats its end."""
    height, width = image.shape[2:]
    if height % 2 or width % 2:
        image = functional.pad(image, (0, width % 2, 0, height % 2), mode="replicate")
    rows = image[..., ::2, :] + image[..., 1::2, :]
    return (rows[..., ::2] + rows[..., 1::2]).div_(4)


def downscale(pixels: Tensor, size: tuple[int, int]) -> Tensor:
    """Pictures of any type at a smaller `size`, in that type. Bytes on a CPU are by far the fastest."""
    if pixels.dtype == torch.uint8 and pixels.is_cpu:
        if pixels.stride(1) == 1:  # Only these exact strides get the fast path.
            last = pixels.permute(0, 2, 3, 1)
            pixels = last.flatten().view(last.shape).permute(0, 3, 1, 2)
        return linear(pixels, size, antialias=True)
    small = linear(as_float(pixels), size, antialias=True)
    if pixels.is_floating_point():
        return small
    return small.round_().to(pixels.dtype)


def _by_axes(image: Tensor, lines: Callable[[Tensor, int], Tensor]) -> Tensor:
    """A linear map that acts on each axis by itself. `lines(columns, axis)` takes `(1, 1, n, n)`."""
    for axis, length in enumerate(image.shape[2:]):
        units = torch.eye(length, dtype=image.dtype, device=image.device)[None, None]
        image = (image.movedim(axis + 2, -1) @ lines(units, axis)[0, 0].T).movedim(-1, axis + 2)
    return image.contiguous()
