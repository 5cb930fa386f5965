"""The channels that are added to a picture before it is clustered."""

import itertools
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from gpuseg.image.scale import softened
from gpuseg.ops import color, nodata
from gpuseg.ops.convolution import extended_index

Lift: TypeAlias = Literal["lab", "hsv"] | None

_PATCH = 7
# A channel with less range is not stretched to 0–1: that would make regions of rounding errors,
# or of the faint chroma noise in a grey photograph.
_LEAST_RANGE = 0.2


def inhomogeneity_channel(image: Tensor, valid: Tensor | None = None) -> Tensor:
    """The share of each 7×7 patch that is unusually far from the patch's mean (section 4.2)."""
    grey = color.brightness(image.detach(), 1)[:, None]
    height, width = grey.shape[-2:]
    for axis in (-2, -1):
        index = extended_index(grey.shape[axis], _PATCH // 2, _PATCH // 2, False, grey)
        grey = grey.index_select(axis, index)
    views = [
        grey[..., y : y + height, x : x + width]
        for y, x in itertools.product(range(_PATCH), repeat=2)
    ]
    zero = torch.zeros_like(views[0])
    mean = sum(views, zero) / len(views)
    variance = sum(((view - mean).square() for view in views), zero) / len(views)
    usual = nodata.mean(variance, valid).clamp(min=1e-12)
    return sum(((view - mean).square() >= usual for view in views), zero) / len(views)


def with_lift(smoothed: Tensor, colors: int, lift: Lift) -> Tensor:
    """The channels to cluster, unscaled. The first `colors` channels are the picture."""
    if lift and colors == 3:
        return torch.cat([smoothed, color.convert(smoothed[:, :3], lift)], 1)
    return smoothed


def extent(features: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest value of each channel, shaped to broadcast."""
    axes = tuple(range(2, features.ndim))
    return features.amin(axes, keepdim=True), features.amax(axes, keepdim=True)


def drawn_in(smoothed: Tensor, reach: Tensor | None) -> Tensor:
    """With far values at their `reach`: enough to be a cluster, and too close together to be many."""
    if reach is None:
        return smoothed
    return torch.where(reach > 0, softened(smoothed, reach.clamp(min=1)), smoothed)


def without_far(
    ends: tuple[Tensor, Tensor], colors: int, reach: Tensor | None
) -> tuple[Tensor, ...]:
    """An `extent` that such values do not widen."""
    if reach is None:
        return ends
    own = (torch.arange(ends[0].shape[1], device=reach.device) < colors)[:, None] & (reach > 0)
    return tuple(end.clamp(0, 1).where(own, end) for end in ends)


def stretched(features: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Each channel with its `low` at 0, and its `high` at 1 unless the two are close."""
    gain = 1 / (high - low).clamp(min=_LEAST_RANGE)
    return torch.addcmul(-low * gain, features, gain)


def lifted(smoothed: Tensor, colors: int, lift: Lift) -> Tensor:
    """The features to cluster, each scaled to 0–1."""
    features = with_lift(smoothed, colors, lift)
    return stretched(features, *extent(features))
