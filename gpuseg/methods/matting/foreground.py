"""The object's own colours along a soft edge, by Blur-Fusion (Forte and Pitié, 2021)."""

import torch
from torch import Tensor

from gpuseg.methods.matting import defaults
from gpuseg.ops import resize
from gpuseg.ops.filters import gaussian


def estimate_foreground(image: Tensor, alpha: Tensor) -> Tensor:
    """F in image = αF + (1 − α)B.

    Both F and B are blurred across the edge, and then corrected so that they give the image. A wide
    blur is followed by a narrow one.
    """
    foreground = background = image
    for halvings in defaults.FOREGROUND_HALVINGS:
        foreground, background = _blurred(foreground, background, alpha, halvings)
        residual = image - background.lerp(foreground, alpha)
        foreground = foreground.addcmul(alpha, residual)
        background = background.addcmul(1 - alpha, residual)
    return foreground.clamp(0, 1).where(alpha < 1, image)


def _blurred(
    foreground: Tensor, background: Tensor, alpha: Tensor, halvings: int
) -> tuple[Tensor, Tensor]:
    """The local mean of each layer, weighted towards the pixels that show it best."""
    opaque = alpha * alpha
    clear = (1 - alpha) * (1 - alpha)
    planes = torch.cat([foreground * opaque, background * clear, opaque, clear], 1)
    for _ in range(halvings):
        planes = resize.halve(planes)
    sums, weights = gaussian(planes, defaults.FOREGROUND_BLUR).split(2 * foreground.shape[1], 1)
    means = sums.unflatten(1, (2, -1)) / (weights[:, :, None] + 1e-6)
    foreground, background = resize.linear(means.flatten(1, 2), alpha.shape[2:]).chunk(2, 1)
    return foreground, background
