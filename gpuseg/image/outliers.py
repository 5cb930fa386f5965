"""Values that are no measurements, though nothing says so: sentinels, padding, hot and dead pixels."""

import itertools
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from gpuseg.core.tensors import Array, as_float
from gpuseg.image.pixel_sample import PixelSample
from gpuseg.image.raster import Raster
from gpuseg.ops import nodata

# A channel's bulk is its range without this share at either end. All distances are in its width.
_TAIL = 0.02
# Only a value this far outside the bulk is looked at.
_FENCE = 0.5
# A pixel is lone unless two of its neighbours stand out by this share of what it does. It is a flaw
# if it also lies this many ranges of the other pixels beyond them.
_SUPPORT, _BEYOND = 0.2, 0.75
# Codes for "no data" count wherever they lie, if they are this far from all else.
_CODES, _CODE_GAP = (-999, -9999, -99999, -999999, -32767, -32768, 9999, 99999, 999999), 3.0
# Any other value is padding if it is this far off, and covers this share of the picture's rim.
_PADDING_GAP, _NEGATIVE_GAP, _RIM = 0.5, 0.25, 0.1


def without_sentinels(batch: Raster, surveys: list[PixelSample]) -> tuple[Raster, list[str]]:
    """With undeclared codes and padding made gaps, and what to tell the user of that."""
    valid, notes = batch.valid, []
    for (index, survey), side in itertools.product(enumerate(surveys), (-1, 1)):
        value = float(survey.low.min() if side < 0 else survey.high.max())
        if _is_stated(batch, value):
            continue
        if (found := _sentinel(batch.values[index].detach(), survey, value, side)) is not None:
            shape = (len(surveys), *found.shape)
            valid = found.new_ones(shape) if valid is None else valid.clone()
            valid[index] &= ~found
            notes.append(
                f"the value {value:g} looks like padding or a code, so it counts as missing"
            )
    if valid is None or not notes:
        return batch, []
    return replace(batch, values=nodata.filled(batch.values, valid[:, None]), valid=valid), notes


def _is_stated(batch: Raster, value: float) -> bool:
    ends = batch.value_range
    return ends is not None and bool(np.min(ends) <= value <= np.max(ends))


def _sentinel(sample: Tensor, survey: PixelSample, value: float, side: int) -> Tensor | None:
    """Where the extreme `value` stands for no data, if it does."""
    is_code = value in _CODES or abs(value) > 1e30
    if not is_code and (survey.ordered[:, 4 if side < 0 else -5] != value).any():
        return None
    hits = survey.pixels == value
    kept = ~(hits.any(0) if is_code else hits.all(0))
    if kept.sum() < (16 if is_code else 0.4 * len(kept)):
        return None
    rest = survey.only(kept)
    low, high = rest.quantiles(_TAIL)
    low, high = np.where(low < high, (low, high), rest.quantiles(0))
    # All but a few, which may be dead or hot pixels.
    gap = (
        side * (value - rest.quantiles(0.001)[side > 0]) / np.where(low < high, high - low, np.inf)
    )
    if is_code and gap.max() > _CODE_GAP:
        return (as_float(sample) == value).any(0)
    # Padding has no noise, where a measurement has. Without both signs it may be a plain ground.
    is_noisy = (rest.pixels != rest.neighbors).mean() > 0.5
    if gap.max() <= (_NEGATIVE_GAP if value < 0 else _PADDING_GAP) or not is_noisy:
        return None
    inner = rest.only((rest.neighbors != value).any(0))
    if not inner.pixels.size or not inner.structured(_TAIL).any():
        return None
    found = (as_float(sample) == value).all(0)
    rim = [found.select(axis, end).flatten() for axis in range(found.ndim) for end in (0, -1)]
    return found if torch.cat(rim).float().mean() >= _RIM else None


def without_hot_pixels(batch: Raster, surveys: list[PixelSample]) -> tuple[Raster, list[str]]:
    """With each lone, extreme value replaced by its neighbours' median, and what to say of that."""
    values, count = batch.values, 0
    for index, survey in enumerate(surveys):
        bulk, valid = np.stack(survey.quantiles(_TAIL), 1), nodata.part(batch.valid, index)
        fence = _FENCE * (bulk[:, 1] - bulk[:, 0])
        beyond = np.maximum(bulk[:, 0] - survey.low, survey.high - bulk[:, 1])
        for channel in np.flatnonzero(beyond > 2 * fence).tolist():
            # On the host, where a few dozen small steps for each channel cost no launches.
            plane = as_float(values[index, channel])
            seen = plane.numpy(force=True)
            with np.errstate(all="ignore"):
                places, medians = _lone_extremes(
                    seen, None if valid is None else valid.numpy(force=True), bulk[channel]
                )
            if batch.value_range is not None:
                low, high = np.broadcast_to(batch.value_range, bulk.shape)[channel].tolist()
                outside = seen[places] != seen[places].clip(low, high)
                places, medians = tuple(axis[outside] for axis in places), medians[outside]
            if len(medians):
                *at, mended = (torch.tensor(x, device=plane.device) for x in (*places, medians))
                values = values if count else values.clone()
                values[index, channel] = plane.index_put(tuple(at), mended.to(plane)).to(
                    values.dtype
                )
                count += len(medians)
    if not count:
        return batch, []
    values = values if batch.valid is None else nodata.filled(values, batch.valid[:, None])
    note = "the values of hot or dead pixels were replaced by those of their neighbours"
    return replace(batch, values=values), [f"{note} ({count} in all)"]


def _lone_extremes(
    plane: Array, valid: Array | None, bulk: Array
) -> tuple[tuple[Array, ...], Array]:
    """Their indices, and their neighbours' medians. A volume is judged within its slices, since a
    camera's hot pixel is in all of them."""
    low, high = bulk.tolist()
    fence = _FENCE * (high - low)
    is_far = (plane < low - fence) | (plane > high + fence)
    places = (is_far if valid is None else is_far & valid).nonzero()
    values, (*lead, rows, columns) = plane[places], places
    if not len(values) or min(plane.shape[-2:]) < 3:
        return tuple(axis[:0] for axis in places), values[:0]
    steps = np.array([x for x in itertools.product((-1, 0, 1), repeat=2) if any(x)])
    y, x = rows[:, None] + steps[:, 0], columns[:, None] + steps[:, 1]
    inside = (y >= 0) & (y < plane.shape[-2]) & (x >= 0) & (x < plane.shape[-1])
    at = (*(axis[:, None] for axis in lead), y * inside, x * inside)
    around = np.where(inside if valid is None else inside & valid[at], plane[at], np.nan)

    edge = values.clip(low, high)
    support = ((around - edge[:, None]) / (values - edge)[:, None] > _SUPPORT).sum(1)
    real = np.append(values[support >= 2], [low - fence / 2, high + fence / 2])
    least, most = real.min(), real.max()
    margin = _BEYOND * (most - least)
    # On a blank ground, lone dots are all that there is to see.
    flawed = (support < 2) & ((values < least - margin) | (values > most + margin)) & (margin > 0)
    # The lower of two middle values, so that whole numbers stay whole. NaN sorts last.
    ordered = np.sort(around[flawed], 1)
    middle = np.maximum((~np.isnan(ordered)).sum(1) - 1, 0) // 2
    medians = np.nan_to_num(ordered[np.arange(len(ordered)), middle], nan=low).clip(least, most)
    return tuple(axis[flawed] for axis in places), medians
