"""Video files and folders of frames, read a frame at a time."""

import heapq
import itertools
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import ImageSequence
from torch import Tensor

from gpuseg.core.errors import InputError, warn
from gpuseg.image.pillow import visible_pixels
from gpuseg.image.raster import Raster, frames_of
from gpuseg.io import formats
from gpuseg.io.containers import fault_in
from gpuseg.io.content import MAX_VALUES, Request
from gpuseg.io.formats import pillow
from gpuseg.io.images import read_raster
from gpuseg.storage.files import PathLike, is_pipe, reading

FRAME_SUFFIXES = (*pillow.FORMAT.suffixes, ".tif", ".tiff", ".heic", ".npy")
_USUAL_RATE = Fraction(25)
# AVI files stamp frames in the order in which they are stored, so stamps are sorted over this many.
_REORDER = 4


class Video:
    """A clip that is decoded as you iterate. Each pass starts from the first frame; a pipe has one.

    Frames are upright tensors `(C,H,W)`: uint8, or uint16 where the file has more than 8 bits. A
    damaged file gives every frame that decodes, and then raises `InputError`.

    Attributes:
        path: The file or the folder.
        rate: Frames a second, on average. It is 25 for a folder.
        stated_frames: How many frames the header claims, or None. It is often wrong.
        pixel_aspect: A pixel's width over its height.
    """

    def __init__(self, path: PathLike, *, max_values: int = MAX_VALUES) -> None:
        self.path, self._max_values = Path(path), max_values
        self.rate, self.pixel_aspect = _USUAL_RATE, Fraction(1)
        self.stated_frames: int | None = None
        # What a job adds to each frame: a region of interest, or a value that stands for no data.
        self._declare: Callable[[Raster], Raster] = lambda frame: frame
        # A pipe is opened once. If its frames are wanted a second time, they are put in `_passed`.
        self._is_live, self._pipe = is_pipe(self.path), None
        self._passed: deque[tuple[Raster, Fraction]] | None = None
        with reading(path):
            self._files = frames_in(self.path.iterdir()) if self.path.is_dir() else None
            self._paged = self._files is None and _is_paged(self.path)
            if self._paged:
                interval = formats.describe(
                    path, Request(max_values=max_values, pages="time")
                ).interval
                self.rate = (
                    1 / Fraction(interval).limit_denominator(1000) if interval else self.rate
                )
                return
            if self._files is not None:
                if not self._files:
                    raise InputError("the folder holds no pictures")
                self.stated_frames = len(self._files)
                return
            container = open_container(self.path)
            self._pipe = container if self._is_live else None
            with nullcontext() if self._is_live else container:
                stream = _pictures_of(container)
                Request(max_values=max_values).admit(stream.height, stream.width, 3)
                self.rate = Fraction(stream.average_rate or stream.guessed_rate or _USUAL_RATE)
                self.stated_frames = stream.frames or None
                self.pixel_aspect = Fraction(stream.sample_aspect_ratio or 1)
                if self.pixel_aspect != 1 and not self._is_live:
                    first = next(_decoded(container, []), None)
                    self.pixel_aspect **= -1 if first and _turns(first) % 2 else 1

    def _only(self, files: Iterable[Path]) -> None:
        """Of a folder, keep these frames."""
        self._files = frames_in(files)
        self.stated_frames = len(self._files)

    def __iter__(self) -> Iterator[Tensor]:
        return (frame for frame, _ in self.timed())

    def timed(self) -> Iterator[tuple[Tensor, Fraction]]:
        """Each frame, and the time in seconds at which it is shown. Times always rise."""
        return ((frame.values.contiguous(), time) for frame, time in self._timed())

    def rasters(self) -> Iterator[Raster]:
        """Each frame with the gaps that its file declares."""
        return (self._declare(frame) for frame, _ in self._timed())

    def _again(self) -> Iterator[tuple[Raster, Fraction]]:
        """A second pass that stays behind the first. Decoding again costs less than holding frames."""
        if not self._is_live:
            return self._timed()
        self._passed = deque()
        return iter(self._passed.popleft, None)

    def _timed(self) -> Iterator[tuple[Raster, Fraction]]:
        if self._files is not None:
            for index, path in enumerate(self._files):
                yield read_raster(path, max_values=self._max_values), index / self.rate
            return
        if self._paged:
            yield from self._pages()
            return
        faults: list[str] = []
        count, last = 0, None
        pipe, self._pipe = self._pipe, None
        if self._is_live and pipe is None:
            raise InputError(f"{self.path} is a pipe, which can be read only once")
        with reading(self.path), pipe or open_container(self.path) as container:
            for pixels, time in _in_order(self._converted(_decoded(container, faults))):
                if last is not None and (time is None or time <= last):
                    time = last + (1 / self.rate if time is None else Fraction(1, 1000))
                count, last = count + 1, time or Fraction(0)
                timed = Raster(pixels, "CYX"), last
                if self._passed is not None:
                    self._passed.append(timed)
                yield timed
            faults += filter(None, [fault_in(self.path) if self.path.is_file() else None])
            if faults or not count:
                cause = faults[0] if faults else "it holds no frames"
                raise InputError(f"it is damaged or cut short ({cause}); {count} frames were read")

    def _pages(self) -> Iterator[tuple[Raster, Fraction]]:
        """An animation is decoded as it goes, and a stack at once."""
        request, time = Request(max_values=self._max_values), Fraction(0)
        if formats.format_of(self.path) is pillow.FORMAT:
            with reading(self.path), pillow.opened(self.path) as image:
                request.admit(image.height, image.width, 3)
                for frame in ImageSequence.Iterator(image):
                    pixels = np.atleast_3d(visible_pixels(frame)).transpose(2, 0, 1)
                    yield Raster(pixels.copy(), "CYX"), time
                    time += Fraction(round(frame.info.get("duration") or 40), 1000)
                pillow.check_whole(self.path, image)
            return
        stack = formats.decode(self.path, replace(request, pages="time"))
        if "Z" in stack.axes or (stack.geometry and stack.geometry.lead == "Z"):
            raise InputError(f"{self.path} is a volume, not a clip; gpuseg segment takes it")
        for index, page in enumerate(frames_of(stack) if "T" in stack.axes else [stack]):
            yield page, index / self.rate

    def _converted(self, frames: Iterator[Any]) -> Iterator[tuple[Tensor, Fraction | None]]:
        """All at the size and depth of the first, since a stream may change those midway."""
        form: dict[str, Any] = {}
        for frame in frames:
            if not form:
                Request(max_values=self._max_values).admit(frame.height, frame.width, 3)
                deep = max(part.bits for part in frame.format.components) > 8
                names = (
                    ("gray", "gray16le") if "gray" in frame.format.name else ("rgb24", "rgb48le")
                )
                form = {"width": frame.width, "height": frame.height, "format": names[deep]}
                turns, size = _turns(frame), (frame.width, frame.height)
            if size != (size := (frame.width, frame.height)):
                warn(f"{self.path} changes its size midway; all frames get that of the first")
            pixels = np.rot90(np.atleast_3d(frame.to_ndarray(**form)), turns)
            time = None if frame.pts is None or not frame.time_base else frame.pts * frame.time_base
            yield torch.from_numpy(pixels.copy()).permute(2, 0, 1), time


