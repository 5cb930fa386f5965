"""Video files and folders of frames, read a frame at a time."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

from torch import Tensor

from gpuseg.core.errors import InputError
from gpuseg.image.raster import Raster, frames_of
from gpuseg.io import formats
from gpuseg.io.containers import fault_in
from gpuseg.io.content import MAX_VALUES, Request, swaps_axes
from gpuseg.io.ffmpeg import Decoder, open_container, orientation, video_stream
from gpuseg.io.formats import pillow
from gpuseg.io.formats.base import first_bytes
from gpuseg.io.images import read_raster
from gpuseg.storage.files import PathLike, is_pipe, reading

FRAME_SUFFIXES = (*pillow.FORMAT.suffixes, ".tif", ".tiff", ".heic", ".npy")
_DEFAULT_RATE = Fraction(25)
_DEFAULT_FRAME_MILLISECONDS = 40
# In seconds: how much later a frame is shown if its timestamp does not rise.
_MIN_TIME_STEP = Fraction(1, 1000)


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
        self.path = Path(path)
        self.rate = _DEFAULT_RATE
        self.pixel_aspect = Fraction(1)
        self.stated_frames: int | None = None
        self._max_values = max_values
        # What a job adds to each frame: a region of interest, or a value that stands for no data.
        self._declare: Callable[[Raster], Raster] = lambda frame: frame
        # The frames of a folder.
        self._files: list[Path] | None = None
        # Whether it is an animation or a stack, which FFmpeg does not read.
        self._paged = False
        # A pipe is opened once. If its frames are wanted a second time, they are put in `_replay`.
        self._is_live = is_pipe(self.path)
        self._pipe = None
        self._replay: deque[tuple[Raster, Fraction]] | None = None
        with reading(path):
            if self.path.is_dir():
                self._probe_folder()
            elif _is_paged(self.path):
                self._probe_pages(path)
            else:
                self._probe_container()

    def _probe_folder(self) -> None:
        self._only(self.path.iterdir())
        if not self._files:
            raise InputError("the folder holds no pictures")

    def _probe_pages(self, path: PathLike) -> None:
        self._paged = True
        geometry = formats.describe(path, Request(max_values=self._max_values, pages="time"))
        if geometry.interval:
            self.rate = 1 / Fraction(geometry.interval).limit_denominator(1000)

    def _probe_container(self) -> None:
        container = open_container(self.path)
        if self._is_live:
            self._pipe = container
            self._probe_stream(video_stream(container))
            return
        with container:
            self._probe_stream(video_stream(container))
            if self.pixel_aspect != 1 and _is_sideways(container):
                self.pixel_aspect = 1 / self.pixel_aspect

    def _probe_stream(self, stream: Any) -> None:
        Request(max_values=self._max_values).admit(stream.height, stream.width, 3)
        self.rate = Fraction(stream.average_rate or stream.guessed_rate or _DEFAULT_RATE)
        self.stated_frames = stream.frames or None
        self.pixel_aspect = Fraction(stream.sample_aspect_ratio or 1)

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
        """Each frame with the missing data that its file declares."""
        return (self._declare(frame) for frame, _ in self._timed())

    def _again(self) -> Iterator[tuple[Raster, Fraction]]:
        """A second pass that stays behind the first. Decoding again costs less than holding frames."""
        if not self._is_live:
            return self._timed()
        self._replay = deque()
        return iter(self._replay.popleft, None)

    def _timed(self) -> Iterator[tuple[Raster, Fraction]]:
        if self._files is not None:
            yield from self._folder_frames(self._files)
        elif not self._paged:
            yield from self._container_frames()
        elif formats.format_of(self.path) is pillow.FORMAT:
            yield from self._animation_frames()
        else:
            yield from self._stack_frames()

    def _folder_frames(self, files: list[Path]) -> Iterator[tuple[Raster, Fraction]]:
        for index, path in enumerate(files):
            yield read_raster(path, max_values=self._max_values), index / self.rate

    def _animation_frames(self) -> Iterator[tuple[Raster, Fraction]]:
        time = Fraction(0)
        with reading(self.path), pillow.opened(self.path) as image:
            request = Request(max_values=self._max_values)
            request.admit(image.height, image.width, 3)
            for pixels in pillow.frames(self.path, image, request):
                yield Raster(pixels.transpose(2, 0, 1).copy(), "CYX"), time
                milliseconds = image.info.get("duration") or _DEFAULT_FRAME_MILLISECONDS
                time += Fraction(round(milliseconds), 1000)
            pillow.check_whole(self.path, image)

    def _stack_frames(self) -> Iterator[tuple[Raster, Fraction]]:
        """The pages of a file that is decoded all at once."""
        stack = formats.decode(self.path, Request(max_values=self._max_values, pages="time"))
        if "Z" in stack.axes or (stack.geometry and stack.geometry.lead == "Z"):
            raise InputError(f"{self.path} is a volume, not a clip; gpuseg segment takes it")
        pages = frames_of(stack) if "T" in stack.axes else [stack]
        for index, page in enumerate(pages):
            yield page, index / self.rate

    def _container_frames(self) -> Iterator[tuple[Raster, Fraction]]:
        pipe = self._take_pipe()
        count = 0
        time = None
        with reading(self.path), pipe or open_container(self.path) as container:
            decoder = Decoder(container)
            for pixels, timestamp in decoder.pictures(self.path, self._max_values):
                time = self._next_time(time, timestamp)
                count += 1
                frame = Raster(pixels, "CYX")
                if self._replay is not None:
                    self._replay.append((frame, time))
                yield frame, time
            self._check_whole(decoder.fault, count)

    def _take_pipe(self) -> Any:
        """The open container of a pipe, which only one pass can have. None for a file."""
        pipe = self._pipe
        self._pipe = None
        if self._is_live and pipe is None:
            raise InputError(f"{self.path} is a pipe, which can be read only once")
        return pipe

    def _next_time(self, previous: Fraction | None, timestamp: Fraction | None) -> Fraction:
        """A frame's timestamp, repaired if it is missing or does not rise."""
        if previous is None:
            return timestamp or Fraction(0)
        if timestamp is None:
            return previous + 1 / self.rate
        if timestamp <= previous:
            return previous + _MIN_TIME_STEP
        return timestamp

    def _check_whole(self, fault: str | None, count: int) -> None:
        if fault is None and self.path.is_file():
            fault = fault_in(self.path)
        if fault is None and count == 0:
            fault = "it holds no frames"
        if fault is not None:
            raise InputError(f"it is damaged or cut short ({fault}); {count} frames were read")


