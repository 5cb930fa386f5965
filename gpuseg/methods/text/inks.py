"""Find the cores of overlaid strokes: thin things of one tone, where texture has many."""

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.ops.color import brightness
from gpuseg.ops.morphology import dilated, eroded

_CELL, _STROKE_RADIUS, _CONTRAST = 24, 4, 20
# A tone is ink if this many thin pixels nearby have it, and this many times more than have each
# of the 16 tones round it.
_LEAST, _SPIKE = 20, 6.0


def flat_ink(image: Tensor) -> Tensor:
    """Bool `(B, 1, H, W)` for a batch in 0–1."""
    tones = (255 * brightness(image, 1)[:, None] + 0.5).byte()
    opened = dilated(eroded(tones, _STROKE_RADIUS), _STROKE_RADIUS)
    closed = eroded(dilated(tones, _STROKE_RADIUS), _STROKE_RADIUS)
    # Near the top of a ridge or the bottom of a valley, where the ink covers the whole pixel.
    thin = ((tones - opened > _CONTRAST) & (dilated(tones, 1) - tones < 12)) | (
        (closed - tones > _CONTRAST) & (tones - eroded(tones, 1) < 12)
    )

    y, x = (torch.arange(length, device=image.device) // _CELL for length in image.shape[2:])
    rows, columns = (-(-length // _CELL) for length in image.shape[2:])
    bins = (tones.long() * (rows * columns) + y[:, None] * columns + x).flatten(1)
    counts = image.new_zeros(len(image), 256 * rows * columns).scatter_add_(
        1, bins, thin.flatten(1).to(image)
    )
    counts = (
        functional.avg_pool2d(counts.view(-1, 256, rows, columns), 3, 1, 1, divisor_override=1)
        .flatten(2)
        .mT
    )
    around = (17 * functional.avg_pool1d(counts, 17, 1, 8, count_include_pad=False) - counts) / 16
    is_ink = (counts >= _LEAST) & (counts > _SPIKE * around)
    return thin & is_ink.mT.flatten(1).gather(1, bins).view(thin.shape)
