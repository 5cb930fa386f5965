"""The unknown band round a mask's border: narrow along a hard edge, and wide among hair."""

import math
from collections.abc import Callable

from torch import Tensor

from gpuseg.core import checks
from gpuseg.methods.matting.solve import Trimap
from gpuseg.ops import filters, resize
from gpuseg.ops.morphology import dilated, eroded
from gpuseg.pipelines.matte import defaults


def fixed_band(sides: Trimap, mask: Tensor, radius: int) -> Trimap:
    """`sides` without what is within `radius` of the border of `mask`."""
    inside, outside = _interior(mask, radius), _interior(~mask, radius)
    return Trimap(sides.foreground & inside, sides.background & outside)


def following_band(sides: Trimap, mask: Tensor, solve: Callable[[Trimap], Tensor]) -> Trimap:
    """The band widens, a step at a time, wherever the opacity that `solve` finds in it is soft."""
    side = math.sqrt(mask.shape[2:].numel())
    first, *wider = (max(round(share * side), defaults.MIN_BAND) for share in defaults.BAND_SHARES)
    trimap = fixed_band(sides, mask, first)
    for radius in wider:
        is_soft = _softness(solve(trimap), ~trimap.known, radius) > defaults.SOFT
        is_soft = is_soft & dilated(~trimap.known, radius)
        if checks.readable(is_soft) and not is_soft.any():
            break
        wide = fixed_band(sides, mask, radius)
        trimap = Trimap(
            foreground=trimap.foreground & (wide.foreground | ~is_soft),
            background=trimap.background & (wide.background | ~is_soft),
        )
    return trimap


def _softness(alpha: Tensor, is_unknown: Tensor, radius: int) -> Tensor:
    """From 0 to 1: the mean of 4α(1 − α) over the unknown pixels within about `radius`."""
    block = max(radius // 2, 1)
    sums = [
        resize.block_mean(x, (block, block))
        for x in (4 * alpha * (1 - alpha), is_unknown.to(alpha))
    ]
    soft, count = (filters.gaussian(x, radius / block) for x in sums)
    return resize.linear(soft / count.clamp(min=1e-6), alpha.shape[2:])


def _interior(mask: Tensor, radius: int) -> Tensor:
    """The mask less a band of `radius`. A part too thin to have such a core keeps its middle."""
    core = eroded(mask, radius)
    thin_parts = eroded(mask, 1) & ~dilated(core, 2 * radius)
    return core | thin_parts
