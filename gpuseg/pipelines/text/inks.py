"""Find the cores of overlaid strokes: thin things of one tone, where texture has many."""

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.ops.color import brightness
from gpuseg.ops.filters import gaussian
from gpuseg.ops.morphology import dilated, eroded
from gpuseg.pipelines.text import defaults

_CELL, _STROKE_RADIUS = 24, 4
# Without loss, ink has one exact tone.
_EXACT = defaults.FlatInk(contrast=20, top=12, spread=0, least=20, spike=6)
# A picture has flat ink if this share of it is cores.
ENOUGH = 0.005


def flat_ink(image: Tensor) -> Tensor:
    """Bool `(B, 1, H, W)` for a batch in 0–1."""
    tones = (255 * brightness(image, 1)[:, None] + 0.5).byte()
    exact, near = (_cores(tones, numbers) for numbers in (_EXACT, defaults.FLAT_INK))
    # Clipping leaves exact black and white after compression too, but only in part of a stroke.
    inner = exact & (tones > 0) & (tones < 255)
    counts = [x.sum((1, 2, 3), keepdim=True) for x in (exact, inner, near)]
    is_exact = (counts[0] > 0.8 * counts[2]) | (counts[1] > 0.3 * counts[2])
    return exact.where(is_exact, near)


def _cores(tones: Tensor, numbers: defaults.FlatInk) -> Tensor:
    opened = dilated(eroded(tones, _STROKE_RADIUS), _STROKE_RADIUS)
    closed = eroded(dilated(tones, _STROKE_RADIUS), _STROKE_RADIUS)
    # Near the top of a ridge or the bottom of a valley, where the ink covers the whole pixel.
    ridges = (tones - opened > numbers.contrast) & (dilated(tones, 1) - tones < numbers.top)
    valleys = (closed - tones > numbers.contrast) & (tones - eroded(tones, 1) < numbers.top)
    if not numbers.spread:
        return _of_common_tone(tones, ridges | valleys, numbers)
    found = [_of_common_tone(_evened(tones, x), x, numbers) for x in (ridges, valleys)]
    return found[0] | found[1]


def _evened(tones: Tensor, thin: Tensor) -> Tensor:
    """Each core pixel as the mean of those beside it, which averages the ringing away."""
    total, count = (functional.avg_pool2d(x.float(), 3, 1, 1) for x in (tones * thin, thin))
    return (total / count.clamp(min=0.01) + 0.5).byte()


def _of_common_tone(tones: Tensor, thin: Tensor, numbers: defaults.FlatInk) -> Tensor:
    y, x = (torch.arange(length, device=tones.device) // _CELL for length in tones.shape[2:])
    rows, columns = (-(-length // _CELL) for length in tones.shape[2:])
    bins = (tones.long() * (rows * columns) + y[:, None] * columns + x).flatten(1)
    votes = thin.flatten(1).float()
    counts = votes.new_zeros(len(tones), 256 * rows * columns).scatter_add_(1, bins, votes)
    counts = functional.avg_pool2d(counts.view(-1, 256, rows, columns), 3, 1, 1, divisor_override=1)
    counts = counts.flatten(2).mT
    if numbers.spread:
        counts, around = (gaussian(counts, x * numbers.spread, 1) for x in (1, 6))
    else:
        around = (
            17 * functional.avg_pool1d(counts, 17, 1, 8, count_include_pad=False) - counts
        ) / 16
    is_ink = (counts >= numbers.least) & (counts > numbers.spike * around)
    return thin & is_ink.mT.flatten(1).gather(1, bins).view(thin.shape)
