"""How noisy and how contrasted a picture is, one value a sample."""

import math

from torch import Tensor

from gpuseg.core.tensors import per_sample_view
from gpuseg.ops import nodata
from gpuseg.ops.prox import safe_sqrt


def noise_level(image: Tensor, valid: Tensor | None = None) -> Tensor:
    """The standard deviation of white noise, by Immerkær's (1996) second differences.

    Fine texture and impulses count as noise too, which suits segmentation. A volume is measured
    within its slices, since those may be far apart.
    """
    residual, gain = image, 1.0
    for axis in (-2, -1):
        if image.shape[axis] >= 3:
            residual, gain = residual.diff(n=2, dim=axis), gain * math.sqrt(6)
            valid = None if valid is None else valid.unfold(axis, 3, 1).all(-1)
    if gain == 1:
        return image.new_zeros(len(image))
    if valid is not None:
        # Where missing pixels leave no whole window, the filled picture is the only evidence.
        valid = valid | ~per_sample_view(valid.flatten(1).any(1), valid)
    return nodata.mean(residual.abs(), valid).flatten(1).mean(1) * (math.sqrt(math.pi / 2) / gain)


def contrast(image: Tensor, valid: Tensor | None = None) -> Tensor:
    """The root mean square distance of a value from the mean of its channel."""
    squares = (image - nodata.mean(image, valid)).square()
    return safe_sqrt(nodata.mean(squares, valid).flatten(1).mean(1))