def read_video(path: PathLike, *, max_values: int = MAX_VALUES) -> Video:
    """Open a video, an animation, a time-lapse, or a folder of frames in the order of their numbers."""
    return Video(path, max_values=max_values)


def _is_paged(path: Path) -> bool:
    """Whether it is a file of pictures. FFmpeg reads GIF and Motion JPEG better than Pillow does."""
    if not path.is_file() or (form := formats.format_of(path)) is None:
        return False
    with path.open("rb") as stream:
        return form.name != "ENVI" and not stream.read(3).startswith((b"GIF", b"\xff\xd8"))


def frames_in(paths: Iterable[Path]) -> list[Path]:
    """The pictures among `paths`, with frame 2 before frame 10."""

    def order(path: Path) -> list[Any]:
        parts = re.split(r"([0-9]+)", path.name.casefold())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)]

    found = (path for path in paths if path.suffix.lower() in FRAME_SUFFIXES)
    return sorted((path for path in found if not path.name.startswith(".")), key=order)


def open_container(path: Path) -> Any:
    """A local file, and only that: FFmpeg would follow a name, or a playlist, to the network."""
    import av

    return av.open(
        f"file:{path.absolute() if is_pipe(path) else path.resolve(strict=True)}",
        options={"protocol_whitelist": "file"},
        metadata_errors="replace",
    )


def _pictures_of(container: Any) -> Any:
    stream = container.streams.best("video")
    if stream is None:
        raise InputError("it holds no video")
    return stream


def _turns(frame: Any) -> int:
    """The quarter turns, against the clock, that a player would make."""
    return round(frame.rotation / 90) % 4


def _decoded(container: Any, faults: list[str]) -> Iterator[Any]:
    """Every frame that decodes. What went wrong on the way is added to `faults`."""
    import av

    stream, end = _pictures_of(container), 0.0
    try:
        for packet in container.demux():
            if packet.pts is not None:
                end = max(end, float((packet.pts + (packet.duration or 0)) * packet.time_base))
            if packet.stream.index != stream.index or not packet.size:
                continue
            if packet.is_corrupt:
                faults[:] = ["a frame is incomplete"]
            try:
                for frame in stream.decode(packet):
                    faults += ["a frame did not decode whole"] * (frame.is_corrupt and not faults)
                    yield frame
            except av.FFmpegError as error:
                faults[:] = [str(error.strerror)]
    except av.FFmpegError as error:
        faults[:] = [str(error.strerror)]
    yield from stream.decode(None)
    # An AVI's length follows from its frame count, which is not to be trusted.
    stated = 0 if container.format.name == "avi" else (container.duration or 0) / av.time_base
    if 0 < end < 0.9 * stated - 0.1:
        faults[:] = [f"it ends after {end:.1f} of {stated:.1f} seconds"]


def _in_order(
    frames: Iterator[tuple[Tensor, Fraction | None]],
) -> Iterator[tuple[Tensor, Fraction | None]]:
    """Each frame with the earliest stamp that is still unused."""
    waiting: deque[Tensor] = deque()
    stamps: list[Fraction] = []
    for item in itertools.chain(frames, [None] * _REORDER):
        if item is not None:
            waiting.append(item[0])
            if item[1] is not None:
                heapq.heappush(stamps, item[1])
        if waiting and (item is None or len(waiting) > _REORDER):
            yield waiting.popleft(), heapq.heappop(stamps) if stamps else None
