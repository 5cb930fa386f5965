"""What colours say of a window's objects. Masks and cues are `(1, objects, h, w)`."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.ops import filters
from gpuseg.pipelines.track import defaults

# Smaller exponents would give subnormal numbers, which are slow.
_LEAST_EXPONENT = -30.0


def some_of(points: Tensor, is_chosen: Tensor, count: int) -> Tensor:
    """Up to `count` rows of `points` `(N, F)`, evenly from those that `is_chosen`."""
    places = is_chosen.flatten().nonzero()[:, 0]
    count = min(count, len(places))
    steps = torch.arange(count, device=places.device)
    return points[places[(2 * steps + 1) * len(places) // (2 * count or 1)]]


def as_rows(image: Tensor) -> Tensor:
    return image[0].flatten(1).T


def density(at: Tensor, sample: Tensor) -> Tensor:
    """`(N,)`: of the colours in `sample` `(M, 3)`, at the colours `at` `(N, 3)`."""
    return _likeness(at, sample).sum(1) / max(len(sample), 1)


def _likeness(first: Tensor, second: Tensor) -> Tensor:
    exponents = -torch.cdist(first, second).square() / (2 * defaults.COLOR_SPREAD**2)
    return exponents.clamp(min=_LEAST_EXPONENT).exp()


class Palette(NamedTuple):
    """A few colours of one window, of which half are from its objects.

    Attributes:
        codewords: `(K, 3)`.
        codes: `(pixels,)`: the nearest to each pixel.
    """

    codewords: Tensor
    codes: Tensor

    @classmethod
    def of(cls, colors: Tensor, is_object: Tensor) -> "Palette":
        points, half = as_rows(colors), defaults.CODEWORDS // 2
        codewords = torch.cat([some_of(points, side, half) for side in (is_object, ~is_object)])
        return cls(codewords, nearest(colors, codewords))

    def first_colors(self, inside: Tensor, outside: Tensor) -> Tensor:
        """`(pixels,)`: the log-ratio of the densities of two samples of colours."""
        sides = [density(self.codewords, sample) for sample in (inside, outside)]
        return _log_ratio(*sides)[self.codes]


def nearest(colors: Tensor, codewords: Tensor) -> Tensor:
    halved_squares = codewords.square().sum(1) / 2
    return torch.addmm(halved_squares, as_rows(colors), codewords.T, alpha=-1).min(1).indices


def _log_ratio(inside: Tensor, outside: Tensor) -> Tensor:
    floor = defaults.DENSITY_FLOOR / defaults.CODEWORDS
    ratio = ((inside + floor) / (outside + floor)).log()
    return ratio.clamp(-defaults.MOST_LOG_RATIO, defaults.MOST_LOG_RATIO)


def local_colors(palette: Palette, past_colors: Tensor, masks: Tensor) -> Tensor:
    """The log-ratio of each pixel's colour on each object and off it, nearby in the last frame."""
    height, width = masks.shape[2:]
    rows, columns = (math.ceil(length / defaults.CELL) for length in (height, width))
    y, x = (torch.arange(n, device=masks.device) // defaults.CELL for n in (height, width))
    count = len(palette.codewords)
    cells = count * (y[:, None] * columns + x).flatten()

    sides = torch.cat([masks, torch.ones_like(masks[:, :1])], 1)[0].flatten(1)
    bins = cells + nearest(past_colors, palette.codewords)
    counts = sides.new_zeros(len(sides), rows * columns * count).index_add_(1, bins, sides)
    counts = counts.view(-1, rows, columns, count) @ _likeness(palette.codewords, palette.codewords)
    counts = filters.gaussian(counts.permute(0, 3, 1, 2).contiguous(), defaults.CELL_BLUR)

    inside, outside = counts[:-1], (counts[-1] - counts[:-1]).clamp(min=0)
    inside, outside = (
        side / (side.sum(1, keepdim=True) + defaults.CELL**2) for side in (inside, outside)
    )
    table = _log_ratio(inside, outside).permute(0, 2, 3, 1).flatten(1)
    return table[:, cells + palette.codes].view_as(masks)
