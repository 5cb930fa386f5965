"""Find the dark panels that hold light letters, on a page whose other ink is dark."""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.ops.filters import gaussian
from gpuseg.ops.morphology import dilated, eroded
from gpuseg.pipelines.text import defaults, tones

# Pixels: the blur alone makes an edge this wide on each side.
_LEAST_RIM = 2


class Panels(NamedTuple):
    """The panels of one page.

    Attributes:
        mask: `(1, 1, H, W)`, with their letters.
        gain: At each pixel, the factor that gives its inverted panel the tone of the paper.
        rim: The half-width of their soft edge.
    """

    mask: Tensor
    gain: Tensor
    rim: int


class _Pieces(NamedTuple):
    """The connected pieces of a mask. Each array but `labels` has a row for each, after one for 0.

    Attributes:
        boxes: Top, bottom, left and right.
        outside: The flat index of a pixel that touches the piece from outside.
    """

    labels: np.ndarray
    areas: np.ndarray
    outlines: np.ndarray
    boxes: np.ndarray
    outside: np.ndarray

    @property
    def heights(self) -> np.ndarray:
        return self.boxes[:, 1] - self.boxes[:, 0]

    @property
    def widths(self) -> np.ndarray:
        """Of a stroke with that area and outline."""
        return 2 * self.areas / self.outlines.clip(min=1)

    def means(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.labels.ravel(), values.ravel()) / self.areas.clip(min=1)

    def window(self, piece: int, margin: int) -> tuple[slice, slice]:
        top, bottom, left, right = self.boxes[piece]
        rows = slice(max(top - margin, 0), bottom + margin)
        return rows, slice(max(left - margin, 0), right + margin)

    def surrounding(self, others: "_Pieces") -> np.ndarray:
        """For each piece, the one of the `others` that it lies in."""
        return others.labels.ravel()[self.outside]


def find_panels(luma: Tensor, paper: Tensor) -> Panels | None:
    """A panel is a dark piece that encloses several light letters, and has nothing darker beside them.

    A stain or a highlight has dark writing in it, the holes of a bold letter are too few or too
    round, and a table's cells outweigh its rules.
    """
    soft = tones.as_bytes(gaussian(luma, defaults.FIRST_BLUR))
    is_dark = _is_dark(soft, paper)[0, 0].cpu().numpy()
    light = _pieces(~is_dark, diagonal=True)
    is_enclosed = _mean_around(light, is_dark) > defaults.PANEL_SHARE
    is_stroke = light.outlines**2 > defaults.LETTER_ELONGATION * light.areas
    is_letter = is_enclosed & is_stroke & (light.heights >= defaults.LEAST_LETTER_HEIGHT)
    if is_letter.sum() < defaults.PANEL_LETTERS:
        return None

    soft = soft[0, 0].cpu()
    behind = _tone_behind(light, is_dark, soft.numpy())
    dark = _pieces(is_dark, diagonal=False)
    owners = np.where(is_enclosed, light.surrounding(dark), 0)
    is_letter &= (owners > 0) & _stands_out(light, behind, soft)

    gain = torch.zeros(is_dark.shape)
    strokes = []
    for piece in np.flatnonzero(np.bincount(owners[is_letter]) >= defaults.PANEL_LETTERS).tolist():
        window = dark.window(piece, defaults.WIDEST_RADIUS)
        letters = np.flatnonzero(is_letter & (owners == piece))
        height = int(np.median(light.heights[letters].repeat(light.areas[letters])))
        stroke = max(_LEAST_RIM, round(float(np.median(light.widths[letters]))))
        filled = _filled(piece, owners == piece, light, dark, window)
        if _count_with_room(letters, height, filled, light, window) >= defaults.PANEL_LETTERS:
            tone = float(np.median(behind[letters]))
            gain[window].masked_fill_(_trimmed(filled, stroke, height), float(paper) / (255 - tone))
            strokes.append(stroke)
    if not strokes:
        return None
    gain = gain.to(luma)[None, None]
    return Panels(gain > 0, gain, min(strokes))


def _is_dark(soft: Tensor, paper: Tensor) -> Tensor:
    """Well below the `paper`'s tone, and no part of a thin light stroke."""
    is_deep = soft < (1 - defaults.PANEL_DEPTH) * paper
    ridges = soft - tones.opening(soft, defaults.LEAST_CLOSING_RADIUS)
    half_peak = dilated(ridges, defaults.STROKE_PEAK_RADIUS) >> 1
    return is_deep & (ridges <= half_peak.clamp_(min=defaults.PANEL_CONTRAST))


