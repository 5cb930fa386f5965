"""From a fixed camera's frames to the size and scale at which they are solved."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.tensors import as_float
from gpuseg.image import scale
from gpuseg.image.inputs import between, valid_of
from gpuseg.image.pixel_sample import extremes
from gpuseg.ops import nodata, resize
from gpuseg.pipelines.background.estimate import KeyFrames
from gpuseg.pipelines.background.levels import noise_range
from gpuseg.pipelines.background.measures import coarse
from gpuseg.pipelines.background.model import Detection, Observation
from gpuseg.pipelines.background.options import Options
from gpuseg.video import defaults
from gpuseg.video.frames import Frame
from gpuseg.video.keys import KeyPairs


class Block(NamedTuple):
    """Some frames, and the same as one batch at the working size and scale."""

    frames: Sequence[Frame]
    data: Tensor
    valid: Tensor | None


class WorkingScale:
    """Black is 0, or the lowest value if that is negative. The unit is the range that the noise gives.

    Attributes:
        is_reduced: Whether the working size is smaller than the frames.
        pixel_area: That of a pixel at the working size, in the frames' own pixels.
    """

    def __init__(self, keys: Sequence[Frame]) -> None:
        first = keys[0]
        shape = first.pixels.shape[2:]
        self._layout = first.layout
        self._size = resize.working_shape(shape, defaults.WORKING_PIXELS)
        self.is_reduced = self._size != shape
        self.pixel_area = shape.numel() / math.prod(self._size)

        low, high = self._value_range(keys)
        span = (high - low).where(high > low, high.abs().clamp(min=1e-6))
        black = low.clamp(max=0)
        unit = noise_range(self._noise_samples(keys), span)
        self._scale = between(first.batch, first.layout, scale.Scale(black, black + unit), high)
        self._span = float(span / self._scale.width)
        self._white = ((high - black) / self._scale.width).view(())

    def options(self, options: Options) -> Options:
        """A given level refers to the range that the frames span, and not to the working one."""
        if options.threshold is not None:
            options = options._replace(threshold=options.threshold * self._span)
        if options.steadiness is not None:
            options = options._replace(steadiness=options.steadiness * self._span)
        return options

    def block(self, frames: Sequence[Frame]) -> Block:
        return Block(frames, self._data(frames), self._valid(frames))

    def key_frames(self, pairs: KeyPairs) -> KeyFrames:
        """Frames at full size are scaled only as they are read, since they are large."""
        working = [self._data([frame]) for frame in pairs.frames]
        small = torch.cat([coarse(frame) for frame in working])
        valid = self._valid(pairs.frames)
        full_size = (self.scaled(frame.pixels) for frame in pairs.frames)
        return KeyFrames(
            coarse=small,
            partners=torch.cat([coarse(self._data([frame])) for frame in pairs.partners]),
            valid_share=None if valid is None else coarse(valid.to(small)),
            working=working,
            full_size=full_size if self.is_reduced else None,
            white=self._white,
        )

    def last_observation(self, block: Block, detection: Detection, duration: int) -> Observation:
        """The block's last frame, which stands for `duration` frames."""
        last = slice(-1, None)
        return Observation(
            frame=detection.unclipped[last],
            full_size=self.scaled(block.frames[-1].pixels) if self.is_reduced else None,
            valid=nodata.part(block.valid, last),
            mask=detection.masks[last],
            gain=detection.gain[last],
            duration=duration,
        )

    def scaled(self, pixels: Tensor) -> Tensor:
        """Pixels at any size, on the working scale."""
        values = as_float(pixels.contiguous())
        if values is pixels:
            return (values - self._scale.low).div_(self._scale.width)
        # The conversion has copied them already.
        return values.sub_(self._scale.low).div_(self._scale.width)

    def unscaled(self, data: Tensor) -> Tensor:
        """The inverse of `scaled`."""
        return torch.addcmul(self._scale.low, data, self._scale.width)

    def restored(self, data: Tensor, mask: Tensor | None = None) -> Tensor:
        """One picture in the frames' own units and layout. It is 0 outside a `mask`."""
        return self._layout.picture(nodata.zeroed(self._scale.in_units(data), mask))

    def _value_range(self, keys: Sequence[Frame]) -> tuple[Tensor, Tensor]:
        """The one that the frames state, or else the one that they span."""
        stride = defaults.RANGE_STRIDE if self.is_reduced else 1
        lows, highs = extremes(torch.cat([key.pixels[..., ::stride, ::stride] for key in keys]))
        low = lows.amin().view(1, 1, 1, 1)
        high = highs.amax().view(1, 1, 1, 1)
        batch = keys[0].batch
        if batch.value_range is not None:
            low, high, _ = scale.joint(*scale.stated(batch, low)[:2])
        return low, high

    def _noise_samples(self, keys: Sequence[Frame]) -> Tensor:
        """A few pixels of a few key frames, at the working size."""
        step = max(len(keys) // defaults.NOISE_KEY_FRAMES, 1)
        stride = max(min(self._size) // defaults.NOISE_SAMPLES, 1)
        samples = []
        for key in keys[::step]:
            values = as_float(self._reduced(key.pixels))
            samples.append(nodata.zeroed(values, self._valid([key]))[..., ::stride, ::stride])
        return torch.cat(samples)

    def _data(self, frames: Sequence[Frame]) -> Tensor:
        return self.scaled(torch.cat([self._reduced(frame.pixels) for frame in frames]))

    def _valid(self, frames: Sequence[Frame]) -> Tensor | None:
        masks = [valid_of(frame.batch) for frame in frames]
        example = next((mask for mask in masks if mask is not None), None)
        if example is None:
            return None
        complete = (torch.ones_like(example) if mask is None else mask for mask in masks)
        return torch.cat([self._reduced(mask.float()) > 0.5 for mask in complete])

    def _reduced(self, pixels: Tensor) -> Tensor:
        if self.is_reduced:
            return resize.downscale(pixels, self._size)
        return pixels.contiguous()
