"""Values that are no measurements, though nothing declares so: sentinels, padding, hot and dead pixels."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from gpuseg.core.notes import Note
from gpuseg.core.tensors import Array, as_float
from gpuseg.image import defaults
from gpuseg.image.pixel_sample import PixelSample
from gpuseg.image.raster import Raster
from gpuseg.ops import nodata

_NEIGHBORS = np.array([step for step in itertools.product((-1, 0, 1), repeat=2) if any(step)])
_EIGHT_TO_SIXTEEN_BITS = 257

# From the values of a batch to bool `(B, *space)`: the pixels that the caller has marked or boxed.
Claims: TypeAlias = Callable[[Tensor], Tensor]


class _Sentinel(NamedTuple):
    """The kind of its note, where it lies, and a value for it that is as far out as the rest is wide."""

    kind: str
    pixels: Tensor
    stand_in: float


def without_sentinels(
    batch: Raster, samples: list[PixelSample], claims: Claims | None = None
) -> tuple[Raster, list[Note]]:
    """With undeclared codes and padding marked as missing, unless the caller `claims` some of them."""
    notes = []
    mended = batch
    for (index, sample), sign in itertools.product(enumerate(samples), (-1, 1)):
        value = float(sample.low.min() if sign < 0 else sample.high.max())
        if _is_in_stated_range(batch, value):
            continue
        sentinel = _find_sentinel(batch.values[index].detach(), sample, value, sign)
        if sentinel is None:
            continue
        if claims is None or not (claims(batch.values)[index] & sentinel.pixels).any():
            mended = _as_missing(mended, index, sentinel.pixels)
            message = f"the value {value:g} looks like padding or a code, so it counts as missing"
            notes.append(Note(sentinel.kind, message))
        elif sign * (value - sentinel.stand_in) > 0:
            mended = _drawn_in(mended, index, value, sentinel.stand_in)
            message = (
                f"the value {value:g} looks like padding or a code, but lies under your marks, "
                f"so it counts as {sentinel.stand_in:g}"
            )
            notes.append(Note(sentinel.kind, message))
    if notes and mended.valid is not None:
        mended = replace(mended, values=nodata.filled(mended.values, mended.valid[:, None]))
    return mended, notes


def _is_in_stated_range(batch: Raster, value: float) -> bool:
    ends = batch.value_range
    return ends is not None and bool(np.min(ends) <= value <= np.max(ends))


def _as_missing(batch: Raster, index: int, pixels: Tensor) -> Raster:
    if batch.valid is None:
        valid = pixels.new_ones(len(batch), *pixels.shape)
    else:
        valid = batch.valid.clone()
    valid[index] &= ~pixels
    return replace(batch, valid=valid)


def _drawn_in(batch: Raster, index: int, value: float, stand_in: float) -> Raster:
    values = batch.values.clone()
    picture = as_float(values[index])
    values[index] = picture.masked_fill(picture == value, stand_in).to(values.dtype)
    return replace(batch, values=values)


def _find_sentinel(
    picture: Tensor, sample: PixelSample, value: float, sign: int
) -> _Sentinel | None:
    """Where the extreme `value` stands for no data, if it does."""
    is_code = value in defaults.NODATA_CODES or abs(value) > defaults.HUGE_CODE
    if not is_code and not _may_be_padding(sample, value):
        return None
    others = ~(sample.pixels == value).any(0)
    if others.sum() < defaults.LEAST_BESIDE_SENTINEL:
        return None
    rest = sample.only(others)
    low, high = rest.pixels.min(), rest.pixels.max()
    stand_in = float(2 * low - high if sign < 0 else 2 * high - low)
    distance = _distance(rest, value, sign)
    if is_code and distance > defaults.CODE_DISTANCE:
        return _Sentinel("nodata", (as_float(picture) == value).any(0), stand_in)
    least = defaults.PADDING_DISTANCE if value == 0 else defaults.NEGATIVE_PADDING_DISTANCE
    if distance <= least or not _is_measurement(rest, value):
        return None
    pixels = (as_float(picture) == value).all(0)
    return _Sentinel("padding", pixels, stand_in) if _lines_the_rim(pixels) else None


def _may_be_padding(sample: PixelSample, value: float) -> bool:
    """Whether it is a value that scanners pad with, and that is no tone of an ordinary picture.

    Black and white are tones, as round a product in a studio. So 0 counts only in data that is not RGB
    and has more levels than 8 bits hold.
    """
    if value <= defaults.BELOW_AIR:
        return value.is_integer()
    return value == 0 and len(sample.low) != 3 and sample.high.max() > 255


def _is_measurement(rest: PixelSample, padding: float) -> bool:
    """Whether the `rest` is a sensor's counts, with noise and structure. A drawing has no noise."""
    if padding == 0 and (
        np.any(rest.pixels % 1) or not np.any(rest.pixels % _EIGHT_TO_SIXTEEN_BITS)
    ):
        return False
    if (rest.pixels != rest.neighbors).mean() <= 0.5:
        return False
    inner = rest.only((rest.neighbors != padding).any(0))
    return bool(inner.pixels.size and inner.structured(defaults.OUTLIER_TAIL).any())


def _lines_the_rim(pixels: Tensor) -> bool:
    rim = [pixels.select(axis, end).flatten() for axis in range(pixels.ndim) for end in (0, -1)]
    return bool(torch.cat(rim).float().mean() >= defaults.PADDING_RIM_SHARE)


