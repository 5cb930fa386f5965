"""The range that a method's parameters refer to: the picture's own, unless that would hide it."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpuseg.core.tensors import Array, as_float
from gpuseg.image.pixel_sample import PixelSample
from gpuseg.image.raster import Raster

_BIT_DEPTHS = (8, 10, 12, 14, 16)
# A picture's bulk is its range without this share at either end. What lies this many of its widths
# off sets no scale; the scale then takes in what lies within the second number of widths.
_TAIL, _FAR, _NEAR = 0.05, 12.0, 2.0
# Channels are scaled one by one if the joint range is this many times that of one. Three channels
# may be colours, which differ more.
_UNEQUAL, _UNEQUAL_COLORS = 4.0, 8.0
# Far values count for this many times the variance of all the rest, and lie at least this far out.
_SAY, _LEAST_REACH = 4.0, 2.0
# The share of the range that `bounded` adds for values beyond it.
_MARGIN = 0.5


class Scale(NamedTuple):
    """The values that become 0 and 1, `(B, 1 or C, 1, …)`.

    `reach` `(B, 1, 1, …)` is None unless some values lie far outside. It is then how far outside
    they should count in a sum of squares, or 0 for a sample that has none.
    """

    low: Tensor
    high: Tensor
    reach: Tensor | None = None


def joint(low: Tensor, high: Tensor) -> Scale:
    """One range for all channels."""
    return Scale(low.amin(1, keepdim=True), high.amax(1, keepdim=True))


def stated(batch: Raster, low: Tensor) -> Scale:
    """The batch's `value_range`, shaped as the extremes `low` are."""
    pairs = np.reshape(np.array(batch.value_range), (-1, 2)).T.tolist()
    start, end = (torch.cat([torch.full_like(low[:, :1], x) for x in row], 1) for row in pairs)
    return Scale(start, end)


def estimated(
    batch: Raster, surveys: list[PixelSample], low: Tensor, high: Tensor
) -> tuple[Scale, list[str]]:
    """From the channels' extremes `low` and `high`, and what to tell the user of any guess."""
    is_stated = batch.value_range is not None
    scale = stated(batch, low) if is_stated else joint(low, high)
    notes: list[str] = []
    for index, survey in enumerate(surveys):
        if is_stated:
            ends = np.broadcast_to(np.array(batch.value_range), (len(survey.low), 2)).T
        elif (ends := _guessed(survey, notes)) is None:  # type: ignore[assignment]
            continue
        else:
            scale = scale._replace(
                low=scale.low.expand_as(low).clone(), high=scale.high.expand_as(low).clone()
            )
            for part, end in zip(scale[:2], ends, strict=True):
                part[index] = low.new_tensor(end).view(low.shape[1:])
        if reach := _reach(batch, index, survey, ends):
            reaches = torch.zeros_like(low[:, :1]) if scale.reach is None else scale.reach
            reaches[index] = reach
            scale = scale._replace(reach=reaches)
    return scale, notes


def _guessed(survey: PixelSample, notes: list[str]) -> Array | None:
    """The low and the high of each channel, `(2, C)`, or None for the joint extremes."""
    extremes, bulk = np.stack([survey.low, survey.high]), np.stack(survey.quantiles(_TAIL))
    own = _trimmed(survey, extremes, bulk)
    widths, whole = own[1] - own[0], own[1].max() - own[0].min()
    narrow = (widths > 0) & (widths * (_UNEQUAL_COLORS if len(widths) == 3 else _UNEQUAL) < whole)
    if narrow.any() and not _is_8_bit_color(survey):
        # Noise alone is not blown up: such a channel keeps the gain of the widest.
        telling = survey.structured() | survey.structured(_TAIL)
        if (narrow & telling).any():
            notes.append("its channels differ widely in range, so each is scaled by its own")
            return np.stack([own[0], own[0] + np.where(telling, widths, widths.max())])
    extremes, bulk = (np.stack([x[0].min(), x[1].max()])[:, None] for x in (extremes, bulk))
    if ((ends := _trimmed(survey, extremes, bulk)) == extremes).all():
        return None
    notes.append(
        f"a small part lies far outside the range of the rest, {ends[0, 0]:g} to {ends[1, 0]:g}, "
        "and does not set the scale"
    )
    return np.broadcast_to(ends, own.shape)


