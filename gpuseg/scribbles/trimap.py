"""Recognise a trimap: a white object and a black background, with a flat grey band between."""

from typing import NamedTuple

import numpy as np

from gpuseg.core.tensors import Array
from gpuseg.scribbles import defaults


class Trimap(NamedTuple):
    """The masks of the two known regions."""

    white: Array
    black: Array


def find_trimap(grey: Array) -> Trimap | None:
    """The regions of an 8-bit grey picture `(H,W)`, or None if it is not a trimap."""
    from scipy import ndimage

    white = grey >= defaults.MIN_WHITE
    black = grey <= defaults.MAX_BLACK
    band = ~white & ~black
    if not (white.any() and black.any() and band.any()):
        return None
    if not _is_flat(grey[band]):
        return None
    outline = ndimage.binary_dilation(white) & ~white
    if band[outline].mean() < defaults.TRIMAP_MIN_GREY_OUTLINE:
        return None
    # The antialiased edge of a plain mask is a grey band too, but a thin one of many levels.
    interior = ndimage.binary_erosion(band).sum()
    is_thin = interior < defaults.TRIMAP_MIN_BAND_INTERIOR * outline.sum()
    if is_thin and len(np.unique(grey)) > defaults.TRIMAP_MAX_EXACT_LEVELS:
        return None
    return Trimap(white, black)


def _is_flat(levels: Array) -> bool:
    is_near_median = abs(levels - np.median(levels)) <= defaults.TRIMAP_GREY_TOLERANCE
    return bool(is_near_median.mean() > defaults.TRIMAP_MIN_FLAT_SHARE)
