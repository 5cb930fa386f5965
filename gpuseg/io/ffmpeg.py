"""Decode video with FFmpeg, through PyAV, and notice the damage that it would pass over."""

import heapq
import math
import struct
from collections import deque
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpuseg.core.errors import InputError, warn
from gpuseg.io.content import Request, orientation_of, upright
from gpuseg.storage.files import is_pipe

# AVI files stamp frames in the order of decoding, so timestamps are sorted over this many frames.
_REORDER_WINDOW = 4
# A file is truncated if it ends before this share of its stated duration, less this many seconds.
_MIN_DURATION_SHARE = 0.9
_DURATION_SLACK = 0.1


class Picture(NamedTuple):
    """An upright frame `(C,H,W)`, and its time in seconds if the file gives one."""

    pixels: Tensor
    timestamp: Fraction | None


def open_container(path: Path) -> Any:
    """A local file, and only that: FFmpeg would follow a name, or a playlist, to the network."""
    import av

    local = path.absolute() if is_pipe(path) else path.resolve(strict=True)
    return av.open(
        f"file:{local}", options={"protocol_whitelist": "file"}, metadata_errors="replace"
    )


def video_stream(container: Any) -> Any:
    stream = container.streams.best("video")
    if stream is None:
        raise InputError("it holds no video")
    return stream


def _display_matrix(frame: Any) -> tuple[int, int, int, int]:
    """`(a, b, c, d)`, by which a player shows the pixel (x, y) at (ax + cy, bx + dy)."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return 1, 0, 0, 1
    a, b, _, c, d = struct.unpack_from("=5i", bytes(matrix))
    return a, b, c, d


def orientation(frame: Any) -> int:
    """The EXIF orientation that is nearest to how a player turns and mirrors the frame."""
    a, b, c, d = _display_matrix(frame)
    swap = abs(b) + abs(c) > abs(a) + abs(d)
    down, across = (b, c) if swap else (d, a)
    return orientation_of(
        swap=swap, row_step=-1 if down < 0 else 1, column_step=-1 if across < 0 else 1
    )


def _is_slanted(frame: Any) -> bool:
    a, b, _, _ = _display_matrix(frame)
    return round(math.degrees(math.atan2(b, a))) % 90 != 0


class Decoder:
    """One pass over a container's video. Afterwards `fault` tells what went wrong, if anything."""

    def __init__(self, container: Any) -> None:
        self.fault: str | None = None
        self._container = container
        self._stream = video_stream(container)

    def pictures(self, path: Path, max_values: int) -> Iterator[Picture]:
        """Every frame that decodes, as a tensor. `path` names the file in warnings."""
        return _with_sorted_timestamps(_converted(self.frames(), path, max_values))

    def frames(self) -> Iterator[Any]:
        """Every frame that decodes, as PyAV gives it."""
        import av

        end = 0.0
        try:
            for packet in self._container.demux():
                if packet.pts is not None:
                    end = max(end, _end_time(packet))
                if packet.stream.index == self._stream.index and packet.size:
                    yield from self._decode(packet)
        except av.FFmpegError as error:
            self.fault = str(error.strerror)
        for frame in self._stream.decode(None):
            # A frame takes its time base from its packet, and these last ones have none.
            frame.time_base = self._stream.time_base
            yield frame
        self._check_duration(end)

    def _decode(self, packet: Any) -> Iterator[Any]:
        import av

        if packet.is_corrupt:
            self.fault = "a frame is incomplete"
        try:
            for frame in self._stream.decode(packet):
                if frame.is_corrupt and self.fault is None:
                    self.fault = "a frame did not decode whole"
                yield frame
        except av.FFmpegError as error:
            self.fault = str(error.strerror)

    def _check_duration(self, end: float) -> None:
        import av

        # An AVI's duration follows from its frame count, which is not to be trusted.
        if self._container.format.name == "avi":
            return
        stated = (self._container.duration or 0) / av.time_base
        if 0 < end < _MIN_DURATION_SHARE * stated - _DURATION_SLACK:
            self.fault = f"it ends after {end:.1f} of {stated:.1f} seconds"


def _end_time(packet: Any) -> float:
    return float((packet.pts + (packet.duration or 0)) * packet.time_base)


def _converted(frames: Iterator[Any], path: Path, max_values: int) -> Iterator[Picture]:
    """All frames at the size and depth of the first, since a stream may change those midway."""
    for index, frame in enumerate(frames):
        size = (frame.width, frame.height)
        if index == 0:
            width, height = previous_size = size
            Request(max_values=max_values).admit(height, width, 3)
            pixel_format = _pixel_format(frame)
            turn = orientation(frame)
            if _is_slanted(frame):
                warn(f"{path} is to be shown at a slant; its frames get the nearest quarter turn")
        if size != previous_size:
            warn(f"{path} changes its size midway; all frames get that of the first")
        previous_size = size
        pixels = frame.to_ndarray(width=width, height=height, format=pixel_format)
        shown = upright(np.atleast_3d(pixels), turn).copy()
        yield Picture(torch.from_numpy(shown).permute(2, 0, 1), _timestamp(frame))


def _pixel_format(frame: Any) -> str:
    """Grey or RGB, with enough bits for the frame."""
    is_deep = max(component.bits for component in frame.format.components) > 8
    if "gray" in frame.format.name:
        return "gray16le" if is_deep else "gray"
    return "rgb48le" if is_deep else "rgb24"


def _timestamp(frame: Any) -> Fraction | None:
    if frame.pts is None or not frame.time_base:
        return None
    return frame.pts * frame.time_base


def _with_sorted_timestamps(pictures: Iterator[Picture]) -> Iterator[Picture]:
    """Each frame, in its own order, with the earliest timestamp that is still unused."""
    waiting: deque[Tensor] = deque()
    timestamps: list[Fraction] = []

    def oldest() -> Picture:
        return Picture(waiting.popleft(), heapq.heappop(timestamps) if timestamps else None)

    for picture in pictures:
        waiting.append(picture.pixels)
        if picture.timestamp is not None:
            heapq.heappush(timestamps, picture.timestamp)
        if len(waiting) > _REORDER_WINDOW:
            yield oldest()
    while waiting:
        yield oldest()
