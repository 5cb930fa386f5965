"""Tell whether the values of a picture of scribbles are class numbers or paint."""

from typing import NamedTuple

import numpy as np

from gpuseg.core.tensors import Array
from gpuseg.scribbles import defaults

VOID = 255


class _Histogram(NamedTuple):
    """A picture's distinct values in rising order, with the count, RGB and alpha of each."""

    values: Array
    counts: Array
    colors: Array
    alphas: Array

    @property
    def is_black(self) -> Array:
        return (self.colors.max(1) < defaults.BLACK_BELOW) & (self.alphas > 0)

    @property
    def starts_with_paint(self) -> bool:
        """Whether the lowest value has a colour that is clearly not black."""
        return bool(self.colors[0].max() > defaults.PAINT_ABOVE)


def has_void_background(values: Array, counts: Array) -> bool:
    """Whether 255 fills most of a picture whose other values are small, and not all 0."""
    if len(values) < 2 or values[-1] != VOID:
        return False
    is_majority = 2 * counts[-1] > counts.sum()
    return bool(is_majority and 0 < values[-2] <= defaults.MAX_CLASS_NUMBER)


def holds_class_numbers(numbers: Array, rgba: Array, *, is_palette: bool) -> bool:
    """Whether `numbers` `(H,W)` are classes, given how they appear in `rgba` `(H,W,4)`."""
    alpha = rgba[..., 3]
    if not is_palette and alpha.min() < 255:
        # On a transparent layer, black is paint, and so is any grey that can be seen.
        return bool(numbers.max() <= defaults.MAX_CLASS_NUMBER and numbers[alpha > 0].all())
    histogram = _histogram(numbers, rgba)
    if _has_soft_edges(histogram):
        return False
    if is_palette and _is_paint_palette(histogram):
        return False
    if not is_palette and _has_ringing(histogram.values):
        return False
    if _has_canvas(histogram, is_palette=is_palette):
        return has_void_background(histogram.values, histogram.counts)
    return True


def _histogram(numbers: Array, rgba: Array) -> _Histogram:
    values, first, counts = np.unique(numbers, return_index=True, return_counts=True)
    samples = rgba.reshape(-1, 4)[first].astype(int)
    return _Histogram(values, counts, colors=samples[:, :3], alphas=samples[:, 3])


def _has_soft_edges(histogram: _Histogram) -> bool:
    """Many values come from a soft brush, unless they count up from a background of 0."""
    values = histogram.values
    if len(values) <= defaults.MAX_CLASS_COUNT:
        return False
    is_consecutive = values[-1] <= len(values) < 256
    is_mostly_zero = values[0] == 0 and 2 * histogram.counts[0] > histogram.counts.sum()
    return not (is_consecutive and is_mostly_zero)


def _is_paint_palette(histogram: _Histogram) -> bool:
    """In a paint program's palette, 0 is just another colour, and black has another index."""
    is_zero_visible = histogram.values[0] == 0 and histogram.alphas[0] > 0
    return bool(is_zero_visible and histogram.starts_with_paint and histogram.is_black.any())


def _has_ringing(values: Array) -> bool:
    """Whether bright values come in the clusters that lossy compression leaves."""
    if values[-1] <= defaults.MAX_CLASS_NUMBER:
        return False
    near_pairs = (np.diff(values[1:]) < defaults.RINGING_STEP).sum()
    return bool(near_pairs > defaults.MAX_RINGING_PAIRS)


def _has_canvas(histogram: _Histogram, *, is_palette: bool) -> bool:
    """Whether the commonest value is not 0, and yet appears as a blank canvas."""
    commonest = histogram.counts.argmax()
    if histogram.values[commonest] == 0:
        return False
    is_transparent = histogram.alphas[commonest] == 0
    is_white = histogram.colors[commonest].min() >= defaults.MIN_CANVAS_WHITE
    if is_transparent or is_white:
        return True
    return bool(is_palette and histogram.is_black[commonest] and histogram.starts_with_paint)
