"""Clipped highlights, which do not follow the light as the rest of a picture does."""

import torch
from torch import Tensor

from gpuseg.pipelines.background import defaults


def is_clipped(frames: Tensor, white: Tensor) -> Tensor:
    """Whether each value lies at the top of the camera's range."""
    return frames > white - defaults.CLIPPED_MARGIN


def as_recorded(expected: Tensor, frames: Tensor, white: Tensor, clipped: Tensor | None) -> Tensor:
    """The `expected` background as the camera would have recorded it in `frames`.

    It cannot exceed `white`. Where it was learned from `clipped` values, it is only a lower bound.
    """
    if clipped is not None:
        expected = torch.where(clipped, expected.maximum(frames), expected)
    return expected.minimum(white)
