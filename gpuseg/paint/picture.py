"""One open picture: how it is shown, and the smaller one that previews are solved on."""

import io
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

import gpuseg

Array: TypeAlias = np.ndarray[Any, Any]
# Along depth, rows and columns. A flat picture has a depth of 1.
Triple: TypeAlias = tuple[int, int, int]

# About how many pixels a preview has, and the longest side of what the browser is sent.
PREVIEW, _SHOWN = 160_000, 4096
_GAP = 128


class Source(NamedTuple):
    """An input, and the `name` that its files get under the output folder."""

    path: Path
    variable: str | None
    name: Path

    @property
    def argument(self) -> str:
        """As a command takes it."""
        return f"{self.path}:{self.variable}" if self.variable else str(self.path)


def cells(shape: Sequence[int], steps: Sequence[int]) -> Triple:
    """The shape in blocks of `steps`, of which the last may be cut short."""
    depth, height, width = (-(-length // step) for length, step in zip(shape, steps, strict=True))
    return depth, height, width


class Picture:
    """A flat picture or a volume. Of a time-lapse it is the one moment `time`."""

    def __init__(self, whole: gpuseg.Raster, time: int) -> None:
        self.times = math.prod(whole.sizes("T"))
        if not 0 <= time < self.times:
            raise gpuseg.InputError(f"the picture has no moment {time}")
        self.raster = whole
        if "T" in whole.axes:
            valid = whole.valid
            valid = (
                valid[time] if valid is not None and valid.ndim == whole.values.ndim - 1 else valid
            )
            self.raster = replace(
                whole, values=whole.values[time], axes=whole.axes[1:], valid=valid
            )
        self.is_volume = "Z" in whole.axes
        depth, height, width = (1, *self.raster.sizes("ZYX"))[-3:]
        self.shape = depth, height, width
        self._values = self.raster.values.reshape(-1, *self.shape)
        self._valid = None if self.raster.valid is None else self.raster.valid.reshape(self.shape)
        self._spacing = (1.0, *(self.raster.spacing or (1.0, 1.0, 1.0)))[-3:]

    @cached_property
    def steps(self) -> Triple:
        """The pixels in a cell of the preview. The finest axes of a volume are reduced first."""
        steps = [1, 1, 1]
        while math.prod(cells(self.shape, steps)) > PREVIEW:
            sizes = {x: steps[x] * self._spacing[x] for x in range(3) if steps[x] < self.shape[x]}
            for axis, size in sizes.items():
                steps[axis] += size < 1.01 * min(sizes.values())
        return steps[0], steps[1], steps[2]

    @cached_property
    def reduced(self) -> gpuseg.Raster:
        """The means of those cells."""
        if self.steps == (1, 1, 1):
            return self.raster

        def means(volume: Tensor) -> Tensor:
            planes = functional.avg_pool2d(volume.float(), self.steps[1:], ceil_mode=True)
            return torch.stack([slab.mean(0) for slab in planes.split(self.steps[0])])

        valid, axes = self._valid, slice(0 if self.is_volume else 1, None)
        channels = (x if valid is None else x.float().where(valid, 0) for x in self._values)
        values = torch.stack([means(channel) for channel in channels])
        if valid is not None:
            share = means(valid)
            values, valid = values / share.clamp(min=1e-6), share > 0
            valid = valid if self.is_volume else valid[0]
        spacing = [size * step for size, step in zip(self._spacing, self.steps, strict=True)]
        values = values if self.is_volume else values[:, 0]
        return gpuseg.Raster(values, self.raster.axes, valid=valid, spacing=spacing[axes])

    def facts(self) -> dict[str, object]:
        count = len(self._values)
        return {
            "shape": self.shape,
            "isVolume": self.is_volume,
            "times": self.times,
            "channels": count,
            # Two are magenta and green, which colour-blind people tell apart.
            "shown": [0, 1, 0] if count == 2 else [count // 6, count // 2, 5 * count // 6],
            "notes": self.raster.notes,
        }

    @cached_property
    def _ranges(self) -> Array:
        """Each channel's black and white, which a few hot pixels do not set. RGB has one for all."""
        count = len(self._values)
        if self._values.dtype == torch.uint8 and count in (1, 3):
            return np.tile([0.0, 255.0], (count, 1))
        some = np.arange(0, math.prod(self.shape), math.prod(self.shape) // 50_000 | 1)
        some = some if self._valid is None else some[self._valid.numpy().flat[some]]
        z, y, x = np.unravel_index(some, self.shape)
        values = self._values.numpy()[:, z, y, x].astype(float)
        if not np.isfinite(values).any():
            return np.tile([0.0, 1.0], (count, 1))
        values = np.where(np.isfinite(values), values, np.nan)
        values = values.reshape(1, -1) if count == 3 else values
        return np.broadcast_to(np.nanquantile(values, (0.001, 0.999), 1).T, (count, 2))

    def drawn(self, z: int, channels: Sequence[int], low: float, high: float) -> tuple[bytes, str]:
        """A slice as a file, with its media type. `low` and `high` are shares of the usual range."""
        if not all(0 <= channel < len(self._values) for channel in channels) or len(channels) != 3:
            raise gpuseg.InputError(f"choose three channels below {len(self._values)}")
        step, planes = -(-max(self.shape[1:]) // _SHOWN), {}
        for channel in set(channels):
            black, white = self._ranges[channel]
            span = white - black if white > black else 1.0
            plane = self._values.numpy()[channel, z, ::step, ::step].astype(np.float32)
            plane -= black + low * span
            plane *= 255 / (span * max(high - low, 1e-3))
            planes[channel] = np.nan_to_num(plane, copy=False).clip(0, 255).round().astype(np.uint8)
        pixels = np.dstack([planes[channel] for channel in channels])
        if self._valid is not None:
            pixels[~self._valid.numpy()[z, ::step, ::step]] = _GAP
        stream, kind = io.BytesIO(), "jpeg" if pixels.size > 6_000_000 else "png"
        Image.fromarray(pixels).save(stream, kind, quality=92, subsampling=0, compress_level=1)
        return stream.getvalue(), f"image/{kind}"
