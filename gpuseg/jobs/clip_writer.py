"""Write a clip's labels as they come: to a folder of pictures, to video files, or to both."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from pathlib import Path
from typing import TypeAlias

import torch
from torch import Tensor

from gpuseg import io
from gpuseg.core.errors import collected_warnings
from gpuseg.image.raster import Raster
from gpuseg.image.scale import white_level
from gpuseg.io.video_writer import LOSSLESS, open_video_writer
from gpuseg.jobs.targets import Target
from gpuseg.pipelines.matte.pipeline import matte
from gpuseg.storage.files import logging_writes
from gpuseg.viz import draw

PREVIEW_ROLE = "preview.mp4"

_MAX_QUEUED_FRAMES = 4

# Adds one frame to a video file, from its labels, its pixels and its time.
_Encoder: TypeAlias = Callable[[Tensor, Tensor, Fraction], None]


def frame_name(index: int) -> str:
    return f"{index:06}.png"


class ClipWriter:
    """It writes in a thread, which Ctrl-C cannot stop in the middle of a frame.

    Make it before the clip's first frame is read, since a pipe cannot give that frame again.
    `written` gains each file's checksum. If `transparent`, the output is the objects on transparency.

    Attributes:
        count: How many frames it has been given.
        warnings: Those of its thread.
    """

    def __init__(
        self,
        target: Target,
        clip: io.Video,
        classes: int,
        written: dict[Path, str],
        *,
        transparent: bool = False,
    ) -> None:
        self.count = 0
        self.warnings: list[Warning] = []
        self._clip = clip
        self._classes = classes
        self._written = written
        self._target = target
        self._transparent = transparent
        self._folder = target.output if target.is_folder else None
        self._video_files = _video_files(target)
        # Those need the frames and their times, which a second pass gives.
        self._frames = clip._again() if self._video_files or transparent else iter(())
        self._encoders: list[_Encoder] = []
        self._thread = ThreadPoolExecutor(1, "gpuseg")
        self._queued: deque[Future[None]] = deque()

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Open the files. At the end, wait for every frame, and raise any error in writing one."""
        with ExitStack() as stack:
            for path in self._video_files:
                if self._transparent and path == self._target.output:
                    self._encoders.append(_cutout_encoder(path, self._clip, stack))
                else:
                    self._encoders.append(_encoder(path, self._clip, self._classes, stack))
            with self._thread:
                yield
                for future in self._queued:
                    future.result()

    def add(self, labels: Tensor) -> None:
        """Queue the next frame's labels."""
        self._queued.append(self._thread.submit(self._write, self.count, labels))
        self.count += 1
        if len(self._queued) > _MAX_QUEUED_FRAMES:
            self._queued.popleft().result()

    def _write(self, index: int, labels: Tensor) -> None:
        with collected_warnings() as warnings, logging_writes(self._written):
            if self._folder is not None and not self._transparent:
                io.write_labels(self._folder / frame_name(index), labels)
            if self._encoders or self._transparent:
                frame, time = next(self._frames)
                self._write_pictures(index, labels, frame.values, time)
        self.warnings += warnings

    def _write_pictures(self, index: int, labels: Tensor, frame: Tensor, time: Fraction) -> None:
        if self._folder is not None and self._transparent:
            colors, alpha = _cut_out(frame, labels)
            io.write_image(self._folder / frame_name(index), colors, opacity=alpha)
        for encode in self._encoders:
            encode(labels, frame, time)


def _video_files(target: Target) -> list[Path]:
    paths = [] if target.is_folder else [target.output]
    if PREVIEW_ROLE in target.roles:
        paths.append(target.beside(PREVIEW_ROLE))
    return paths


def _encoder(path: Path, clip: io.Video, classes: int, stack: ExitStack) -> _Encoder:
    """A lossless file holds the labels themselves, and any other shows them over the frames."""
    writer = stack.enter_context(open_video_writer(path, clip))
    label_type = torch.uint16 if classes > 255 else torch.uint8

    def add_labels(labels: Tensor, frame: Tensor, time: Fraction) -> None:
        values = labels * 255 if labels.dtype == torch.bool else labels
        # Missing data, at −1, becomes the greatest value of the type.
        writer.add(values.to(label_type), time)

    def add_overlay(labels: Tensor, frame: Tensor, time: Fraction) -> None:
        if frame.dtype == torch.uint16:
            frame = frame.float() / white_level(frame.float().max())
        writer.add(draw.overlaid(frame, labels), time)

    return add_labels if path.suffix.lower() in LOSSLESS else add_overlay


def _cutout_encoder(path: Path, clip: io.Video, stack: ExitStack) -> _Encoder:
    writer = stack.enter_context(open_video_writer(path, clip, transparent=True))

    def add_cutout(labels: Tensor, frame: Tensor, time: Fraction) -> None:
        colors, alpha = _cut_out(frame, labels)
        opacity = (255 * alpha).round().byte()
        writer.add(torch.cat([colors * (opacity > 0), opacity[None]]), time)

    return add_cutout


def _cut_out(frame: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """The objects' own colours as uint8 RGB, and their soft opacity."""
    if frame.dtype == torch.uint16:
        frame = frame.float() / white_level(frame.float().max())
    matted = matte(Raster(draw.to_rgb(frame) / 255, value_range=(0, 1)), labels.long() > 0)
    return (255 * matted.foreground.clamp(0, 1)).round().byte(), matted.alpha
