"""From a scene's frames to the size and range at which they are solved, and back."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.image.inputs import Scaled, between, valid_of
from gpuseg.image.pixel_sample import extremes, sample_pixels
from gpuseg.image.scale import Scale, estimated, widened
from gpuseg.methods.aitv.settings import Settings
from gpuseg.ops import joint_bilateral, resize
from gpuseg.video.frames import Frame, Source, together
from gpuseg.video.regions import defaults


class WorkingSize(NamedTuple):
    """The shape at which frames are solved, whose pixels are `factor` times as wide as theirs."""

    shape: tuple[int, int]
    factor: float

    @classmethod
    def of(cls, frame: Frame, working_pixels: int | None) -> "WorkingSize":
        _, _, height, width = frame.pixels.shape
        shape = resize.working_shape((height, width), working_pixels)
        if height * width <= defaults.REDUCTION_THRESHOLD * math.prod(shape):
            return cls((height, width), 1)
        return cls(shape, height / shape[0])

    @property
    def is_reduced(self) -> bool:
        return self.factor != 1

    def adapt(self, settings: Settings) -> Settings:
        """The same model on the wider pixels."""
        if settings.fidelity is not None:
            settings = replace(settings, fidelity=settings.fidelity * self.factor)
        if settings.smoothness is not None:
            settings = replace(settings, smoothness=settings.smoothness / self.factor)
        return settings

    def reduce(self, frame: Frame) -> Frame:
        if not self.is_reduced:
            return frame
        valid = valid_of(frame.batch)
        if valid is not None:
            valid = resize.downscale(valid.float(), self.shape)[:, 0] > 0
        values = resize.downscale(frame.pixels, self.shape).contiguous()
        return frame._replace(batch=replace(frame.batch, values=values, valid=valid))


class SceneScale:
    """Scales by the range of the scene so far. Each frame's own would make the regions tremble."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._scale: Scale | None = None

    def __call__(self, frames: list[Frame]) -> Scaled:
        batch = together(frames)
        low, high = extremes(batch.values)
        scale, notes = estimated(batch, sample_pixels(batch, low, high), low, high)
        self._source.tell(notes)
        self._scale = widened(self._scale, scale)
        return between(batch, frames[0].layout, self._scale, high.amax(0, keepdim=True))


class Maps(NamedTuple):
    """The parts of a result that have a value at each pixel. `smoothed` is in the video's units."""

    labels: Tensor
    smoothed: Tensor
    valid: Tensor | None


def enlarge(maps: Maps, picture: Scaled, image: Tensor, frames: list[Frame]) -> Maps:
    """With the labels at the size of `frames`, along their edges. `image` is `picture` smoothed, in 0–1."""
    guide = torch.addcmul(picture.low, image, picture.width)
    whole = together(frames)
    return maps._replace(
        labels=joint_bilateral.upsample_labels(maps.labels, guide, whole.values),
        valid=valid_of(whole),
    )


def enlarge_smoothed(smoothed: Tensor, size: torch.Size) -> Tensor:
    """One frame's picture, with or without an axis of channels."""
    planes = smoothed.reshape(1, -1, *smoothed.shape[-2:])
    return resize.linear(planes, size).view(*smoothed.shape[:-2], *size)
