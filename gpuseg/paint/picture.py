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
from gpuseg.paint import defaults

Array: TypeAlias = np.ndarray[Any, Any]
# Along depth, rows and columns. A flat picture has a depth of 1.
Triple: TypeAlias = tuple[int, int, int]

# The longest side of what the browser is sent.
_MAX_SHOWN_SIDE = 4096
# Above this many values, a slice is sent as JPEG, since PNG would take too long.
_MAX_PNG_VALUES = 6_000_000
_NODATA_GREY = 128
# Black and white are these quantiles of about this many pixels.
_DISPLAY_QUANTILES = (0.001, 0.999)
_DISPLAY_SAMPLES = 50_000


class Source(NamedTuple):
    """An input, and the `name` that its files get under the output folder."""

    path: Path
    variable: str | None
    name: Path
    is_video: bool = False

    @property
    def argument(self) -> str:
        """As a command takes it."""
        return f"{self.path}:{self.variable}" if self.variable else str(self.path)

    @property
    def root(self) -> Path:
        """The folder that it was found in, at the top of the search."""
        parents = self.path.parents
        if not parents:  # It is a series in the working folder.
            return self.path
        return parents[min(max(len(self.name.parts), 1), len(parents)) - 1]


def cells(shape: Sequence[int], steps: Sequence[int]) -> Triple:
    """The shape in blocks of `steps`, of which the last may be cut short."""
    depth, height, width = (
        math.ceil(length / step) for length, step in zip(shape, steps, strict=True)
    )
    return depth, height, width


