"""What a clip's differences are measured against: its noise, and the contrast of what moves.

Neither depends on a fixed bright thing, such as a white wall or a hot pipe.
"""

import torch
from torch import Tensor

from gpuseg.pipelines.background import defaults
from gpuseg.pipelines.background.measures import box_mean, mean_square, positive_median


def noise_range(frames: Tensor, span: Tensor) -> Tensor:
    """The range that an ordinary camera with the noise of these frames has, but at most `span`.

    Values that do not change at all are left out. They are clipped, or copied by a codec.
    """
    if len(frames) < 2:
        return span
    changes = positive_median(frames.diff(dim=0).abs().flatten(1))
    # The calmer pairs have the least change of light and the fewest objects in them.
    ordered = changes.where(changes > 0, torch.inf).sort().values
    noise = ordered[int(len(ordered) * defaults.CALM_PAIRS)]
    return span.minimum(defaults.RANGE_PER_NOISE * noise)


def contrast_range(residuals: Tensor) -> Tensor:
    """The range in which the strongest of these differences from the background is ordinary."""
    return defaults.RANGE_PER_CONTRAST * box_mean(mean_square(residuals), 1).amax().sqrt()
