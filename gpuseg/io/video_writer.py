"""Write video: lossless labels, or pictures that ordinary players open."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpuseg.core.errors import InputError
from gpuseg.io.video import Video, open_container
from gpuseg.storage.files import writing

# The containers for each suffix. The first kind holds exact labels, in FFV1.
LOSSLESS, PLAYABLE = {".mkv": "matroska"}, {".mp4": "mp4", ".mov": "mov"}
_LARGE = 1_000_000
_TICK = Fraction(1, 90_000)
# Sound in these codecs is copied. Any other is encoded as AAC.
_PORTABLE = ("aac", "mp3", "mp3float")
# An MP4 cannot hold MP3 at a lower rate.
_LEAST_RATE = 16_000


class Film:
    """An open video file, which takes its timing and its sound from `source`."""

    def __init__(self, container: Any, source: Video, sound: Any, *, lossless: bool) -> None:
        self._container, self._source, self._lossless = container, source, lossless
        self._stream = container.add_stream("ffv1" if lossless else "libx264", source.rate)
        self._sound = _Sound(sound, container) if sound and sound.streams.audio else None
        self.frames, self._time = 0, Fraction(0)

    def add(self, picture: Tensor, time: Fraction) -> None:
        """One frame: uint8 `(3,H,W)`, or in a lossless file uint8 or uint16 `(H,W)`."""
        import av

        if self._lossless:
            form = "gray" if picture.dtype == torch.uint8 else "gray16le"
            frame = av.VideoFrame.from_ndarray(picture.contiguous().numpy(), form)
        else:
            # H.264 as players know it needs even sides, so the last row or column repeats.
            extra = [(0, length % 2) for length in picture.shape[1:]] + [(0, 0)]
            pixels = picture.permute(1, 2, 0).contiguous().numpy()
            pixels = np.pad(pixels, extra, "edge") if np.any(extra) else pixels
            frame, form = av.VideoFrame.from_ndarray(pixels, "rgb24"), "yuv420p"
        if not self.frames:
            self._set_up(frame, form)
        codec = self._stream.codec_context
        if self._lossless and (frame.width, frame.height) != (codec.width, codec.height):
            raise InputError(
                f"frame {self.frames} has another size than the first, which one film cannot hold; "
                "write the labels to a folder"
            )
        frame.pts, frame.time_base = round(time / _TICK), _TICK
        self._mux(self._stream.encode(frame))
        self.frames, self._time = self.frames + 1, time
        if self._sound:
            self._sound.copy_until(time)

    def _set_up(self, frame: Any, form: str) -> None:
        codec = self._stream.codec_context
        codec.width, codec.height, codec.pix_fmt = frame.width, frame.height, form
        codec.time_base, codec.sample_aspect_ratio = _TICK, self._source.pixel_aspect
        if not self._lossless:
            # Or the encoder would take longer over a large frame than the solver does.
            preset = "ultrafast" if frame.width * frame.height > _LARGE else "veryfast"
            codec.options = {"crf": "20", "preset": preset, "bf": "0"}
            codec.colorspace = 6  # BT.601, which is how the frames are converted.

    def _mux(self, packets: list[Any]) -> None:
        for packet in packets:
            # Only the last frame's own length counts; the others' follow from the stamps.
            packet.duration = round(1 / self._source.rate / packet.time_base)
            self._container.mux(packet)

    def finish(self) -> None:
        if self.frames:
            self._mux(self._stream.encode(None))
            if self._sound:
                self._sound.finish(self._time + 1 / self._source.rate)


class _Sound:
    """The source's first sound track, passed on in step with the pictures."""

    def __init__(self, source: Any, container: Any) -> None:
        track, self._container = source.streams.audio[0], container
        self._copied = track.codec_context.name in _PORTABLE and track.sample_rate >= _LEAST_RATE
        if self._copied:
            self._stream = container.add_stream_from_template(track)
        else:
            self._stream = container.add_stream("aac", 48_000, layout="stereo")
        self._packets = self._readable(source.demux(track))

    def _readable(self, packets: Iterator[Any]) -> Iterator[Any]:
        """Damage is left to the reader of the pictures to report."""
        import av

        try:
            for packet in packets:
                if packet.size and packet.pts is not None:
                    yield from [packet] if self._copied else packet.decode()
        except av.FFmpegError:
            return

    def copy_until(self, time: Fraction) -> None:
        for part in self._packets:
            reached = part.pts is not None and part.pts * part.time_base >= time
            if self._copied:
                part.stream = self._stream
            self._container.mux(part if self._copied else self._stream.encode(part))
            if reached:
                return

    def finish(self, time: Fraction) -> None:
        self.copy_until(time)
        if not self._copied:
            self._container.mux(self._stream.encode(None))


@contextmanager
def filming(path: Path, source: Video) -> Iterator[Film]:
    """A film that appears under `path` once it is closed, and then plays to its last frame."""
    import av

    suffix = path.suffix.lower()
    lossless = suffix in LOSSLESS
    options = {} if lossless else {"video_track_timescale": str(_TICK.denominator)}
    with ExitStack() as stack:
        stream = stack.enter_context(writing(path))
        container = stack.enter_context(
            av.open(stream, "w", (LOSSLESS | PLAYABLE)[suffix], options)
        )
        has_sound = not lossless and source.path.is_file() and not source._paged
        sound = stack.enter_context(open_container(source.path)) if has_sound else None
        film = Film(container, source, sound, lossless=lossless)
        yield film
        film.finish()
