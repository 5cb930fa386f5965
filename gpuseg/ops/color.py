"""Colour spaces, for batches with values in 0–1."""

import functools
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import checks, execution
from gpuseg.core.random import Generator
from gpuseg.core.tensors import as_float
from gpuseg.runtime import backend
from gpuseg.runtime.constants import constant
from gpuseg_kernels.color import COLOR

# The plain conversions make several temporary copies, so large pictures go in runs of pixels.
_RUN = 1 << 16
# Linear sRGB to XYZ, with each row over that of the D65 white.
_TO_XYZ = (
    (0.412453 / 0.95047, 0.357580 / 0.95047, 0.180423 / 0.95047),
    (0.212671, 0.715160, 0.072169),
    (0.019334 / 1.08883, 0.119193 / 1.08883, 0.950227 / 1.08883),
)
# The steps of the kernel's tables, which leave an error near float32's own.
_TABLE = 8192
# Colours are counted in slabs of this many pixels. In a photograph the first has enough.
_COUNTED = 1 << 14


def convert(image: Tensor, space: Literal["lab", "hsv"]) -> Tensor:
    """RGB `(B, 3, *space)` as Lab / 100, or as HSV in 0–1."""
    if len(image) == 0:
        return image
    if (
        space == "lab"
        and image.dtype == torch.float32
        and (kernels := backend.kernels(COLOR, image))
    ):
        lab = image.new_empty(image.shape)
        to_xyz, (linear, compressed) = constant(_TO_XYZ, image.dtype, image.device), _tables()
        kernels.lab(image.contiguous().flatten(2), linear, to_xyz, compressed, lab.flatten(2))
        return lab
    rule, pixels = _lab if space == "lab" else _hsv, image.flatten(2)
    is_whole = execution.is_queued(image) or not checks.readable(image)
    runs = [pixels] if is_whole else pixels.split(_RUN, 2)
    return torch.cat([rule(run.clamp(0, 1)) for run in runs], 2).view(image.shape)


def _linear(values: Tensor) -> Tensor:
    return torch.where(values > 0.04045, ((values + 0.055) / 1.055) ** 2.4, values / 12.92)


def _compressed(values: Tensor) -> Tensor:
    root = values.clamp(min=0.008856) ** (1 / 3)
    return torch.where(values > 0.008856, root, 7.787 * values + 4 / 29)


def _lab(rgb: Tensor) -> Tensor:
    """Not kornia's, whose constants are copied from the host, which a CUDA graph cannot hold."""
    red, green, blue = _linear(rgb).unbind(1)
    x, y, z = (_compressed(r * red + g * green + b * blue) for r, g, b in _TO_XYZ)
    return torch.stack([1.16 * y - 0.16, 5 * (x - y), 2 * (y - z)], 1)


@functools.cache
def _tables() -> tuple[Tensor, ...]:
    levels = torch.arange(_TABLE + 2, dtype=torch.float64, device="cpu") / _TABLE
    return _linear(levels).float(), _compressed(levels).float()


def _hsv(rgb: Tensor) -> Tensor:
    from kornia import color  # Costs a third of a second.

    hue, rest = color.rgb_to_hsv(rgb[:, :, None])[:, :, 0].split([1, 2], 1)
    return torch.cat([hue / (2 * torch.pi), rest], 1)


def perceptual(image: Tensor) -> Tensor:
    """Lab / 100 of an RGB batch, and any other as it is."""
    return convert(image, "lab") if image.shape[1] == 3 else image


def leading_components(image: Tensor, count: int) -> Tensor:
    """The batch on each sample's `count` principal axes, at the scale of one channel."""
    if image.shape[1] <= count:
        return image
    points = image.flatten(2) - image.flatten(2).mean(2, keepdim=True)
    axes = torch.linalg.eigh((points @ points.mT).detach()).eigenvectors[..., -count:].flip(2)
    axes = axes * torch.where(axes.sum(1, keepdim=True) < 0, -1, 1) / image.shape[1] ** 0.5
    return (axes.mT @ points).unflatten(2, image.shape[2:])


def brightness(colors: Tensor, dim: int) -> Tensor:
    """Rec. 601 luma where `dim` holds three channels, else the channels' mean."""
    if colors.shape[dim] == 1:
        return colors.squeeze(dim)
    if colors.shape[dim] != 3:
        return colors.mean(dim)
    red, green, blue = colors.unbind(dim)
    return (0.299 * red).add_(green, alpha=0.587).add_(blue, alpha=0.114)


def count_colors(image: Tensor, most: int, valid: Tensor | None = None) -> Tensor:
    """How many distinct colours each sample has, up to `most`."""
    if valid is None:
        return _count(image, most, None)
    return (_count(image, most + 1, valid) - (~valid).flatten(1).any(1).long()).clamp(1, most)


def _count(image: Tensor, most: int, valid: Tensor | None) -> Tensor:
    """Missing pixels count as one colour."""
    rows = max(1, _COUNTED * image.shape[2] // image.shape[2:].numel())
    known = torch.zeros(len(image), 0, dtype=torch.int64, device=image.device)
    for index, slab in enumerate(image.detach().split(rows, 2)):
        # The bits of the channels, mixed into one integer that wraps round.
        codes = known.new_zeros(len(slab), slab.shape[2:].numel())
        values = as_float(slab).flatten(2) + 0.0  # The sum turns −0 into 0.
        same_width = torch.int64 if values.dtype == torch.float64 else torch.int32
        for bits in values.view(same_width).unbind(1):
            codes = bits.add(codes, alpha=0x5851F42D4C957F2D)
        if valid is not None:
            codes.masked_fill_(~valid[:, :, index * rows : (index + 1) * rows].flatten(1), -1)
        codes = torch.cat([known, codes], 1)
        if checks.readable(codes) and not execution.is_queued(codes):
            # NumPy's vectorised sort is some ten times faster than PyTorch's here.
            codes.numpy().sort()
        else:
            codes = codes.sort().values
        ranks = functional.pad(codes[:, 1:] != codes[:, :-1], (1, 0)).cumsum(1)
        counts = (ranks[:, -1] + 1).clamp(max=most)
        if slab.shape[2] == image.shape[2] or (checks.readable(counts) and (counts == most).all()):
            break
        known = codes[:, :1].repeat(1, most).scatter_(1, ranks.clamp(max=most - 1), codes)
    return counts


@backend.probe(COLOR)
def _probe(generator: Generator) -> list[Tensor]:
    return [convert(generator.uniform(2, 3, 5, 7) ** 3, "lab")]
