"""The small measurements on frames that the other stages share."""

from torch import Tensor

from gpuseg.ops import resize
from gpuseg.ops.filters import correlate
from gpuseg.pipelines.background import defaults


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


def noise_sample(image: Tensor) -> Tensor:
    """Enough of the pixels to estimate the noise from."""
    return image[..., :: defaults.NOISE_STRIDE, :: defaults.NOISE_STRIDE]
