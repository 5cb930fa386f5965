"""The least and the most that a screen's background may be, given that text is thin."""

from typing import NamedTuple

from torch import Tensor

from gpuseg.pipelines.text import cells, defaults, tones


class Bounds(NamedTuple):
    """In bytes, for each pixel and channel."""

    least: Tensor
    most: Tensor


def by_width(pixels: Tensor, stroke: int) -> Bounds:
    """An opening and a closing, which keep every step edge and every area wider than `stroke`."""
    return Bounds(tones.opening(pixels, stroke // 2), tones.closing(pixels, stroke // 2))


def by_width_of_boxes(pixels: Tensor, stroke: int) -> Bounds:
    """Likewise, but a box counts as one area, though its lettering cuts it into thin parts."""
    most = tones.closing(without_lettering(pixels, stroke), stroke // 2)
    least = 255 - tones.closing(without_lettering(255 - pixels, stroke), stroke // 2)

    # A box with narrow margins is also dark lettering on a light page. Its commoner tone decides.
    overlap = least.maximum(most) - most
    lightness = pixels.minimum(least).maximum(most) - most
    balance = cells.local_mean(2 * lightness.short() - overlap, defaults.CELL)
    is_light = cells.repeated(balance > 0, defaults.CELL, pixels.shape[2:])
    return Bounds(least.where(is_light, least.minimum(most)), most.maximum(least * is_light))


def without_lettering(pixels: Tensor, stroke: int) -> Tensor:
    """Without the thin light strokes that have a long dark margin both above and below them."""
    margins = tones.closing(pixels, (1, stroke))
    between_margins = tones.opening(margins, (round(defaults.LETTERING_HEIGHT * stroke / 2), 0))
    without_strokes = tones.opening(pixels, round(defaults.LETTERING_STROKE * stroke / 2))
    # A margin has the tone that is behind the strokes. A blurred line of small text is only grey.
    halfway = without_strokes + ((pixels - without_strokes) >> 1)
    return without_strokes.maximum(between_margins).where(between_margins <= halfway, pixels)
