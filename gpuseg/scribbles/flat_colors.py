"""Recover the few flat colours of a label picture that has soft or compressed edges."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.scribbles import defaults

# Distinct colours whose distances to the flat ones are held at once.
_BLOCK = 4096


class FlatColors(NamedTuple):
    """Each pixel's nearest colour `(H,W)`, as an index into `colors` `(K,C)`, darkest first."""

    nearest: Array
    colors: Array


def flat_colors(pixels: Array) -> FlatColors:
    """Snap `(H,W,C)` to the colours that it was drawn in."""
    values = pixels.astype(np.int32)
    channels = values.shape[-1]
    codes = values @ (256 ** np.arange(channels))
    distinct_codes, first = np.unique(codes, return_index=True)
    distinct = values.reshape(-1, channels)[first]
    index = np.searchsorted(distinct_codes, codes)

    colors = _without_blends(distinct, index, _local_spread(values))
    if len(colors) > defaults.MAX_LABEL_COLORS:
        raise InputError("it has too many colours to be labels")
    colors = colors[np.argsort(colors.sum(1), kind="stable")]
    return FlatColors(_nearest(distinct, colors)[index], colors)


def _local_spread(values: Array) -> Array:
    """The greatest range of any channel in each pixel's 3×3 window."""
    window = (3, 3, 1)
    ranges = ndimage.maximum_filter(values, window) - ndimage.minimum_filter(values, window)
    return ranges.max(2)


def _without_blends(distinct: Array, index: Array, spread: Array) -> Array:
    """Unless every colour fills an area of its own, the rarer ones are blends and errors."""
    fills_area = np.bincount(index[spread == 0], minlength=len(distinct)) > 0
    if fills_area.all() or not fills_area.any():
        return distinct
    flat_counts = np.bincount(index[spread <= defaults.MAX_FLAT_SPREAD], minlength=len(distinct))
    min_count = min(defaults.MIN_FLAT_PIXELS, flat_counts.max())
    commonest_first = np.argsort(-flat_counts)[: np.count_nonzero(flat_counts >= min_count)]
    accepted: list[Array] = []
    for color in distinct[commonest_first]:
        if all(abs(color - other).max() > defaults.LABEL_COLOR_TOLERANCE for other in accepted):
            accepted.append(color)
    if len(distinct) > defaults.MIN_BLEND_RATIO * len(accepted):
        return np.array(accepted)
    return distinct


def _nearest(distinct: Array, colors: Array) -> Array:
    blocks = np.array_split(distinct, len(distinct) // _BLOCK + 1)
    return np.concatenate([((block[:, None] - colors) ** 2).sum(2).argmin(1) for block in blocks])
