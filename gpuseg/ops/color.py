"""Colour spaces, for batches with values in 0–1."""

from typing import Literal

import torch
from torch import Tensor

from gpuseg.core import checks

# kornia makes several temporary copies, so large pictures go through it in runs of pixels.
_RUN = 1 << 16


def convert(image: Tensor, space: Literal["lab", "hsv"]) -> Tensor:
    """RGB `(B, 3, *space)` as Lab / 100, or as HSV in 0–1."""
    from kornia import color  # Costs a third of a second, which grey pictures need not pay.

    def convert_run(run: Tensor) -> Tensor:
        rgb = run.clamp(0, 1)[:, :, None]
        if space == "lab":
            return color.rgb_to_lab(rgb)[:, :, 0] / 100
        hue, rest = color.rgb_to_hsv(rgb)[:, :, 0].split([1, 2], 1)
        return torch.cat([hue / (2 * torch.pi), rest], 1)

    if len(image) == 0:
        return image
    return torch.cat([convert_run(run) for run in image.flatten(2).split(_RUN, 2)], 2).view(
        image.shape
    )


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
    if colors.shape[dim] != 3:
        return colors.mean(dim)
    red, green, blue = colors.unbind(dim)
    return 0.299 * red + 0.587 * green + 0.114 * blue


def count_colors(image: Tensor) -> Tensor:
    """How many distinct colours each sample has."""
    # The bits of the channels, mixed into one integer that wraps round.
    codes = torch.zeros_like(image[:, 0].flatten(1), dtype=torch.int64)
    bits = torch.int64 if image.dtype == torch.float64 else torch.int32
    for channel in image.detach().flatten(2).unbind(1):
        codes.mul_(0x5851F42D4C957F2D).add_(channel.view(bits))
    if codes.device.type == "cpu" and checks.readable(codes):
        # NumPy's vectorised sort is some ten times faster than PyTorch's here.
        codes.numpy().sort()
    else:
        codes = codes.sort().values
    return (codes[:, 1:] != codes[:, :-1]).sum(1) + 1
