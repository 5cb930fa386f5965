"""A sample of a batch's values on the host, from which outliers and the scale are judged."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.tensors import Array, as_float
from gpuseg.image.raster import Raster
from gpuseg.ops import nodata

_SAMPLE, _FEWEST = 4096, 64
_SLAB = 1 << 23
_GOLDEN = (math.sqrt(5) - 1) / 2
# Neighbours in white noise correlate by less than this, and by less than this many standard errors.
_STRUCTURE, _ERRORS = 0.15, 4


def extremes(raw: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest value of each channel of each sample, as floats that broadcast."""
    axes = tuple(range(2, raw.ndim))
    # In slabs, so that a huge picture of integers is never copied whole.
    rows = max(1, _SLAB * raw.shape[2] // raw.shape[1:].numel())
    slabs = (as_float(slab.contiguous()) for slab in raw.split(rows, 2))
    ends = torch.cat([end(axes, keepdim=True) for x in slabs for end in (x.amin, x.amax)], 2)
    return ends.amin(2, keepdim=True), ends.amax(2, keepdim=True)


class PixelSample(NamedTuple):
    """Of one sample: some valid pixels `(C, n)`, the next pixel of each, and the true extremes."""

    pixels: Array
    neighbors: Array
    ordered: Array
    low: Array
    high: Array

    def quantiles(self, share: float) -> tuple[Array, Array]:
        """Each channel's range, without this share of its values at either end."""
        cut = int(share * self.ordered.shape[1])
        return self.ordered[:, cut], self.ordered[:, -1 - cut]

    def only(self, kept: Array) -> "PixelSample":
        """Of the pixels `kept`."""
        pixels = self.pixels[:, kept]
        return self._replace(
            pixels=pixels, neighbors=self.neighbors[:, kept], ordered=np.sort(pixels)
        )

    def structured(self, share: float = 0) -> Array:
        """Whether each channel shows more than noise, once `share` is clipped at either end."""
        low, high = (end[:, None] for end in self.quantiles(share))
        first, second = (x.clip(low, high) for x in (self.pixels, self.neighbors))
        variance, least = first.var(1), max(_STRUCTURE, _ERRORS / math.sqrt(first.shape[1]))
        return ((first - second) ** 2).mean(1) / 2 < (1 - least) * variance


def sample_pixels(batch: Raster, low: Tensor, high: Tensor) -> list[PixelSample]:
    """One for each sample. There are none where values may not be read, or are too few to judge."""
    raw, count = batch.values.detach(), batch.values.shape[2:].numel()
    if not checks.readable(raw) or count < _FEWEST or len(raw) == 0:
        return []
    size = min(count, _SAMPLE)
    steps = np.arange(size)
    # One from each of equal stretches, at places that fall into no columns.
    fractions = (steps + (0.5 if size == count else steps * _GOLDEN % 1)) / size
    places = torch.from_numpy((fractions * count).astype(np.int64)).to(raw.device)
    places = places[None] if batch.valid is None else nodata.ValidPlaces(batch.valid)[places]
    places = torch.cat([places, (places + 1).clamp(max=count - 1)], 1)
    picked = raw.flatten(2).mT[torch.arange(len(raw), device=raw.device)[:, None], places].mT
    found = torch.cat([as_float(picked), low.detach().flatten(2), high.detach().flatten(2)], 2)
    return [
        PixelSample(x[:, :size], x[:, size:-2], np.sort(x[:, :size]), x[:, -2], x[:, -1])
        for x in np.ascontiguousarray(found.cpu().numpy(), np.float64)
    ]
