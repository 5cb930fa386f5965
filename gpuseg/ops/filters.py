"""Separable filters with reflecting edges, at any size."""

import math

import torch
from torch import Tensor

from gpuseg.ops.convolution import extended_index

_BLOCK = 64


def correlate(image: Tensor, taps: Tensor, axis: int) -> Tensor:
    """Filter along one negative `axis` with an odd number of `taps`.

    Done as products with a banded matrix, which outruns one-channel convolutions on a CPU.
    """
    length, reach = image.shape[axis], len(taps) - 1
    block = min(_BLOCK, length)
    after = reach // 2 + -length % block
    padded = image.index_select(axis, extended_index(length, reach // 2, after, False, image))
    band = (
        torch.nn.functional.pad(taps.to(image), (block - 1, block - 1)).unfold(0, block, 1).flip(1)
    )
    if axis == -1:
        return (padded.unfold(-1, block + reach, block) @ band).flatten(-2)[..., :length]
    windows = padded.flatten(axis + 1).unfold(-2, block + reach, block).mT
    filtered = (band.T.expand(*windows.shape[:-2], -1, -1) @ windows).flatten(-3, -2)
    return filtered[..., :length, :].reshape(image.shape)


def gaussian(image: Tensor, sigma: float, dims: int | None = None) -> Tensor:
    """Blur the last `dims` axes, by default all the spatial ones of a batch."""
    radius = math.ceil(3 * sigma)
    offsets = torch.arange(-radius, radius + 1, dtype=image.dtype, device=image.device)
    taps = torch.softmax(-0.5 * (offsets / sigma) ** 2, 0)
    for axis in range(-(dims or image.ndim - 2), 0):
        image = correlate(image, taps, axis)
    return image
