"""Values far outside the range that a picture was scaled by, such as a glint or a bright bead.

`reach` is that of `image.scale.Scale`. It is 0 for a sample without such values, and None if no
sample has any.
"""

import torch
from torch import Tensor

from gpuseg.image.inputs import Scaled
from gpuseg.image.scale import softened
from gpuseg.methods.aitv import defaults
from gpuseg.methods.aitv.lifting import Extent
from gpuseg.ops import nodata


def inliers(picture: Scaled, data: Tensor, index: object = ...) -> Tensor | None:
    """The pixels of `data`, which is `picture.part(index)`, that are neither missing nor far."""
    valid = nodata.part(picture.valid, index)
    if picture.reach is None:
        return valid
    # Inside the range 0–1, widened by half of itself at either end.
    is_near = ((data - 0.5).abs() < 1).all(1, keepdim=True)
    return nodata.both(valid, is_near | (picture.reach == 0))


def excess(data: Tensor) -> Tensor:
    """The part of far values that is set aside while the rest is smoothed.

    The quadratic term spreads a share of each value to its neighbours, and a share of a value that
    is thousands of ranges away would swamp them.
    """
    limit = defaults.SMOOTHED_REACH
    return data - data.clamp(-limit, 1 + limit)


def compress(smoothed: Tensor, reach: Tensor | None) -> Tensor:
    """Pull far values in to `reach`, so that they form one cluster rather than many."""
    if reach is None:
        return smoothed
    return torch.where(reach > 0, softened(smoothed, reach.clamp(min=1)), smoothed)


def limit_extent(extent: Extent, colors: int, reach: Tensor | None) -> Extent:
    """Stop far values from widening the extent of the picture's own channels, the first `colors`."""
    if reach is None:
        return extent
    is_color = torch.arange(extent.low.shape[1], device=reach.device) < colors
    is_limited = is_color[:, None] & (reach > 0)
    return Extent(
        low=extent.low.clamp(0, 1).where(is_limited, extent.low),
        high=extent.high.clamp(0, 1).where(is_limited, extent.high),
    )
