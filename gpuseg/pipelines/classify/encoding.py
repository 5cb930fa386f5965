"""Bring a picture's values to the units that a model learned in: 8 bits, 16 bits, or 0–1.

The two types decide where they can. Floats and wide integers state no white, and a model before format 3
holds no type. So that reading is given up if the bulk of the picture rules it out and fits another.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from gpuseg.core import checks, notes
from gpuseg.core.tensors import Array, as_float
from gpuseg.image.pixel_sample import extremes, sample_pixels
from gpuseg.image.raster import Raster
from gpuseg.pipelines.classify import defaults

_8_BITS, _12_BITS, _16_BITS = 255, 4095, 65535
_WHITES = {"bool": 1, "uint8": _8_BITS, "uint16": _16_BITS}


class Encoding(NamedTuple):
    """What a picture states of its values. The fields' names are keys of a saved classifier.

    Attributes:
        dtype: The name of its type, such as `"uint16"`, or None if that was not recorded.
        has_range: Whether it came with a `value_range`.
    """

    dtype: str | None = None
    has_range: bool = False

    @classmethod
    def of(cls, batch: Raster) -> "Encoding":
        return cls(str(batch.values.dtype).removeprefix("torch."), batch.value_range is not None)


class _Learned(NamedTuple):
    """A model's encoding, and the range of its picture over all channels."""

    encoding: Encoding
    low: float
    high: float

    @property
    def whites(self) -> list[float]:
        """What white may have been, the likeliest first."""
        if self.encoding.has_range and _is_full_scale(self.low, self.high):
            return [self.high]
        # Sensors have an even number of bits.
        in_use = 4 ** math.ceil(math.log(max(self.high, _8_BITS), 4)) - 1
        if self.encoding.dtype == "uint16":
            return [_16_BITS, in_use]
        if self.encoding.dtype in _WHITES:
            return [_WHITES[self.encoding.dtype]]
        if self.high <= defaults.UNIT_RANGE[1]:
            return [1]
        return [_8_BITS, _16_BITS] if self.high <= _8_BITS else [_16_BITS, in_use]

    @property
    def is_whole(self) -> bool:
        """Whether its picture seems to have been of whole numbers."""
        return self.encoding.dtype in _WHITES or (self.low.is_integer() and self.high.is_integer())

    def misfit(self, values: Array) -> float:
        """The share of `values` that lie far outside its range."""
        slack = defaults.RANGE_SLACK
        least = self.low / slack if self.low > 0 else self.low - (self.high - self.low)
        most = self.high * slack if self.high > 0 else self.high + (self.high - self.low)
        return float(np.mean((values < least) | (values > most)))


def value_scales(batch: Raster, encoding: Encoding, levels: Tensor) -> list[float]:
    """For each picture, the factor to the units of a model with this `encoding` and these `levels`."""
    ends = np.array(levels.tolist())
    learned = _Learned(encoding, float(ends.min()), float(ends.max()))
    is_same_type = Encoding.of(batch).dtype == encoding.dtype
    if not is_same_type or batch.values.is_floating_point():
        return [_value_scale(batch, values, learned) for values in _some_values(batch)]
    if encoding.dtype not in ("bool", "uint8"):
        for values in _some_values(batch):
            _warn_if_far_brighter(values, learned)
    return [1.0] * len(batch)


def _warn_if_far_brighter(values: Array, learned: _Learned) -> None:
    """One wide type may hold 12 bits or 16, and the values cannot tell that from a brighter field."""
    ceiling = defaults.RANGE_SLACK * max(learned.high, 0)
    if np.count_nonzero(values > ceiling) > defaults.UNSCALED_MISFIT * len(values):
        notes.record_and_warn(
            "encoding",
            f"most of the picture is far brighter than anything that the model learned from, which "
            f"ended at {learned.high:.6g}. Its values are taken as they are. If it has more bits, "
            "pass value_scale= or --value-scale: 0.0625 takes 16 bits to 12, and 1 changes nothing",
        )


def _some_values(batch: Raster) -> list[Array]:
    """Of each picture, without zeros, which are the same in every encoding."""
    raw = batch.values.detach()
    if not checks.readable(raw) or len(raw) == 0:
        return [np.empty(0)] * len(raw)
    pictures = [sample.pixels for sample in sample_pixels(batch, *extremes(raw))]
    if not pictures:  # They are too small to be sampled.
        pictures = list(as_float(raw).numpy(force=True))
    return [values[values != 0] for values in pictures]


def _value_scale(batch: Raster, values: Array, learned: _Learned) -> float:
    whites = _picture_whites(batch, values)
    readings = [_ratio(to, white) for white in whites for to in learned.whites]
    usual = readings[0] if _is_converted(batch, values, whites[0], learned) else 1.0
    factor = _best_fit(values, learned, usual, [*readings, 1.0])
    if factor != usual or factor != 1:
        notes.record(
            "encoding",
            f"the picture's values were multiplied by {factor:.6g}, to have the units that the model "
            "learned in. To state the factor, pass value_scale= or --value-scale; 1 changes nothing",
        )
    return factor


def _picture_whites(batch: Raster, values: Array) -> list[float]:
    """What white may be, the likeliest first."""
    if stated := _stated_white(batch):
        return [stated]
    dtype = Encoding.of(batch).dtype
    if dtype == "uint16":
        return [_16_BITS, _12_BITS]
    if dtype in _WHITES:
        return [_WHITES[dtype]]
    least, most = defaults.UNIT_RANGE
    beyond = np.count_nonzero((values < least) | (values > most))
    if batch.values.is_floating_point() and beyond <= defaults.FITTING_SHARE * len(values):
        return [1]
    return [_8_BITS, _16_BITS, _12_BITS]


def _ratio(learned_white: float, white: float) -> float:
    """Beyond 8 bits, both are taken for a sensor's counts."""
    return 1.0 if min(learned_white, white) > _8_BITS else learned_white / white


def _is_converted(batch: Raster, values: Array, white: float, learned: _Learned) -> bool:
    """Whether enough is stated of both encodings to go by their likeliest whites."""
    dtype = Encoding.of(batch).dtype
    if learned.encoding.dtype in _WHITES or learned.whites == [1]:
        return dtype in _WHITES or white == 1 or _stated_white(batch) is not None
    if dtype == "uint16":
        # It may be from the model's own camera, unless it has only the 256 levels of 8 bits.
        return not np.any(values % (_16_BITS // _8_BITS))
    return dtype in _WHITES or (white == 1 and learned.is_whole)


def _stated_white(batch: Raster) -> float | None:
    if batch.value_range is None:
        return None
    low, high = float(np.min(batch.value_range)), float(np.max(batch.value_range))
    return high if _is_full_scale(low, high) else None


def _is_full_scale(low: float, high: float) -> bool:
    """Whether a range is that of a whole number of bits. Any other is a window on the values."""
    return low == 0 and math.log2(high + 1).is_integer()


def _best_fit(values: Array, learned: _Learned, usual: float, others: list[float]) -> float:
    """The `usual` factor, unless it leaves too much outside the model's range, and another far less."""
    if len(values) == 0:
        return usual

    def misfit(factor: float) -> float:
        return max(learned.misfit(factor * values), defaults.FITTING_SHARE)

    if usual == 1 and misfit(usual) <= defaults.UNSCALED_MISFIT:
        return usual
    best = min(others, key=misfit)
    return best if 2 * misfit(best) <= misfit(usual) else usual