def _trimmed(survey: PixelSample, extremes: Array, bulk: Array) -> Array:
    """`extremes` `(2, 1 or C)` without what lies far from the `bulk`, if that has anything to show."""
    width = bulk[1] - bulk[0]
    far = abs(extremes - bulk) > _FAR * width
    if not far.any():
        return extremes
    telling = survey.structured(_TAIL)
    low, high = (bulk[0] - _NEAR * width)[:, None], (bulk[1] + _NEAR * width)[:, None]
    values = survey.pixels.reshape(len(width), -1)
    near = np.where((values >= low) & (values <= high), values, bulk[0][:, None])
    far &= telling.reshape(len(width), -1).any(1)
    return np.where(far, np.stack([near.min(1), near.max(1)]), extremes)


def _is_8_bit_color(survey: PixelSample) -> bool:
    """Three channels on one lattice of 256 levels are a photograph, whatever its type."""
    if len(survey.low) != 3:
        return False
    levels = np.unique(survey.ordered)
    return bool(len(levels) < 2 or np.ptp(levels) < 256 * np.diff(levels).min())


def _reach(batch: Raster, index: int, survey: PixelSample, ends: Array) -> float:
    low, width = ends[0], ends[1] - ends[0]
    beyond = np.maximum(low - survey.low, survey.high - ends[1]) / width
    if beyond.max() <= _NEAR:
        return 0
    sample, channel = batch.values[index].detach(), int(beyond.argmax())
    far = (as_float(sample[channel]) - float(low[channel] + width[channel] / 2)).abs()
    far = far > float(width[channel] * (0.5 + _NEAR))
    valid = torch.ones_like(far) if batch.valid is None else batch.valid[index]
    share = max(int((far & valid).sum()), 1) / int(valid.sum())
    variance = ((survey.pixels - low[:, None]) / width[:, None]).clip(0, 1).var(1).sum()
    return max(math.sqrt(_SAY * variance / share), _LEAST_REACH)


def widened(scale: Scale | None, found: Scale) -> Scale:
    """A stream's one `scale`, once frames with those of `found` have joined it.

    It never narrows, and the first frame decides whether each channel has a range of its own.
    """
    apart = ((found.low != found.low[:, :1]) | (found.high != found.high[:, :1])).any(1, True)
    if scale is None:
        first = Scale(found.low[:1], found.high[:1])
        scale = first if apart[0] else joint(first.low, first.high)
    low, high = found[:2] if scale.low.shape[1] > 1 else joint(found.low, found.high)[:2]
    if scale.low.shape[1] > 1:
        low, high = low.where(apart, scale.low), high.where(apart, scale.high)
    reaches = [x for x in (scale.reach, found.reach) if x is not None]
    return Scale(
        low.amin(0, keepdim=True).minimum(scale.low),
        high.amax(0, keepdim=True).maximum(scale.high),
        reaches[0].amax(0, keepdim=True) if reaches else None,
    )


def softened(data: Tensor, reach: Tensor | float = _MARGIN) -> Tensor:
    """The same within 0–1. Values beyond keep their order, but come no further out than `reach`."""
    inner = data.clamp(0, 1)
    return inner + reach * torch.tanh((data - inner) / reach)


def white_level(high: Tensor) -> Tensor:
    """The top of the least usual bit depth that holds `high`: cameras put 12 bits in uint16."""
    white = high
    for bits in reversed(_BIT_DEPTHS):
        white = torch.where(high < 2**bits, 2**bits - 1, white)
    return white


def nominal_white(high: Tensor) -> Tensor:
    """As `white_level`, for values of any type: up to 2 they are taken to be meant as 0–1."""
    return torch.where(high <= 2, 1, white_level(high))
