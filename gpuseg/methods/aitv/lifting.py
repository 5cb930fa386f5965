"""The second stage: add channels to the smoothed picture, and scale each to 0–1."""

import itertools
from typing import Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from gpuseg.methods.aitv import defaults
from gpuseg.ops import color, nodata
from gpuseg.ops.convolution import extended_index

Lift: TypeAlias = Literal["lab", "hsv"] | None
LIFTS = ("lab", "hsv", None)


class Extent(NamedTuple):
    """The least and the greatest value of each channel, shaped to broadcast."""

    low: Tensor
    high: Tensor

    @classmethod
    def of(cls, features: Tensor) -> "Extent":
        axes = tuple(range(2, features.ndim))
        return cls(features.amin(axes, keepdim=True), features.amax(axes, keepdim=True))


def lifted(smoothed: Tensor, colors: int, lift: Lift) -> Tensor:
    """The features to cluster, each scaled to 0–1."""
    features = with_lift(smoothed, colors, lift)
    return stretched(features, Extent.of(features))


def with_lift(smoothed: Tensor, colors: int, lift: Lift) -> Tensor:
    """The channels to cluster, unscaled. The first `colors` channels are the picture."""
    if lift is None or colors != 3:
        return smoothed
    return torch.cat([smoothed, color.convert(smoothed[:, :3], lift)], 1)


def stretched(features: Tensor, extent: Extent) -> Tensor:
    """Each channel with its low end at 0, and its high end at 1 unless the two are close."""
    gain = 1 / (extent.high - extent.low).clamp(min=defaults.MIN_CHANNEL_RANGE)
    return torch.addcmul(-extent.low * gain, features, gain)


def inhomogeneity_channel(image: Tensor, valid: Tensor | None = None) -> Tensor:
    """The share of each pixel's patch that is unusually far from the patch's mean (section 4.2)."""
    grey = color.brightness(image.detach(), 1)[:, None]
    views = _patch_views(grey, defaults.INHOMOGENEITY_PATCH)
    zero = torch.zeros_like(views[0])
    mean = sum(views, zero) / len(views)
    variance = sum(((view - mean).square() for view in views), zero) / len(views)
    mean_variance = nodata.mean(variance, valid).clamp(min=1e-12)
    outliers = sum(((view - mean).square() >= mean_variance for view in views), zero)
    return outliers / len(views)


def _patch_views(grey: Tensor, side: int) -> list[Tensor]:
    """`grey` shifted by each offset in a patch of that `side`, with its border reflected."""
    height, width = grey.shape[-2:]
    radius = side // 2
    padded = grey
    for axis in (-2, -1):
        index = extended_index(grey.shape[axis], radius, radius, False, grey)
        padded = padded.index_select(axis, index)
    offsets = itertools.product(range(side), repeat=2)
    return [padded[..., y : y + height, x : x + width] for y, x in offsets]
