"""How much a screen has suffered from lossy compression or noise."""

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.ops import resize
from gpuseg.pipelines.text import defaults, tones


def compression_loss(levels: Tensor) -> Tensor:
    """`(B, 1, 1, 1)` in grey levels of roughness. It is 0 for a lossless sample."""
    loss = _ringing(levels)
    if levels.shape[1] != 3:
        return loss
    least = torch.where(_has_subsampled_chroma(levels), defaults.LOSSLESS_ROUGHNESS, 0)
    return loss.maximum(least)


def scale_chroma(levels: Tensor, factor: Tensor) -> Tensor:
    """Scale the colours' distance from grey. Compression smears colour far more than brightness."""
    if levels.shape[1] != 3:
        return levels
    if checks.readable(factor) and (factor == 1).all():
        return levels
    return tones.luma(levels).lerp(levels, factor)


def _ringing(levels: Tensor) -> Tensor:
    """How rough the calmest background beside strong edges is. Without loss, it is flat."""
    luma = tones.as_bytes(tones.luma(levels))
    contrast = tones.local_range(luma, defaults.RINGING_RADIUS)
    is_off_edge = tones.local_range(luma, 1) < (contrast >> 2)
    beside_edge = (contrast > defaults.STRONG_EDGE) & is_off_edge

    share = _cell_means(beside_edge)
    roughness = _cell_means(tones.roughness(luma, defaults.RINGING_CLIP) * beside_edge)
    counted = share > defaults.LEAST_EDGE_SHARE
    ordered = (roughness / share.clamp(min=1e-3)).where(counted, torch.inf).sort(1).values
    rank = (counted.sum(1, keepdim=True) * defaults.CALM_QUANTILE).long()
    calmest = ordered.gather(1, rank).nan_to_num(nan=0, posinf=0)
    return calmest.where(calmest > defaults.LOSSLESS_ROUGHNESS, 0).view(-1, 1, 1, 1)


def _cell_means(image: Tensor) -> Tensor:
    return resize.block_mean(image.float(), (defaults.CELL, defaults.CELL)).flatten(1)


def _has_subsampled_chroma(levels: Tensor) -> Tensor:
    """Video and JPEG keep colour at half the size, even where they leave no ringing."""
    rows = levels[:, :, :: defaults.CHROMA_ROW_STRIDE]
    luma = tones.luma(rows)
    red_and_blue = rows[:, ::2]
    # A step of one pixel has twice its energy in its second difference, and a ramp far less.
    luma_first, luma_second = _difference_energies(luma)
    chroma_first, chroma_second = _difference_energies(red_and_blue - luma)
    is_colored = chroma_first > defaults.LEAST_CHROMA_ENERGY * luma_first
    is_soft = chroma_second * luma_first < defaults.SOFT_CHROMA * luma_second * chroma_first
    return is_colored & is_soft


def _difference_energies(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Of the first and the second differences along the rows, for each sample."""
    first = rows.diff(dim=3)
    second = first.diff(dim=3)
    return first.square().sum((1, 2, 3), keepdim=True), second.square().sum((1, 2, 3), keepdim=True)
