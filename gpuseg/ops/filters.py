"""Separable filters with reflecting edges, at any size."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from gpuseg.core.random import Generator
from gpuseg.ops.convolution import extended_index
from gpuseg.runtime import autograd, backend
from gpuseg_kernels.filters import FILTERS

# Up to this many taps, shifts are faster than products.
_FEW_TAPS = 11
# The outputs of one product along the axis.
_BLOCK = 64


def correlate(image: Tensor, taps: Tensor, axis: int) -> Tensor:
    """Filter along one negative `axis` with an odd number of `taps`.

    Done by shifts, or for many taps by products with a banded matrix. Both outrun one-channel
    convolutions on a CPU.
    """
    length, reach = image.shape[axis], len(taps) - 1
    if len(taps) <= _FEW_TAPS:
        padded, taps = _mirrored(image, reach // 2, reach // 2, axis), taps.to(image)
        total = padded.narrow(axis, 0, length) * taps[0]
        for shift in range(1, len(taps)):
            total.addcmul_(padded.narrow(axis, shift, length), taps[shift])
        return total
    block = min(_BLOCK, length)
    padded = _mirrored(image, reach // 2, reach // 2 + -length % block, axis)
    padded_taps = torch.nn.functional.pad(taps.to(image), (block - 1, block - 1))
    band = padded_taps.unfold(0, block, 1).flip(1)
    if axis == -1:
        windows = padded.unfold(-1, block + reach, block).contiguous()
        return (windows @ band).flatten(-2)[..., :length]
    windows = padded.flatten(axis + 1).unfold(-2, block + reach, block).mT
    filtered = (band.T.expand(*windows.shape[:-2], -1, -1) @ windows).flatten(-3, -2)
    return filtered[..., :length, :].reshape(image.shape)


def _mirrored(image: Tensor, before: int, after: int, axis: int) -> Tensor:
    length = image.shape[axis]
    index = extended_index(length, before, after, False, image)
    # Only the margins are gathered, since a gather is far slower than a copy.
    first, last = (
        image.index_select(axis, part) for part in (index[:before], index[before + length :])
    )
    return torch.cat([first, image, last], axis)


def _radius(sigma: float) -> int:
    return math.ceil(3 * sigma)


def gaussian_taps(sigma: float, like: Tensor) -> Tensor:
    radius = _radius(sigma)
    offsets = torch.arange(-radius, radius + 1, dtype=like.dtype, device=like.device)
    return torch.softmax(-0.5 * (offsets / sigma) ** 2, 0)


def gaussian(
    image: Tensor, sigma: float, dims: int | None = None, *, scales: Sequence[float] | None = None
) -> Tensor:
    """Blur the last `dims` axes, by default all the spatial ones of a batch, each by its share of σ."""
    taps = {}
    kernels = autograd.kernels_without_gradient(FILTERS, image)
    for axis in range(-(dims or image.ndim - 2), 0):
        width = sigma * (scales[axis] if scales else 1)
        if kernels:
            blurred = image.new_empty(image.shape)
            shape = image.shape[:axis].numel(), image.shape[axis], -1
            source = image.contiguous().view(shape)
            kernels.gaussian(source, width, _radius(width), blurred.view(shape))
            image = blurred
            continue
        if width not in taps:
            taps[width] = gaussian_taps(width, image)
        image = correlate(image, taps[width], axis)
    return image


def _neighbors(image: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    length = image.shape[axis]
    wide = torch.cat([image.narrow(axis, 0, 1), image, image.narrow(axis, -1, 1)], axis)
    return wide.narrow(axis, 0, length), wide.narrow(axis, 2, length)


def central_difference(image: Tensor, axis: int) -> Tensor:
    before, after = _neighbors(image, axis)
    return (after - before) / 2


def second_difference(image: Tensor, axis: int) -> Tensor:
    before, after = _neighbors(image, axis)
    return torch.sub(before + after, image, alpha=2)


def slopes(image: Tensor) -> Tensor:
    """The root mean square gradient of `(B, C, H, W)`, by central differences."""
    if kernels := autograd.kernels_without_gradient(FILTERS, image):
        found = image.new_empty(len(image), *image.shape[2:])
        kernels.slopes(image.contiguous(), found)
        return found[:, None]
    padded = torch.nn.functional.pad(image, (1, 1, 1, 1), mode="replicate")
    down = padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]
    across = padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2]
    return (down.square_().addcmul_(across, across)).mean(1, keepdim=True).sqrt_() / 2


@backend.probe(FILTERS)
def _probe(generator: Generator) -> list[Tensor]:
    image = generator.uniform(2, 2, 3, 7)
    return [gaussian(image, 1.2), slopes(image)]
