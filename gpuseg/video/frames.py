"""The `frames` argument: checked frames, split into scenes."""

import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple, TypeAlias, TypeVar

import torch
from torch import Tensor

from gpuseg.core.errors import InputError
from gpuseg.core.results import Result
from gpuseg.core.tensors import as_float
from gpuseg.image.inputs import Layout, as_batch, examined, stacked, tell
from gpuseg.image.raster import ImageLike, Raster, as_raster, frames_of
from gpuseg.image.scale import nominal_white
from gpuseg.io.video import Video
from gpuseg.ops import resize
from gpuseg.runtime.precision import full_precision
from gpuseg.runtime.prefetch import prefetch
from gpuseg.storage.files import PathLike

Frames: TypeAlias = PathLike | Raster | Iterable[ImageLike]
Device: TypeAlias = torch.device | str | None
R = TypeVar("R", bound=Result)

_DECODED_AHEAD = 8
_PLAIN = ("YX", "CYX", "YXC")
_THUMBNAIL = 12
# A cut changes a thumbnail by more than these: a share of its contrast, a share of white, and a
# multiple of the change that the frames before it made.
_BY_CONTRAST, _BY_WHITE, _SUDDEN = 0.6, 0.04, 2.5


class Frame(NamedTuple):
    """One frame as a batch of one, in the type that it came in, with its flaws mended."""

    batch: Raster
    layout: Layout

    @property
    def pixels(self) -> Tensor:
        return self.batch.values


class Source:
    """The frames of one call. A failure ends them, and is kept until their results are out."""

    def __init__(self, frames: Frames, device: Device, *, mends_bytes: bool = True) -> None:
        self._pictures: Any = Video(frames) if isinstance(frames, str | os.PathLike) else frames
        if isinstance(frames, Raster):
            self._pictures = frames_of(frames)
        if not isinstance(self._pictures, Iterable):
            raise InputError(
                f"frames must be a path or an iterable of pictures; got {type(frames).__name__}"
            )
        self._device, self._mends_bytes = device, mends_bytes
        self._failure: Exception | None = None
        self._told = False

    @property
    def repeats(self) -> bool:
        """Whether it is known to give the same frames again."""
        if isinstance(self._pictures, Video):
            return not self._pictures._is_live
        return isinstance(self._pictures, Sequence) or hasattr(self._pictures, "shape")

    def __iter__(self) -> Iterator[Frame]:
        pictures = self._pictures
        try:
            early = (
                prefetch(pictures.rasters(), _DECODED_AHEAD)
                if isinstance(pictures, Video)
                else pictures
            )
            yield from itertools.starmap(self._checked, enumerate(early))
        except Exception as error:
            self._failure = error

    def results(self, pending: Iterator[R]) -> Iterator[R]:
        """What `pending` makes of these frames, and then the failure if there was one."""
        # Not around the `yield`, or the caller's own code would run without gradients.
        following = torch.no_grad()(full_precision(lambda: next(pending, None)))
        while (result := following()) is not None:
            yield result
        if self._failure:
            raise self._failure

    def tell(self, notes: list[str]) -> None:
        """How the values were read. A stream says so only once."""
        if notes and not self._told:
            self._told = True
            tell("the frames", notes)

    def _checked(self, index: int, picture: ImageLike) -> Frame:
        raster = as_raster(f"frame {index}", picture)
        own, is_plain = raster.values, raster.valid is None and not self._mends_bytes
        if is_plain and own.dtype == torch.uint8 and own.numel() and raster.axes in _PLAIN:
            # Nothing can be wrong with it, and the checks would cost as much as the work.
            pixels = own.to(
                self._device, copy=not isinstance(self._pictures, Video | list | Tensor)
            )
            pixels = pixels.movedim(-1, 0) if raster.axes == "YXC" else pixels
            pixels = pixels[(None,) * (4 - pixels.ndim)]
            return Frame(
                Raster(pixels, value_range=raster.value_range), Layout(False, "C" in raster.axes)
            )
        # A copy, since a camera may hand out the same buffer again.
        own = own.detach().to(self._device, copy=True)
        valid = None if raster.valid is None else raster.valid.clone()
        batch, layout = as_batch(f"frame {index}", replace(raster, values=own, valid=valid))
        if layout.batched:
            raise InputError(f"frame {index} must be one picture; got shape {tuple(own.shape)}")
        found = examined(replace(batch, values=batch.values.contiguous()))
        self.tell(found.notes)
        return Frame(found.batch, layout)


def scenes(frames: Iterable[Frame]) -> Iterator[Iterator[Frame]]:
    """Runs of frames with no cut in them. A change of size or type is a cut too."""
    return (run for _, run in itertools.groupby(frames, _SceneCounter()))


class _SceneCounter:
    def __init__(self) -> None:
        self._count, self._usual = 0, 0.0
        self._form: object = None
        self._last = torch.empty(0)

    def __call__(self, frame: Frame) -> int:
        pixels = frame.pixels
        step = max(1, min(pixels.shape[2:]) // (8 * _THUMBNAIL))
        small = resize.area_mean(
            as_float(pixels[..., ::step, ::step]), (_THUMBNAIL, _THUMBNAIL)
        ).cpu()
        last, self._last = self._last, small
        form, self._form = self._form, (pixels.shape, pixels.dtype, frame.layout)
        if form != self._form or self._is_cut(last, small):
            self._count += 1
        return self._count

    def _is_cut(self, last: Tensor, small: Tensor) -> bool:
        both = torch.cat([last, small])
        change = float((small - last).abs().mean())
        contrast = float((both - both.mean((2, 3), keepdim=True)).abs().mean())
        white = float(nominal_white(both.abs().max()))
        least = max(
            _BY_CONTRAST * contrast, min(_BY_WHITE * white, 4 * contrast), _SUDDEN * self._usual
        )
        self._usual = max(change, 0.5 * self._usual) if change <= least else change / 2
        return change > least


def together(frames: Iterable[Frame]) -> Raster:
    """As one batch."""
    return stacked([frame.batch for frame in frames])


def one_by_one(
    result: R, count: int, layout: Layout, pictures: tuple[str, ...] = ()
) -> Iterator[R]:
    """The first `count` samples of a batched result. A value for the whole batch goes to each."""
    values = {field.name: getattr(result, field.name) for field in fields(result) if field.init}
    for index in range(count):
        own = {
            name: value[index] if layout.has_channels or name not in pictures else value[index, 0]
            for name, value in values.items()
            if isinstance(value, Tensor) and value.ndim
        }
        yield replace(result, **own)
