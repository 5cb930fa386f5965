"""The range that a method's parameters refer to: the picture's own, unless that would hide it."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpuseg.core.notes import Note
from gpuseg.core.tensors import Array, as_float
from gpuseg.image import defaults
from gpuseg.image.pixel_sample import PixelSample
from gpuseg.image.raster import Raster

_BIT_DEPTHS = (8, 10, 12, 14, 16)
# White by the type alone, whatever the values are.
TYPE_WHITES = {torch.uint8: 255, torch.uint16: 65535}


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
    batch: Raster, samples: list[PixelSample], low: Tensor, high: Tensor
) -> tuple[Scale, list[Note]]:
    """From the channels' extremes `low` and `high`, and what to tell the user of any guess."""
    scale = joint(low, high) if batch.value_range is None else stated(batch, low)
    notes: list[Note] = []
    for index, sample in enumerate(samples):
        if batch.value_range is not None:
            ends = np.broadcast_to(np.array(batch.value_range), (len(sample.low), 2)).T
        elif (guess := _guessed(sample, notes)) is not None:
            ends = guess
            scale = _with_ends(scale, index, ends, low)
        else:
            continue
        if reach := _reach(batch, index, sample, ends):
            reaches = torch.zeros_like(low[:, :1]) if scale.reach is None else scale.reach
            reaches[index] = reach
            scale = scale._replace(reach=reaches)
    return scale, notes


def _with_ends(scale: Scale, index: int, ends: Array, like: Tensor) -> Scale:
    """With other `ends` `(2, C)` for one picture of the batch."""
    low = scale.low.expand_as(like).clone()
    high = scale.high.expand_as(like).clone()
    low[index] = like.new_tensor(ends[0]).view(like.shape[1:])
    high[index] = like.new_tensor(ends[1]).view(like.shape[1:])
    return scale._replace(low=low, high=high)


def _guessed(sample: PixelSample, notes: list[Note]) -> Array | None:
    """The low and the high of each channel, `(2, C)`, or None for the joint extremes."""
    extremes, bulk = (
        np.stack([sample.low, sample.high]),
        np.stack(sample.quantiles(defaults.SCALE_TAIL)),
    )
    own = _trimmed(sample, extremes, bulk)
    widths = own[1] - own[0]
    narrow = _narrow(own)
    if (own != extremes).any():
        # A bright object may count as far in one channel and not in the next. That is no unequal gain.
        narrow &= _narrow(extremes) | _narrow(bulk)
    if narrow.any() and not _is_8_bit_color(sample):
        # Noise alone is not blown up: such a channel keeps the gain of the widest.
        has_structure = sample.structured() | sample.structured(defaults.SCALE_TAIL)
        if (narrow & has_structure).any():
            message = "its channels differ widely in range, so each is scaled by its own"
            notes.append(Note("channel_scale", message))
            return np.stack([own[0], own[0] + np.where(has_structure, widths, widths.max())])
    extremes, bulk = (np.stack([x[0].min(), x[1].max()])[:, None] for x in (extremes, bulk))
    if ((ends := _trimmed(sample, extremes, bulk)) == extremes).all():
        return None
    message = (
        f"a small part lies far outside the range of the rest, {ends[0, 0]:g} to {ends[1, 0]:g}, "
        "and does not set the scale"
    )
    notes.append(Note("far_values", message))
    return np.broadcast_to(ends, own.shape)


def _narrow(ends: Array) -> Array:
    """Which channels span a small part of the joint range, by their `ends` `(2, C)`."""
    widths = ends[1] - ends[0]
    ratio = defaults.UNEQUAL_COLORS if len(widths) == 3 else defaults.UNEQUAL_CHANNELS
    return (widths > 0) & (widths * ratio < ends[1].max() - ends[0].min())


def _trimmed(sample: PixelSample, extremes: Array, bulk: Array) -> Array:
    """`extremes` `(2, 1 or C)` without what lies far from the `bulk`, if that has anything to show."""
    width = bulk[1] - bulk[0]
    far = abs(extremes - bulk) > defaults.FAR_DISTANCE * width
    if not far.any():
        return extremes
    has_structure = sample.structured(defaults.SCALE_TAIL)
    low, high = (
        (bulk[0] - defaults.NEAR_DISTANCE * width)[:, None],
        (bulk[1] + defaults.NEAR_DISTANCE * width)[:, None],
    )
    values = sample.pixels.reshape(len(width), -1)
    near = np.where((values >= low) & (values <= high), values, bulk[0][:, None])
    far &= has_structure.reshape(len(width), -1).any(1)
    return np.where(far, np.stack([near.min(1), near.max(1)]), extremes)


def _is_8_bit_color(sample: PixelSample) -> bool:
    """Three channels on one lattice of 256 levels are a photograph, whatever its type."""
    if len(sample.low) != 3:
        return False
    levels = np.unique(sample.ordered)
    return bool(len(levels) < 2 or np.ptp(levels) < 256 * np.diff(levels).min())


def _reach(batch: Raster, index: int, sample: PixelSample, ends: Array) -> float:
    low, width = ends[0], ends[1] - ends[0]
    beyond = np.maximum(low - sample.low, sample.high - ends[1]) / width
    if beyond.max() <= defaults.NEAR_DISTANCE:
        return 0
    channel = int(beyond.argmax())
    middle = float(low[channel] + width[channel] / 2)
    distances = (as_float(batch.values[index, channel].detach()) - middle).abs()
    far = distances > float(width[channel] * (0.5 + defaults.NEAR_DISTANCE))
    valid = torch.ones_like(far) if batch.valid is None else batch.valid[index]
    share = max(int((far & valid).sum()), 1) / int(valid.sum())
    variance = ((sample.pixels - low[:, None]) / width[:, None]).clip(0, 1).var(1).sum()
    return max(math.sqrt(defaults.FAR_WEIGHT * variance / share), defaults.LEAST_REACH)


def widened(scale: Scale | None, found: Scale) -> Scale:
    """A stream's one `scale`, once frames with those of `found` have joined it.

    It never narrows, and the first frame decides whether each channel has a range of its own.
    """
    apart = ((found.low != found.low[:, :1]) | (found.high != found.high[:, :1])).any(1, True)
    if scale is None:
        first = Scale(found.low[:1], found.high[:1])
        scale = first if apart[0] else joint(first.low, first.high)
    if scale.low.shape[1] > 1:
        low, high = found.low.where(apart, scale.low), found.high.where(apart, scale.high)
    else:
        low, high, _ = joint(found.low, found.high)
    reaches = [x for x in (scale.reach, found.reach) if x is not None]
    return Scale(
        low.amin(0, keepdim=True).minimum(scale.low),
        high.amax(0, keepdim=True).maximum(scale.high),
        reaches[0].amax(0, keepdim=True) if reaches else None,
    )


def softened(data: Tensor, reach: Tensor | float = defaults.FAR_MARGIN) -> Tensor:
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
