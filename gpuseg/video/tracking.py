"""`track`: follow marked objects through a clip."""

import functools
import itertools
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.backbones import backbone as backbones
from gpuseg.core import checks, notes
from gpuseg.core.errors import InputError
from gpuseg.core.results import Result
from gpuseg.core.tensors import as_float
from gpuseg.image.inputs import as_scaled, valid_of
from gpuseg.ops import joint_bilateral, nodata, resize
from gpuseg.pipelines.background.options import Guesses
from gpuseg.pipelines.track import defaults
from gpuseg.pipelines.track.marks import (
    Marks,
    MarksByFrame,
    at_size,
    check_size,
    mask_of,
    read_marks,
)
from gpuseg.pipelines.track.pipeline import Flow, Tracker
from gpuseg.video.flow import FlowMethod, optical_flow
from gpuseg.video.frames import Device, Frame, Frames, Source
from gpuseg.video.spool import Spool


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TrackResult(Result):
    """What `track` gives for one frame.

    Attributes:
        labels: Each object's number, 0 on the background, and −1 where data is missing.
        mask: True on any object.
        objects: The numbers of all the objects that are marked anywhere in the clip, in rising order.
        confidence: From 0 to 1 for each of those. It is 1 on a marked frame and 0 where the object
            is not seen. Under 0.5, the frame is worth a look.
    """

    labels: Tensor
    mask: Tensor
    objects: tuple[int, ...]
    confidence: Tensor

    def _panels(self) -> list[Tensor]:
        return [viz.colorize(self.labels)]


class _Call(NamedTuple):
    """The checked arguments, and the notes that reading them gave."""

    marks: MarksByFrame
    backbone: backbones.Backbone | None
    key_frames: int
    flow: Flow
    notes: list[notes.Note]

    @property
    def objects(self) -> tuple[int, ...]:
        return tuple(sorted({number for own in self.marks.values() for number in own}))


class _Scale:
    """From frames to three channels in 0–1 at the working size, by the range of the first marked one."""

    def __init__(self, frame: Frame) -> None:
        self.size = resize.working_shape(frame.pixels.shape[2:], defaults.FRAME_PIXELS)
        self._low: Tensor | float = 0.0
        self._width: Tensor | float = 255.0
        if frame.pixels.dtype != torch.uint8 or frame.batch.value_range is not None:
            scaled = as_scaled("frames", frame.batch)
            self._low, self._width = scaled.low, scaled.width

    def full_size(self, pixels: Tensor) -> Tensor:
        data = ((as_float(pixels).float() - self._low) / self._width).float().clamp_(0, 1)
        if data.shape[1] > 3:
            return torch.stack([third.mean(1) for third in data.tensor_split(3, 1)], 1)
        return (
            data.repeat(1, 3, 1, 1)[:, :3].contiguous() if data.shape[1] < 3 else data.contiguous()
        )

    def working(self, pixels: Tensor) -> Tensor:
        if pixels.shape[2:] != self.size:
            pixels = resize.downscale(pixels, self.size)
        return self.full_size(pixels)


def track(
    frames: Frames,
    marks: Marks,
    *,
    backbone: backbones.Source | None = None,
    key_frames: int = 1,
    flow: FlowMethod = "dis",
    device: Device = None,
    no_guess: str | Collection[str] = (),
) -> Iterator[TrackResult]:
    """Mark objects on one frame, and get their masks in every frame.

    Args:
        frames: A video file, a folder of frames, or any iterable of pictures.
        marks: A mark for the first frame, or `{frame: mark}` with frames counted from 0. A mark is a
            bool mask; a picture of object numbers; a box `(x0, y0, x1, y1)`; strokes, as `Scribbles`;
            or `{number: mask, box or strokes}`, where strokes are 1 on the object and 2 off it. A later
            mark corrects its objects from there on, or adds them. Frames before the first mark are
            done backwards, unless the source can be read only once: their masks are then empty.
        backbone: A `Backbone` or its source, such as `"dinov2"`. It follows objects far better, and
            finds them again after they were hidden.
        key_frames: Run the backbone on every so many frames. Higher is faster and less exact.
        flow: The `method` of `optical_flow`.
        device: Where to work. None is where the frames are, which for a file is the CPU.
        no_guess: `"strokes"` takes a picture of 1 and 2 for two objects, however thin they are.

    Examples:
        >>> import gpuseg, torch
        >>> clip = torch.zeros(4, 1, 40, 60)
        >>> for t in range(4):
        ...     clip[t, :, 10:26, 10 + 3 * t : 26 + 3 * t] = 1
        >>> [int(result.mask.sum()) for result in gpuseg.video.track(clip, clip[0, 0] > 0)]
        [256, 256, 256, 256]
    """
    if checks.integer("key_frames", key_frames) > 1 and backbone is None:
        raise InputError("key_frames goes with a backbone")
    guesses_strokes = Guesses.without(no_guess, ["strokes"]).allows("strokes")
    with notes.collected_notes() as guesses:
        by_frame = read_marks(marks, guesses_strokes=guesses_strokes)
    source = Source(frames, device, mends_bytes=False)
    if source.repeats:
        _check_marks(source, by_frame)
    network = None if backbone is None else backbones.as_backbone(backbone)
    call = _Call(
        by_frame, network, key_frames, functools.partial(optical_flow, method=flow), guesses
    )
    return source.results(_results(source, call))


