"""A plain backdrop, as in a studio.

The colour models and the graph allow for the texture of a natural scene, and so cannot tell a white
shirt from a white wall. Where the picture's rim has no texture, a far smaller difference counts.
"""

import torch
from torch import Tensor

from gpuseg.pipelines.cutout import defaults
from gpuseg.runtime import deterministic


def set_off_backdrop(colors: Tensor) -> tuple[Tensor, Tensor]:
    """The colours with more contrast between the backdrop and all else, and where the backdrop is.

    Both fade to nothing as the rim grows varied, so no decision is made about the picture.
    """
    rim = _rim(colors.detach())
    backdrop = deterministic.median(rim, 2, keepdim=True)
    spread = deterministic.median((rim - backdrop).square().sum(1), 1).view(-1, 1, 1, 1)
    plainness = 1 / (1 + (spread / defaults.PLAIN_BACKDROP**2).square())

    backdrop = backdrop[..., None]
    distance = (colors - backdrop).square().sum(1, keepdim=True)
    differs = distance / (distance + (defaults.BACKDROP_TOLERANCE**2 + spread))
    # Away from the backdrop's lightness: down from a light one, and up from a dark one.
    direction = 1 - 2 * (backdrop[:, :1] > 0.5).to(colors)
    lightness = colors[:, :1].addcmul(differs, defaults.BACKDROP_CONTRAST * plainness * direction)
    is_backdrop = differs < plainness - 0.5
    return torch.cat([lightness, colors[:, 1:]], 1), is_backdrop


def _rim(colors: Tensor) -> Tensor:
    """`(B, C, n)`."""
    return torch.cat([colors[..., 0, :], colors[..., -1, :], colors[..., 0], colors[..., -1]], 2)
