"""The unknown band round a mask's border: narrow along a hard edge, and wide among hair."""

import math

import torch
from torch import Tensor

from gpuseg.methods.matting.solve import Trimap
from gpuseg.ops import filters, resize
from gpuseg.ops.morphology import dilated, eroded
from gpuseg.pipelines.matte import defaults


def fixed_band(sides: Trimap, mask: Tensor, radius: int) -> Trimap:
    """`sides` without what is within `radius` of the border of `mask`."""
    inside, outside = _interior(mask, radius), _interior(~mask, radius)
    return Trimap(sides.foreground & inside, sides.background & outside)


def following_band(sides: Trimap, mask: Tensor, colors: Tensor) -> Trimap:
    """A narrow band, and a wide one wherever the narrow one holds mostly blends of both sides."""
    side = math.sqrt(mask.shape[2:].numel())
    radii = [max(round(share * side), defaults.MIN_BAND) for share in defaults.BAND_SHARES]
    narrow, wide = (fixed_band(sides, mask, radius) for radius in radii)
    is_hard = _softness(colors, narrow, radii[1]) <= defaults.SOFT
    return Trimap(
        foreground=narrow.foreground & (wide.foreground | is_hard),
        background=narrow.background & (wide.background | is_hard),
    )


def _softness(colors: Tensor, trimap: Trimap, radius: int) -> Tensor:
    """From 0 to 1: the mean of 4α(1 − α) over the unknown pixels nearby.

    Here α is only where a pixel's colour lies on the line between the two sides' mean colours.
    """
    inside, outside = (
        _local_mean(colors, side, radius) for side in (trimap.foreground, trimap.background)
    )
    line = inside - outside
    along = ((colors - outside) * line).sum(1, keepdim=True)
    alpha = (along / line.square().sum(1, keepdim=True).clamp(min=1e-8)).clamp(0, 1)
    return _local_mean(4 * alpha * (1 - alpha), ~trimap.known, radius)


def _local_mean(values: Tensor, is_counted: Tensor, radius: int) -> Tensor:
    block = max(radius // 2, 1)
    weights = is_counted.to(values)
    sums = filters.gaussian(
        resize.block_mean(torch.cat([values * weights, weights], 1), (block, block)), 1
    )
    return resize.linear(sums[:, :-1] / sums[:, -1:].clamp(min=1e-6), values.shape[2:])


def _interior(mask: Tensor, radius: int) -> Tensor:
    """The mask less a band of `radius`. A part too thin to have such a core keeps its middle."""
    core = eroded(mask, radius)
    thin_parts = eroded(mask, 1) & ~dilated(core, 2 * radius)
    return core | thin_parts
