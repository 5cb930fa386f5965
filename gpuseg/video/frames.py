"""The `frames` argument: checked frames, split into scenes."""

import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple, TypeAlias, TypeVar

import torch
from torch import Tensor

from gpuseg.core.errors import InputError
from gpuseg.core.notes import Note, with_notes
from gpuseg.core.results import Result
from gpuseg.core.tensors import as_float
from gpuseg.image.inputs import Layout, as_batch, examined, stacked, tell
from gpuseg.image.raster import ImageLike, Raster, as_raster, frames_of
from gpuseg.image.scale import nominal_white
from gpuseg.io.video import Video
from gpuseg.ops import resize
from gpuseg.pipelines.background.options import Guesses, record_guess
from gpuseg.runtime.precision import full_precision
from gpuseg.runtime.prefetch import prefetch
from gpuseg.storage.files import PathLike
from gpuseg.video import defaults

Frames: TypeAlias = PathLike | Raster | Iterable[ImageLike]
Device: TypeAlias = torch.device | str | None
R = TypeVar("R", bound=Result)

_PLAIN_AXES = ("YX", "CYX", "YXC")


class Frame(NamedTuple):
    """One frame as a batch of one, in the type that it came in, with its flaws mended."""

    batch: Raster
    layout: Layout

    @property
    def pixels(self) -> Tensor:
        return self.batch.values

    @property
    def form(self) -> tuple[torch.Size, torch.dtype, Layout]:
        """What all frames of one scene share."""
        return self.pixels.shape, self.pixels.dtype, self.layout


class Source:
    """The frames of one call. A failure ends them, and is raised once their results are out."""

    def __init__(self, frames: Frames, device: Device, *, mends_bytes: bool = True) -> None:
        self._pictures = _pictures_of(frames)
        self._device = device
        self._mends_bytes = mends_bytes
        self._failure: Exception | None = None
        self._told = False

    @property
    def repeats(self) -> bool:
        """Whether it is known to give the same frames again."""
        if isinstance(self._pictures, Video):
            return not self._pictures._is_live
        return isinstance(self._pictures, Sequence) or hasattr(self._pictures, "shape")

    def __iter__(self) -> Iterator[Frame]:
        try:
            yield from itertools.starmap(self._checked, enumerate(self._decoded()))
        except Exception as error:
            self._failure = error

    def results(self, pending: Iterator[R]) -> Iterator[R]:
        """What `pending` makes of these frames, and then the failure if there was one."""
        # Not around the `yield`, or the caller's own code would run without gradients.
        following = torch.no_grad()(full_precision(with_notes(lambda: next(pending, None))))
        while (result := following()) is not None:
            yield result
        self.raise_failure()

    def raise_failure(self) -> None:
        """That which ended the frames early, if any did."""
        if self._failure:
            raise self._failure

    def tell(self, notes: list[Note]) -> None:
        """How the values were read. A stream reports that only once."""
        if notes and not self._told:
            self._told = True
            tell("the frames", notes)

    def _decoded(self) -> Iterable[ImageLike]:
        if isinstance(self._pictures, Video):
            return prefetch(self._pictures.rasters(), defaults.PREFETCHED_FRAMES)
        return self._pictures

    def _checked(self, index: int, picture: ImageLike) -> Frame:
        name = f"frame {index}"
        raster = as_raster(name, picture)
        if not self._mends_bytes and _is_plain_bytes(raster):
            # Nothing can be wrong with it, and the checks would cost as much as the work.
            return self._unexamined(raster)
        return self._examined(name, raster)

    def _unexamined(self, raster: Raster) -> Frame:
        may_reuse_buffer = not isinstance(self._pictures, Video | list | Tensor)
        pixels = raster.values.to(self._device, copy=may_reuse_buffer)
        if raster.axes == "YXC":
            pixels = pixels.movedim(-1, 0)
        elif raster.axes == "YX":
            pixels = pixels[None]
        batch = Raster(pixels[None], value_range=raster.value_range)
        return Frame(batch, Layout(batched=False, has_channels="C" in raster.axes))

    def _examined(self, name: str, raster: Raster) -> Frame:
        # A copy, since a camera may hand out the same buffer again.
        values = raster.values.detach().to(self._device, copy=not isinstance(self._pictures, Video))
        valid = None if raster.valid is None else raster.valid.clone()
        batch, layout = as_batch(name, replace(raster, values=values, valid=valid))
        if layout.batched:
            raise InputError(f"{name} must be one picture; got shape {tuple(values.shape)}")
        mended = examined(replace(batch, values=batch.values.contiguous()))
        self.tell(mended.notes)
        return Frame(mended.batch, layout)