def _distance(rest: PixelSample, value: float, sign: int) -> float:
    """From the `rest` to `value`, in widths of the bulk, in the channel where that is greatest."""
    low, high = rest.quantiles(defaults.OUTLIER_TAIL)
    low, high = np.where(low < high, (low, high), rest.quantiles(0))
    nearest = rest.quantiles(defaults.FLAW_SHARE)[sign > 0]
    return (sign * (value - nearest) / np.where(low < high, high - low, np.inf)).max()


class _Flaws(NamedTuple):
    """The indices of hot or dead pixels in one channel, and the values to put there."""

    places: tuple[Array, ...]
    medians: Array

    def only(self, chosen: Array) -> "_Flaws":
        return _Flaws(tuple(axis[chosen] for axis in self.places), self.medians[chosen])


def without_hot_pixels(batch: Raster, samples: list[PixelSample]) -> tuple[Raster, list[Note]]:
    """With each lone, extreme value replaced by its neighbours' median, and what to tell the user."""
    values = batch.values
    count = 0
    for index, sample in enumerate(samples):
        bulk = np.stack(sample.quantiles(defaults.OUTLIER_TAIL), 1)
        fence = defaults.HOT_PIXEL_FENCE * (bulk[:, 1] - bulk[:, 0])
        beyond = np.maximum(bulk[:, 0] - sample.low, sample.high - bulk[:, 1])
        for channel in np.flatnonzero(beyond > 2 * fence).tolist():
            plane = as_float(values[index, channel])
            flaws = _flaws_in(plane, batch, index, channel, bulk)
            if not len(flaws.medians):
                continue
            if count == 0:
                values = values.clone()
            values[index, channel] = _mended(plane, flaws).to(values.dtype)
            count += len(flaws.medians)
    if count == 0:
        return batch, []
    if batch.valid is not None:
        values = nodata.filled(values, batch.valid[:, None])
    message = "the values of hot or dead pixels were replaced by those of their neighbours"
    return replace(batch, values=values), [Note("hot_pixels", f"{message} ({count} in all)")]


def _flaws_in(plane: Tensor, batch: Raster, index: int, channel: int, bulk: Array) -> _Flaws:
    # On the host, where a few dozen small steps for each channel cost no launches.
    pixels = plane.numpy(force=True)
    valid = None if batch.valid is None else batch.valid[index].numpy(force=True)
    with np.errstate(all="ignore"):
        flaws = _lone_extremes(pixels, valid, *bulk[channel].tolist())
    if batch.value_range is None:
        return flaws
    low, high = np.broadcast_to(batch.value_range, bulk.shape)[channel].tolist()
    flawed = pixels[flaws.places]
    return flaws.only(flawed != flawed.clip(low, high))


def _mended(plane: Tensor, flaws: _Flaws) -> Tensor:
    places = tuple(torch.tensor(axis, device=plane.device) for axis in flaws.places)
    return plane.index_put(places, torch.tensor(flaws.medians, device=plane.device).to(plane))


def _lone_extremes(plane: Array, valid: Array | None, low: float, high: float) -> _Flaws:
    """Those far outside the bulk, `low` to `high`, that no neighbours share."""
    fence = defaults.HOT_PIXEL_FENCE * (high - low)
    is_far = (plane < low - fence) | (plane > high + fence)
    if valid is not None:
        is_far &= valid
    places = np.unravel_index(np.flatnonzero(is_far), is_far.shape)
    values = plane[places]
    if not len(values) or min(plane.shape[-2:]) < 3:
        return _Flaws(tuple(axis[:0] for axis in places), values[:0])
    around = _neighbors_of(plane, valid, places)

    edge = values.clip(low, high)
    shares = (around - edge[:, None]) / (values - edge)[:, None]
    is_lone = (shares > defaults.SUPPORT_SHARE).sum(1) < defaults.LEAST_SUPPORT
    real = np.append(values[~is_lone], [low - fence / 2, high + fence / 2])
    least, most = real.min(), real.max()
    margin = defaults.HOT_PIXEL_DISTANCE * (most - least)
    is_extreme = (values < least - margin) | (values > most + margin)
    # On a blank background, lone dots are all that there is to see.
    flawed = is_lone & is_extreme & (margin > 0)
    medians = np.nan_to_num(_lower_medians(around[flawed]), nan=low).clip(least, most)
    return _Flaws(tuple(axis[flawed] for axis in places), medians)


def _neighbors_of(plane: Array, valid: Array | None, places: tuple[Array, ...]) -> Array:
    """`(n, 8)`, with NaN for those that are missing.

    A volume is judged within its slices, since a camera's hot pixel is in all of them.
    """
    *slices, rows, columns = places
    y = rows[:, None] + _NEIGHBORS[:, 0]
    x = columns[:, None] + _NEIGHBORS[:, 1]
    exists = (y >= 0) & (y < plane.shape[-2]) & (x >= 0) & (x < plane.shape[-1])
    index = (*(axis[:, None] for axis in slices), y * exists, x * exists)
    if valid is not None:
        exists = exists & valid[index]
    return np.where(exists, plane[index], np.nan)


def _lower_medians(rows: Array) -> Array:
    """The lower of two middle values, so that whole numbers stay whole. NaN is left out."""
    ordered = np.sort(rows, 1)  # NaN sorts last.
    middle = np.maximum((~np.isnan(ordered)).sum(1) - 1, 0) // 2
    return ordered[np.arange(len(ordered)), middle]
