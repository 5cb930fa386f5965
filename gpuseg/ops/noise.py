"""How noisy and how contrasted a picture is, one value a sample."""

import math

from torch import Tensor

from gpuseg.ops.prox import safe_sqrt


def noise_level(image: Tensor) -> Tensor:
    """The standard deviation of white noise, by Immerkær's (1996) second differences.

    Fine texture and impulses count as noise too, which suits segmentation. A volume is measured
    within its slices, since those may be far apart.
    """
    residual, gain = image, 1.0
    for axis in (-2, -1):
        if image.shape[axis] >= 3:
            residual, gain = residual.diff(n=2, dim=axis), gain * math.sqrt(6)
    if gain == 1:
        return image.new_zeros(len(image))
    return residual.abs().flatten(1).mean(1) * (math.sqrt(math.pi / 2) / gain)


def contrast(image: Tensor) -> Tensor:
    """The root mean square distance of a value from the mean of its channel."""
    values = image.flatten(2)
    return safe_sqrt((values - values.mean(2, keepdim=True)).square().mean((1, 2)))
