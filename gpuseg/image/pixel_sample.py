"""A sample of a batch's values on the host, from which outliers and the scale are judged."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.tensors import Array, as_float
from gpuseg.image import defaults
from gpuseg.image.raster import Raster
from gpuseg.ops import nodata
from gpuseg.ops.indexing import indexed

# The most values that are converted to float at once.
_SLAB = 1 << 23
_GOLDEN = (math.sqrt(5) - 1) / 2


def extremes(raw: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest value of each channel of each sample, as floats that broadcast."""
    axes = tuple(range(2, raw.ndim))
    # In slabs, so that a huge picture of integers is never copied whole.
    rows = max(1, _SLAB * raw.shape[2] // raw.shape[1:].numel())
    slabs = (slab.contiguous() for slab in raw.split(rows, 2))
    if raw.dtype != torch.uint8:
        slabs = (as_float(slab) for slab in slabs)
    ends = as_float(
        torch.cat([end(axes, keepdim=True) for x in slabs for end in (x.amin, x.amax)], 2)
    )
    return ends.amin(2, keepdim=True), ends.amax(2, keepdim=True)


class PixelSample(NamedTuple):
    """Of one picture: some valid pixels `(C, n)`, the next pixel of each, and the true extremes."""

    pixels: Array
    neighbors: Array
    ordered: Array
    low: Array
    high: Array

    def quantiles(self, share: float) -> tuple[Array, Array]:
        """Each channel's range, without this share of its values at either end."""
        cut = int(share * self.ordered.shape[1])
        return self.ordered[:, cut], self.ordered[:, -1 - cut]

    def only(self, chosen: Array) -> "PixelSample":
        """Of the `chosen` pixels."""
        pixels = self.pixels[:, chosen]
        return self._replace(
            pixels=pixels, neighbors=self.neighbors[:, chosen], ordered=np.sort(pixels)
        )

    def structured(self, share: float = 0) -> Array:
        """Whether each channel shows more than noise, once `share` is clipped at either end."""
        low, high = (end[:, None] for end in self.quantiles(share))
        first, second = (x.clip(low, high) for x in (self.pixels, self.neighbors))
        by_chance = defaults.LEAST_STANDARD_ERRORS / math.sqrt(first.shape[1])
        least_correlation = max(defaults.LEAST_CORRELATION, by_chance)
        return ((first - second) ** 2).mean(1) / 2 < (1 - least_correlation) * first.var(1)


def sample_pixels(batch: Raster, low: Tensor, high: Tensor) -> list[PixelSample]:
    """One for each picture. There are none where values may not be read, or are too few to judge."""
    raw = batch.values.detach()
    count = raw.shape[2:].numel()
    if not checks.readable(raw) or count < defaults.LEAST_PIXELS or len(raw) == 0:
        return []
    size = min(count, defaults.SAMPLE_SIZE)
    places = _stratified(size, count).to(raw.device)
    places = places[None] if batch.valid is None else nodata.ValidPlaces(batch.valid)[places]
    with_neighbors = torch.cat([places, (places + 1).clamp(max=count - 1)], 1)
    pictures = torch.arange(len(raw), device=raw.device)[:, None]
    values = as_float(indexed(raw.flatten(2).mT, pictures, with_neighbors).mT)
    # One table, so that the host reads once.
    table = torch.cat([values, low.detach().flatten(2), high.detach().flatten(2)], 2)
    samples = []
    for rows in np.ascontiguousarray(table.cpu().numpy(), np.float64):
        pixels, neighbors = rows[:, :size], rows[:, size:-2]
        samples.append(PixelSample(pixels, neighbors, np.sort(pixels), rows[:, -2], rows[:, -1]))
    return samples


def _stratified(size: int, count: int) -> Tensor:
    """One place from each of `size` equal stretches, such that they fall into no columns."""
    steps = np.arange(size)
    offsets = 0.5 if size == count else steps * _GOLDEN % 1
    return torch.from_numpy(((steps + offsets) / size * count).astype(np.int64))