class Picture:
    """A flat picture or a volume. Of a time-lapse it is the one moment `time`."""

    def __init__(self, whole: gpuseg.Raster, time: int, times: int | None = None) -> None:
        """With `times`, `whole` is only that one frame of a video."""
        self.times = times or math.prod(whole.sizes("T"))
        if not 0 <= time < self.times:
            raise gpuseg.InputError(f"the picture has no moment {time}")
        self.raster = _moment(whole, time)
        self.is_volume = "Z" in whole.axes
        height, width = self.raster.sizes("YX")
        self.shape = (math.prod(self.raster.sizes("Z")), height, width)
        self._values = self.raster.values.reshape(-1, *self.shape)
        self._valid = None if self.raster.valid is None else self.raster.valid.reshape(self.shape)
        spacing = tuple(self.raster.spacing or ())
        self._spacing = (1.0,) * (3 - len(spacing)) + spacing

    @cached_property
    def steps(self) -> Triple:
        """The pixels in a cell of the preview. The finest axes of a volume are reduced first."""
        steps = [1, 1, 1]
        while math.prod(cells(self.shape, steps)) > defaults.PREVIEW_PIXELS:
            reducible = [axis for axis in range(3) if steps[axis] < self.shape[axis]]
            lengths = {axis: steps[axis] * self._spacing[axis] for axis in reducible}
            shortest = min(lengths.values())
            for axis, length in lengths.items():
                if length < defaults.EQUAL_LENGTH_RATIO * shortest:
                    steps[axis] += 1
        deep, down, across = steps
        return deep, down, across

    @property
    def preview_shape(self) -> Triple:
        return cells(self.shape, self.steps)

    @cached_property
    def reduced(self) -> gpuseg.Raster:
        """The mean of the valid pixels in each of those cells."""
        if self.steps == (1, 1, 1):
            return self.raster
        values, valid = self._cell_means()
        spacing = [size * step for size, step in zip(self._spacing, self.steps, strict=True)]
        if not self.is_volume:
            values = values[:, 0]
            valid = None if valid is None else valid[0]
            spacing = spacing[1:]
        return gpuseg.Raster(values, self.raster.axes, valid=valid, spacing=spacing)

    def solved_on(self, *, is_exact: bool) -> gpuseg.Raster:
        return self.raster if is_exact else self.reduced

    def as_map(self, marks: Array) -> Tensor:
        """`(D, H, W)` with the picture's own axes."""
        return torch.from_numpy(marks if self.is_volume else marks[0])

    def _cell_means(self) -> tuple[Tensor, Tensor | None]:
        """Also which cells have a valid pixel. One channel at a time, to spare memory."""
        if self._valid is None:
            return torch.stack([_pooled(channel, self.steps) for channel in self._values]), None
        zero_filled = (channel.float().where(self._valid, 0) for channel in self._values)
        means = torch.stack([_pooled(channel, self.steps) for channel in zero_filled])
        valid_share = _pooled(self._valid, self.steps)
        return means / valid_share.clamp(min=1e-6), valid_share > 0

    @property
    def kind(self) -> tuple[int, bool]:
        """Pictures of one kind can share a model."""
        return len(self._values), self.is_volume

    def facts(self) -> dict[str, object]:
        return {
            "shape": self.shape,
            "isVolume": self.is_volume,
            "times": self.times,
            "channels": len(self._values),
            "shown": _first_shown(len(self._values)),
            "notes": self.raster.notes,
        }

    @cached_property
    def _ranges(self) -> Array:
        """Each channel's black and white, which a few hot pixels do not set. RGB has one for all."""
        count = len(self._values)
        if self._values.dtype == torch.uint8 and count in (1, 3):
            return np.tile([0.0, 255.0], (count, 1))
        sample = self._pixel_sample()
        is_finite = np.isfinite(sample)
        if not is_finite.any():
            return np.tile([0.0, 1.0], (count, 1))
        sample = np.where(is_finite, sample, np.nan)
        if count == 3:
            sample = sample.reshape(1, -1)
        return np.broadcast_to(np.nanquantile(sample, _DISPLAY_QUANTILES, 1).T, (count, 2))

    def _pixel_sample(self) -> Array:
        """Valid pixels `(C, N)`. The stride is odd, so that it seldom stays in the same columns."""
        pixels = math.prod(self.shape)
        indices = np.arange(0, pixels, pixels // _DISPLAY_SAMPLES | 1)
        if self._valid is not None:
            indices = indices[self._valid.numpy().flat[indices]]
        z, y, x = np.unravel_index(indices, self.shape)
        return self._values.numpy()[:, z, y, x].astype(float)

    def drawn(self, z: int, channels: Sequence[int], low: float, high: float) -> tuple[bytes, str]:
        """A slice as a file, with its media type. `low` and `high` are shares of the usual range."""
        if not all(0 <= channel < len(self._values) for channel in channels) or len(channels) != 3:
            raise gpuseg.InputError(f"choose three channels below {len(self._values)}")
        _, height, width = self.shape
        step = math.ceil(max(height, width) / _MAX_SHOWN_SIDE)
        planes = {channel: self._plane(channel, z, step, low, high) for channel in set(channels)}
        pixels = np.dstack([planes[channel] for channel in channels])
        if self._valid is not None:
            pixels[~self._valid.numpy()[z, ::step, ::step]] = _NODATA_GREY
        kind = "jpeg" if pixels.size > _MAX_PNG_VALUES else "png"
        stream = io.BytesIO()
        Image.fromarray(pixels).save(stream, kind, quality=92, subsampling=0, compress_level=1)
        return stream.getvalue(), f"image/{kind}"

    def _plane(self, channel: int, z: int, step: int, low: float, high: float) -> Array:
        """One channel of a slice as bytes."""
        black, white = self._ranges[channel]
        span = white - black if white > black else 1.0
        plane = self._values.numpy()[channel, z, ::step, ::step].astype(np.float32)
        plane -= black + low * span
        plane *= 255 / (span * max(high - low, 1e-3))
        return np.nan_to_num(plane, copy=False).clip(0, 255).round().astype(np.uint8)


def _moment(whole: gpuseg.Raster, time: int) -> gpuseg.Raster:
    if "T" not in whole.axes:
        return whole
    valid = whole.valid
    if valid is not None and valid.ndim == whole.values.ndim - 1:  # Each moment has its own.
        valid = valid[time]
    return replace(whole, values=whole.values[time], axes=whole.axes[1:], valid=valid)


def _pooled(volume: Tensor, steps: Triple) -> Tensor:
    deep, down, across = steps
    planes = functional.avg_pool2d(volume.float(), (down, across), ceil_mode=True)
    return torch.stack([slab.mean(0) for slab in planes.split(deep)])


def _first_shown(channels: int) -> list[int]:
    """The channels that are shown as red, green and blue until the user picks others."""
    if channels == 2:  # Magenta and green, which colour-blind people tell apart.
        return [0, 1, 0]
    return [channels // 6, channels // 2, 5 * channels // 6]
