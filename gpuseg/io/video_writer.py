"""Write video: lossless labels, pictures that ordinary players open, or pictures with opacity."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpuseg.core.errors import InputError
from gpuseg.io.ffmpeg import open_container
from gpuseg.io.video import Video
from gpuseg.storage.files import writing

# The container for each suffix: those that hold exact labels in FFV1, and those for H.264.
LOSSLESS = {".mkv": "matroska"}
PLAYABLE = {".mp4": "mp4", ".mov": "mov"}
TRANSPARENT = {".mov": "mov", ".webm": "webm"}
# Frames with more pixels get x264's fastest preset, or encoding would take longer than solving.
_LARGE_FRAME_PIXELS = 1_000_000
_TIME_BASE = Fraction(1, 90_000)
# FFmpeg's number for the colour matrix with which it converts the frames.
_BT601 = 6
# Sound in these codecs is copied. Any other is encoded as AAC, or for WebM as Opus.
_PORTABLE_CODECS = ("aac", "mp3", "mp3float")
# An MP4 cannot hold MP3 at a lower rate.
_MIN_SAMPLE_RATE = 16_000
_ENCODED_SAMPLE_RATE = 48_000


class Codec(NamedTuple):
    """An encoder of FFmpeg, with its pixel format and options. No format keeps the frames' own."""

    name: str
    pixel_format: str | None
    options: dict[str, str]


_FFV1 = Codec("ffv1", None, {})
_H264 = Codec("libx264", "yuv420p", {"crf": "20", "preset": "veryfast", "bf": "0"})
_WITH_ALPHA = {
    "mov": Codec("prores_ks", "yuva444p10le", {"profile": "4444", "qscale": "6"}),
    "webm": Codec(
        "libvpx-vp9",
        "yuva420p",
        {"crf": "24", "b": "0", "cpu-used": "5", "auto-alt-ref": "0", "lag-in-frames": "0"},
    ),
}


class VideoWriter:
    """An open video file, which takes its timing and its sound from `source`."""

    def __init__(self, container: Any, source: Video, sound: Any, codec: Codec) -> None:
        self.frames = 0
        self._container = container
        self._source = source
        self._codec = codec
        self._lossless = codec == _FFV1
        self._last_time = Fraction(0)
        self._stream = container.add_stream(codec.name, source.rate)
        self._sound = None
        if sound and sound.streams.audio:
            self._sound = _SoundTrack(sound, container)

    def add(self, picture: Tensor, time: Fraction) -> None:
        """One frame: uint8 `(3,H,W)`; with opacity `(4,H,W)`; or losslessly, uint8 or uint16 `(H,W)`."""
        frame = _grey_frame(picture) if self._lossless else _color_frame(picture)
        if not self.frames:
            self._set_up(frame)
        codec = self._stream.codec_context
        if self._lossless and (frame.width, frame.height) != (codec.width, codec.height):
            raise InputError(
                f"frame {self.frames} has another size than the first, which one film cannot hold; "
                "write the labels to a folder"
            )
        frame.pts = round(time / _TIME_BASE)
        frame.time_base = _TIME_BASE
        self._mux(self._stream.encode(frame))
        self.frames += 1
        self._last_time = time
        if self._sound:
            self._sound.copy_until(time)

    def _set_up(self, frame: Any) -> None:
        codec = self._stream.codec_context
        codec.width = frame.width
        codec.height = frame.height
        codec.pix_fmt = self._codec.pixel_format or frame.format.name
        codec.time_base = _TIME_BASE
        codec.sample_aspect_ratio = self._source.pixel_aspect
        if self._lossless:
            return
        options = dict(self._codec.options)
        if self._codec == _H264 and frame.width * frame.height > _LARGE_FRAME_PIXELS:
            options["preset"] = "ultrafast"
        codec.options = options
        codec.colorspace = _BT601

    def _mux(self, packets: list[Any]) -> None:
        for packet in packets:
            # Only the last frame's own length counts; the others' follow from the stamps.
            packet.duration = round(1 / self._source.rate / packet.time_base)
            self._container.mux(packet)

    def finish(self) -> None:
        if not self.frames:
            return
        self._mux(self._stream.encode(None))
        if self._sound:
            self._sound.finish(self._last_time + 1 / self._source.rate)


def _grey_frame(picture: Tensor) -> Any:
    import av

    pixel_format = "gray" if picture.dtype == torch.uint8 else "gray16le"
    return av.VideoFrame.from_ndarray(picture.contiguous().numpy(), pixel_format)


def _color_frame(picture: Tensor) -> Any:
    import av

    channels, height, width = picture.shape
    pixels = picture.permute(1, 2, 0).contiguous().numpy()
    if channels == 4:
        return av.VideoFrame.from_ndarray(pixels, "rgba")
    # H.264 as players know it needs an even height and width, so the last row or column repeats.
    if height % 2 or width % 2:
        pixels = np.pad(pixels, [(0, height % 2), (0, width % 2), (0, 0)], "edge")
    return av.VideoFrame.from_ndarray(pixels, "rgb24")


class _SoundTrack:
    """The source's first sound track, passed on in step with the pictures."""

    def __init__(self, source: Any, container: Any) -> None:
        track = source.streams.audio[0]
        is_portable = track.codec_context.name in _PORTABLE_CODECS
        self._container = container
        self._copied = is_portable and track.sample_rate >= _MIN_SAMPLE_RATE
        encoder = "aac"
        if container.format.name == "webm":
            self._copied, encoder = False, "libopus"
        if self._copied:
            self._stream = container.add_stream_from_template(track)
        else:
            self._stream = container.add_stream(encoder, _ENCODED_SAMPLE_RATE, layout="stereo")
        self._packets = self._readable(source.demux(track))

    def _readable(self, packets: Iterator[Any]) -> Iterator[Any]:
        """Packets to copy, or frames to encode. The reader of the pictures reports any damage."""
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
                self._container.mux(part)
            else:
                self._container.mux(self._stream.encode(part))
            if reached:
                return

    def finish(self, time: Fraction) -> None:
        self.copy_until(time)
        if not self._copied:
            self._container.mux(self._stream.encode(None))


@contextmanager
def open_video_writer(
    path: Path, source: Video, *, transparent: bool = False
) -> Iterator[VideoWriter]:
    """A video that appears under `path` once it is closed, and then plays to its last frame."""
    import av

    suffix = path.suffix.lower()
    container_format = (LOSSLESS | PLAYABLE | TRANSPARENT)[suffix]
    lossless = suffix in LOSSLESS
    codec = _FFV1 if lossless else _H264
    if transparent:
        codec = _WITH_ALPHA[container_format]
    options = {"video_track_timescale": str(_TIME_BASE.denominator)} if suffix in PLAYABLE else {}
    with ExitStack() as stack:
        stream = stack.enter_context(writing(path))
        container = stack.enter_context(av.open(stream, "w", container_format, options))
        has_sound = not lossless and source.path.is_file() and not source._paged
        sound = stack.enter_context(open_container(source.path)) if has_sound else None
        writer = VideoWriter(container, source, sound, codec)
        yield writer
        writer.finish()