def read_video(path: PathLike, *, max_values: int = MAX_VALUES) -> Video:
    """Open a video, an animation, a time-lapse, or a folder of frames in the order of their numbers."""
    return Video(path, max_values=max_values)


def _is_paged(path: Path) -> bool:
    """Whether it is a file of pictures. FFmpeg reads GIF and Motion JPEG better than Pillow does."""
    if not path.is_file():
        return False
    file_format = formats.format_of(path)
    if file_format is None or file_format.name == "ENVI":
        return False
    return not first_bytes(path, 3).startswith((b"GIF", b"\xff\xd8"))


def _is_sideways(container: Any) -> bool:
    """Whether a player would exchange the width and height of the first frame."""
    first = next(Decoder(container).frames(), None)
    return first is not None and swaps_axes(orientation(first))


def frames_in(paths: Iterable[Path]) -> list[Path]:
    """The pictures among `paths`, with frame 2 before frame 10."""
    return sorted(filter(_is_frame, paths), key=_natural_order)


def _is_frame(path: Path) -> bool:
    return path.suffix.lower() in FRAME_SUFFIXES and not path.name.startswith(".")


def _natural_order(path: Path) -> list[int | str]:
    # Splitting on a group puts the runs of digits at the odd indices.
    parts = re.split(r"([0-9]+)", path.name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]