def _pictures_of(frames: Frames) -> Iterable[ImageLike]:
    if isinstance(frames, str | os.PathLike):
        return Video(frames)
    if isinstance(frames, Raster):
        return frames_of(frames)
    if not isinstance(frames, Iterable):
        raise InputError(
            f"frames must be a path or an iterable of pictures; got {type(frames).__name__}"
        )
    return frames


def _is_plain_bytes(raster: Raster) -> bool:
    """Whether it is one picture of bytes, with no missing data."""
    if raster.valid is not None or raster.axes not in _PLAIN_AXES:
        return False
    return raster.values.dtype == torch.uint8 and raster.values.numel() > 0


def scenes(frames: Iterable[Frame], guesses: Guesses) -> Iterator[Iterator[Frame]]:
    """Runs of frames with no cut in them. A change of size or type is a cut too."""
    last_form = None
    runs = (run for _, run in itertools.groupby(frames, _SceneCounter(guesses)))
    for run in runs:
        first = next(run)
        if first.form == last_form:
            record_guess("scene_cut")
        last_form = first.form
        yield itertools.chain([first], run)


class _SceneCounter:
    """Called with each frame in turn, it gives the number of that frame's scene."""

    def __init__(self, guesses: Guesses) -> None:
        self._finds_cuts = guesses.allows("scene_cut")
        self._scene = 0
        self._recent_change = 0.0
        self._last_form: object = None
        self._last_thumbnail = torch.empty(0)

    def __call__(self, frame: Frame) -> int:
        thumbnail = _thumbnail(frame.pixels)
        if frame.form != self._last_form or (
            self._finds_cuts and self._is_cut(self._last_thumbnail, thumbnail)
        ):
            self._scene += 1
        self._last_form = frame.form
        self._last_thumbnail = thumbnail
        return self._scene

    def _is_cut(self, before: Tensor, after: Tensor) -> bool:
        both = torch.cat([before, after])
        change = float((after - before).abs().mean())
        contrast = float((both - both.mean((2, 3), keepdim=True)).abs().mean())
        white = float(nominal_white(both.abs().max()))
        threshold = max(
            defaults.CUT_BY_CONTRAST * contrast,
            min(defaults.CUT_LEVEL * white, defaults.CUT_LEVEL_PER_CONTRAST * contrast),
            defaults.CUT_SUDDENNESS * self._recent_change,
        )
        if change <= threshold:
            self._recent_change = max(change, defaults.CHANGE_MEMORY * self._recent_change)
        else:
            self._recent_change = defaults.CHANGE_MEMORY * change
        return change > threshold


def _thumbnail(pixels: Tensor) -> Tensor:
    side = defaults.THUMBNAIL
    stride = max(1, min(pixels.shape[2:]) // (defaults.THUMBNAIL_SAMPLES * side))
    return resize.area_mean(as_float(pixels[..., ::stride, ::stride]), (side, side)).cpu()


def together(frames: Iterable[Frame]) -> Raster:
    """As one batch."""
    return stacked([frame.batch for frame in frames])


def one_by_one(
    result: R, count: int, layout: Layout, pictures: tuple[str, ...] = ()
) -> Iterator[R]:
    """The first `count` samples of a batched result. A value for the whole batch goes to each."""
    batched = _batched_fields(result)
    if not layout.has_channels:
        for name in batched.keys() & pictures:
            batched[name] = batched[name][:, 0]
    for index in range(count):
        yield replace(result, **{name: value[index] for name, value in batched.items()})


def _batched_fields(result: Result) -> dict[str, Any]:
    values = {field.name: getattr(result, field.name) for field in fields(result) if field.init}
    return {
        name: value for name, value in values.items() if isinstance(value, Tensor) and value.ndim
    }