def _check_marks(source: Source, marks: MarksByFrame) -> None:
    """By a pass up to the last marked frame, since a header's count cannot be trusted."""
    count = 0
    for index, frame in enumerate(itertools.islice(source, max(marks) + 1)):
        check_size(index, marks.get(index, {}), tuple(frame.pixels.shape[2:]))
        count += 1
    source.raise_failure()
    _check_count(count, marks)


def _check_count(count: int, marks: MarksByFrame) -> None:
    if count <= max(marks):
        raise InputError(f"frame {max(marks)} is marked, but the clip has {count} frames, from 0")


def _results(source: Source, call: _Call) -> Iterator[TrackResult]:
    for note in call.notes:
        notes.record(*note)
    first = min(call.marks)
    frames: Iterable[tuple[int, Frame]] = enumerate(source)
    if source.repeats and first > 0:
        yield from _before_first_mark(source, call)
        frames = itertools.islice(frames, first, None)
    count = 0
    tracker = None
    for index, frame in frames:
        count = index + 1
        if index < first:
            nothing = torch.zeros_like(frame.pixels[0, 0], dtype=torch.int64)
            yield _result(frame, nothing, frame.pixels.new_zeros(len(call.objects)), call)
            continue
        if tracker is None:
            scale = _Scale(frame)
            tracker = _start(frame, scale, call)
        else:
            tracker.advance(scale.working(frame.pixels))
        labels = _enlarged(tracker.labels, frame, scale)
        labels = _apply_marks(index, labels, frame, tracker, call)
        yield _result(frame, labels, _confidences(tracker, call), call)
    source.raise_failure()
    _check_count(count, call.marks)


def _start(frame: Frame, scale: _Scale, call: _Call) -> Tracker:
    return Tracker(scale.working(frame.pixels), call.flow, call.backbone, call.key_frames)


def _before_first_mark(source: Source, call: _Call) -> Iterator[TrackResult]:
    """Tracked backwards. The frames and then their labels wait on disk, at the working size."""
    first = min(call.marks)
    (marked,) = itertools.islice(source, first, first + 1)
    scale = _Scale(marked)
    tracker = _start(marked, scale, call)
    _apply_marks(first, _enlarged(tracker.labels, marked, scale), marked, tracker, call)
    with Spool() as pictures, Spool() as labels, Spool() as confidences:
        for frame in itertools.islice(source, first):
            pictures.push((255 * scale.working(frame.pixels)).round().byte())
        while pictures:
            tracker.advance(pictures.pop().to(tracker.frame) / 255)
            labels.push(tracker.labels)
            confidences.push(_confidences(tracker, call))
        device = tracker.frame.device
        for frame in itertools.islice(source, first):
            enlarged = _enlarged(labels.pop().to(device), frame, scale)
            yield _result(frame, enlarged, confidences.pop().to(device), call)


def _apply_marks(index: int, labels: Tensor, frame: Frame, tracker: Tracker, call: _Call) -> Tensor:
    """The frame's `labels`, with each object that is marked on it as the mark shows it."""
    by_object = call.marks.get(index, {})
    check_size(index, by_object, tuple(labels.shape))
    for number, mark in by_object.items():
        mask = mask_of(mark, frame.batch, labels == number, call.backbone)
        if number not in tracker.objects and not mask.any():
            raise InputError(f"marks[{index}] shows no object: nothing stands out in that box")
        labels = labels.masked_fill(labels == number, 0).masked_fill(mask, number)
        tracker.mark(number, at_size(mask, tracker.labels.shape))
    return labels


def _enlarged(labels: Tensor, frame: Frame, scale: _Scale) -> Tensor:
    """At the frame's size, with borders on its own edges."""
    if labels.shape == frame.pixels.shape[2:]:
        return labels.long()
    small, guide = scale.working(frame.pixels), scale.full_size(frame.pixels)
    return joint_bilateral.upsample_labels(labels[None].long(), small, guide)[0]


def _confidences(tracker: Tracker, call: _Call) -> Tensor:
    known = tracker.objects
    return tracker.frame.new_tensor(
        [known[x].confidence if x in known else 0 for x in call.objects]
    )


def _result(frame: Frame, labels: Tensor, confidence: Tensor, call: _Call) -> TrackResult:
    labels = nodata.marked(labels[None], valid_of(frame.batch))[0]
    return TrackResult(
        labels=labels,
        mask=labels > 0,
        objects=call.objects,
        confidence=confidence.float(),
        converged=labels.new_ones((), dtype=torch.bool),
        iterations=labels.new_ones(()),
    )
