"""The small measurements on frames that the other stages share."""

from typing import TypeVar

from torch import Tensor

from gpuseg.core.tensors import Array
from gpuseg.ops import resize
from gpuseg.ops.filters import correlate
from gpuseg.pipelines.background import defaults

Plane = TypeVar("Plane", Tensor, Array)


def coarse(frames: Tensor) -> Tensor:
    """At the size at which light and stillness are judged."""
    while frames.shape[2:].numel() > defaults.COARSE_PIXELS:
        frames = resize.halve(frames)
    return frames


def mean_square(difference: Tensor) -> Tensor:
    """Over the channels."""
    return (difference * difference).sum(1, keepdim=True) / difference.shape[1]


def box_mean(image: Tensor, radius: int) -> Tensor:
    """The mean of each square window."""
    side = 2 * radius + 1
    taps = image.new_full((side,), 1 / side)
    return correlate(correlate(image, taps, -1), taps, -2)


def positive_median(rows: Tensor) -> Tensor:
    """Of the values above 0 in each row, none of which is negative. It is 0 if there are none."""
    length = rows.shape[-1]
    middle = length - 1 - (rows > 0).sum(-1, keepdim=True) // 2
    return rows.sort().values.gather(-1, middle)[..., 0]


def noise_sample(image: Plane) -> Plane:
    """Enough of the pixels to estimate the noise from."""
    return image[..., :: defaults.NOISE_STRIDE, :: defaults.NOISE_STRIDE]