def _pieces(mask: np.ndarray, *, diagonal: bool) -> _Pieces:
    from scipy import ndimage

    labels, count = ndimage.label(mask, np.ones((3, 3)) if diagonal else None)
    pieces = labels.ravel()
    width = mask.shape[1]

    # All is measured on the runs of pixels along rows and columns, each of which has two ends.
    lefts = np.flatnonzero(_run_starts(mask))
    rights = np.flatnonzero(_run_starts(mask[:, ::-1])[:, ::-1]) + 1
    tops = np.flatnonzero(_run_starts(mask.T).T)
    owners = pieces[lefts]
    areas = np.bincount(owners, rights - lefts, count + 1).astype(np.int64)
    areas[0] = mask.size - areas.sum()
    outlines = 2 * np.bincount(np.concatenate([owners, pieces[tops]]), minlength=count + 1)

    rows, columns = np.divmod(lefts, width)
    first = _extremes(np.minimum, lefts, owners, count)
    boxes = [
        first // width,
        _extremes(np.maximum, rows + 1, owners, count),
        _extremes(np.minimum, columns, owners, count),
        _extremes(np.maximum, columns + rights - lefts, owners, count),
    ]
    # Above a piece's first pixel is what surrounds it. One at the top of the page has nothing.
    outside = np.where(first < width, first, first - width)
    return _Pieces(labels, areas, outlines, np.stack(boxes, 1), outside)


def _run_starts(mask: np.ndarray) -> np.ndarray:
    """The first pixel of each run along a row."""
    starts = mask.copy(order="K")
    starts[:, 1:] &= ~mask[:, :-1]
    return starts


def _extremes(extreme: np.ufunc, values: np.ndarray, owners: np.ndarray, count: int) -> np.ndarray:
    """Of the values that each of `count` pieces owns, after a 0."""
    found = np.zeros(count + 1, np.int64)
    found[owners] = values
    extreme.at(found, owners, values)
    return found


def _mean_around(pieces: _Pieces, values: np.ndarray) -> np.ndarray:
    """In each piece's box, grown by some of its stroke widths."""
    height, width = values.shape
    margins = np.ceil(defaults.PANEL_MARGIN * pieces.widths).astype(int)
    grown = pieces.boxes + margins[:, None] * [-1, 1, -1, 1]
    top, bottom, left, right = grown.clip(0, [height, height, width, width]).T
    fits_32_bits = int(values.max()) * values.size < 2**31
    sums = np.zeros((height + 1, width + 1), np.int32 if fits_32_bits else np.int64)
    sums[1:, 1:] = values
    torch.from_numpy(sums).cumsum_(1)
    for above, row in itertools.pairwise(sums):  # Far faster than a sum down each column.
        row += above
    total = sums[bottom, right] - sums[top, right] - sums[bottom, left] + sums[top, left]
    return total / ((bottom - top) * (right - left)).clip(min=1)


def _tone_behind(light: _Pieces, is_dark: np.ndarray, luma: np.ndarray) -> np.ndarray:
    """Of the dark pixels round each light piece, but for their soft rim. It is NaN if there are none."""
    is_inner = eroded(torch.from_numpy(is_dark), 1).numpy()
    share = _mean_around(light, is_inner)
    return _mean_around(light, luma * is_inner) / np.where(share > 0, share, np.nan)


def _stands_out(light: _Pieces, behind: np.ndarray, luma: Tensor) -> np.ndarray:
    """Whether each light piece is much further from the tone behind it than anything dark nearby is."""
    darkest = light.means(eroded(luma, defaults.POLARITY_RADIUS).numpy())
    return light.means(luma.numpy()) - behind > defaults.LETTER_OVER_DARKEST * (behind - darkest)


def _filled(
    piece: int, is_hole: np.ndarray, light: _Pieces, dark: _Pieces, window: tuple[slice, slice]
) -> Tensor:
    """A dark piece with those holes, and with the islands in them."""
    is_part = is_hole[dark.surrounding(light)]
    is_part[0] = False
    is_part[piece] = True
    return torch.from_numpy(is_part[dark.labels[window]] | is_hole[light.labels[window]])


def _count_with_room(
    letters: np.ndarray, height: int, filled: Tensor, light: _Pieces, window: tuple[slice, slice]
) -> int:
    """The letters that lie where the panel has room for a word: their height, and twice as wide."""
    solid = tones.opening(filled, (height // 2, height)).numpy()
    inside = np.bincount(light.labels[window][solid], minlength=len(light.areas))
    return int((2 * inside[letters] > light.areas[letters]).sum())


def _trimmed(filled: Tensor, stroke: int, height: int) -> Tensor:
    """Without the rules and dark letters that touch it, and with the letters that cut its edge."""
    solid = tones.opening(tones.closing(filled, stroke), (stroke + 1, 2 * height // 3))
    reach = defaults.NOTCH_HEIGHTS * height
    padded = functional.pad(solid.byte(), (reach, reach), mode="replicate")
    return tones.closing(padded, (0, reach))[:, reach:-reach] > 0
