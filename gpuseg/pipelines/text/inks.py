"""Find the cores of overlaid strokes: thin things of one tone, where texture has many."""

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.ops.filters import gaussian
from gpuseg.ops.morphology import dilated, eroded
from gpuseg.pipelines.text import defaults
from gpuseg.pipelines.text.defaults import FlatInk
from gpuseg.pipelines.text.tones import closing, luma, opening

_TONES = 256


def flat_ink(image: Tensor) -> Tensor:
    """Bool `(B, 1, H, W)` for a batch in 0–1."""
    tones = (255 * luma(image) + 0.5).byte()
    exact = _cores(tones, defaults.EXACT_INK)
    inexact = _cores(tones, defaults.FLAT_INK)
    # Clipping leaves exact black and white after compression too, but only in part of a stroke.
    unclipped = exact & (tones > 0) & (tones < 255)
    inexact_area = _area(inexact)
    is_mostly_exact = _area(exact) > defaults.EXACT_SHARE * inexact_area
    has_exact_greys = _area(unclipped) > defaults.UNCLIPPED_EXACT_SHARE * inexact_area
    return exact.where(is_mostly_exact | has_exact_greys, inexact)


def _area(mask: Tensor) -> Tensor:
    return mask.sum((1, 2, 3), keepdim=True)


def _cores(tones: Tensor, ink: FlatInk) -> Tensor:
    """Near the top of a ridge or the bottom of a valley, where the ink covers the whole pixel."""
    is_bright = tones - opening(tones, defaults.INK_STROKE_RADIUS) > ink.contrast
    is_dark = closing(tones, defaults.INK_STROKE_RADIUS) - tones > ink.contrast
    ridges = is_bright & (dilated(tones, 1) - tones < ink.top)
    valleys = is_dark & (tones - eroded(tones, 1) < ink.top)
    if ink.spread == 0:
        return _of_common_tone(tones, ridges | valleys, ink)
    bright_cores = _of_common_tone(_mean_along(tones, ridges), ridges, ink)
    dark_cores = _of_common_tone(_mean_along(tones, valleys), valleys, ink)
    return bright_cores | dark_cores


def _mean_along(tones: Tensor, thin: Tensor) -> Tensor:
    """Each `thin` pixel as the mean of those beside it, which averages the ringing away."""
    total = functional.avg_pool2d((tones * thin).float(), 3, 1, 1)
    count = functional.avg_pool2d(thin.float(), 3, 1, 1)
    return (total / count.clamp(min=0.01) + 0.5).byte()


def _of_common_tone(tones: Tensor, thin: Tensor, ink: FlatInk) -> Tensor:
    """The `thin` pixels whose tone is a spike in the histogram of the thin pixels near them."""
    height, width = tones.shape[2:]
    rows = -(-height // ink.cell_height)
    columns = -(-width // ink.cell_width)
    row = torch.arange(height, device=tones.device) // ink.cell_height
    column = torch.arange(width, device=tones.device) // ink.cell_width
    bins = (tones.long() * (rows * columns) + row[:, None] * columns + column).flatten(1)

    ones = thin.flatten(1).float()
    in_cell = ones.new_zeros(len(tones), _TONES * rows * columns).scatter_add_(1, bins, ones)
    in_cell = in_cell.view(-1, _TONES, rows, columns)
    nearby = functional.avg_pool2d(in_cell, 3, 1, 1, divisor_override=1)
    is_ink = _spikes(nearby.flatten(2).mT, ink)
    return thin & is_ink.mT.flatten(1).gather(1, bins).view(thin.shape)


def _spikes(histograms: Tensor, ink: FlatInk) -> Tensor:
    """The tones, along the last axis, that are far commoner than those round them."""
    if ink.spread == 0:
        counts = histograms
        radius = defaults.EXACT_TONE_RADIUS
        window = 2 * radius + 1
        mean = functional.avg_pool1d(histograms, window, 1, radius, count_include_pad=False)
        surrounding = (window * mean - histograms) / (window - 1)
    else:
        counts = gaussian(histograms, ink.spread, 1)
        surrounding = gaussian(histograms, defaults.SURROUNDING_SPREADS * ink.spread, 1)
    return (counts >= ink.least) & (counts > ink.spike * surrounding)
