"""Values that are no measurements, though nothing declares so: sentinels, padding, hot and dead pixels."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpuseg.core.tensors import Array, as_float
from gpuseg.image import defaults
from gpuseg.image.pixel_sample import PixelSample
from gpuseg.image.raster import Raster
from gpuseg.ops import nodata

_NEIGHBORS = np.array([step for step in itertools.product((-1, 0, 1), repeat=2) if any(step)])


def without_sentinels(batch: Raster, samples: list[PixelSample]) -> tuple[Raster, list[str]]:
    """With undeclared codes and padding marked as missing, and what to tell the user of that."""
    valid = batch.valid
    notes = []
    for (index, sample), sign in itertools.product(enumerate(samples), (-1, 1)):
        value = float(sample.low.min() if sign < 0 else sample.high.max())
        if _is_in_stated_range(batch, value):
            continue
        find = _code_pixels if _is_code(value) else _padding_pixels
        missing = find(batch.values[index].detach(), sample, value, sign)
        if missing is None:
            continue
        valid = missing.new_ones(len(samples), *missing.shape) if valid is None else valid.clone()
        valid[index] &= ~missing
        notes.append(f"the value {value:g} looks like padding or a code, so it counts as missing")
    if valid is None or not notes:
        return batch, []
    return replace(batch, values=nodata.filled(batch.values, valid[:, None]), valid=valid), notes


def _is_in_stated_range(batch: Raster, value: float) -> bool:
    ends = batch.value_range
    return ends is not None and bool(np.min(ends) <= value <= np.max(ends))


def _is_code(value: float) -> bool:
    return value in defaults.NODATA_CODES or abs(value) > defaults.HUGE_CODE


def _code_pixels(picture: Tensor, sample: PixelSample, value: float, sign: int) -> Tensor | None:
    """Where the extreme `value`, which is a usual code, stands for no data."""
    others = ~(sample.pixels == value).any(0)
    if others.sum() < defaults.LEAST_BESIDE_CODE:
        return None
    rest = sample.only(others)
    if _distance(rest, value, sign) > defaults.CODE_DISTANCE:
        return (as_float(picture) == value).any(0)
    return _padding_beside(picture, rest, value, sign)


def _padding_pixels(picture: Tensor, sample: PixelSample, value: float, sign: int) -> Tensor | None:
    """Where the extreme `value`, which is no code, stands for no data."""
    rank = defaults.LEAST_PADDING_PIXELS
    if (sample.ordered[:, rank if sign < 0 else -1 - rank] != value).any():
        return None
    others = ~(sample.pixels == value).all(0)
    if others.sum() < defaults.LEAST_BESIDE_PADDING * len(others):
        return None
    return _padding_beside(picture, sample.only(others), value, sign)


def _padding_beside(picture: Tensor, rest: PixelSample, value: float, sign: int) -> Tensor | None:
    """Padding is far from the `rest`, has no noise where that has, and lies along the rim."""
    least = defaults.NEGATIVE_PADDING_DISTANCE if value < 0 else defaults.PADDING_DISTANCE
    is_noisy = (rest.pixels != rest.neighbors).mean() > 0.5
    if _distance(rest, value, sign) <= least or not is_noisy:
        return None
    inner = rest.only((rest.neighbors != value).any(0))
    if not inner.pixels.size or not inner.structured(defaults.OUTLIER_TAIL).any():
        return None
    padding = (as_float(picture) == value).all(0)
    rim = [padding.select(axis, end).flatten() for axis in range(padding.ndim) for end in (0, -1)]
    return padding if torch.cat(rim).float().mean() >= defaults.PADDING_RIM_SHARE else None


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


def without_hot_pixels(batch: Raster, samples: list[PixelSample]) -> tuple[Raster, list[str]]:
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
    note = "the values of hot or dead pixels were replaced by those of their neighbours"
    return replace(batch, values=values), [f"{note} ({count} in all)"]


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
    places = is_far.nonzero()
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
