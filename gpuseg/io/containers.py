"""Whether an AVI or Matroska file is whole. FFmpeg silently skips a hole in one."""

import re
from pathlib import Path
from typing import BinaryIO, NamedTuple

_AVI_CHUNK_NAME = re.compile(rb"[\w ]{4}")
# The lengths that a RIFF chunk has if it was written to a pipe.
_AVI_UNKNOWN_LENGTHS = (0, 0xFFFFFFFF)
_MATROSKA_MAGIC = b"\x1aE\xdf\xa3"
_MATROSKA_SEGMENT = 0x18538067
_MATROSKA_CLUSTER = 0x1F43B675


class _Element(NamedTuple):
    """A Matroska element: its ID, the offset of its data, and their length if that is known."""

    id: int
    start: int
    length: int | None


def fault_in(path: Path) -> str | None:
    """What is wrong with the chain of the container's parts, if anything."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        head = stream.read(12)
        if head.startswith(b"RIFF") and head[8:] == b"AVI ":
            return _avi_fault(stream, size)
        if head.startswith(_MATROSKA_MAGIC):
            return _matroska_fault(stream, size)
    return None


def _avi_fault(stream: BinaryIO, size: int) -> str | None:
    offset = 0
    riff_end = 0
    while offset + 8 <= size:
        stream.seek(offset)
        name = stream.read(4)
        length = int.from_bytes(stream.read(4), "little")
        chunk_end = offset + 8 + length
        if name == b"RIFF":
            if length in _AVI_UNKNOWN_LENGTHS:
                return None
            riff_end = chunk_end
        elif offset >= riff_end:  # Anything may follow the end.
            return None
        if not _AVI_CHUNK_NAME.fullmatch(name):
            return f"it has a hole at byte {offset}"
        if chunk_end > size:
            return f"it ends after {size} of {chunk_end} bytes"
        if _holds_frames(name, list_type=stream.read(4)):
            offset += 12
        else:
            offset = chunk_end + length % 2  # Chunks are padded to an even length.
    return None


def _holds_frames(name: bytes, list_type: bytes) -> bool:
    """Whether an AVI chunk is to be entered, and not skipped."""
    return name == b"RIFF" or (name == b"LIST" and list_type in (b"movi", b"rec "))


def _matroska_fault(stream: BinaryIO, size: int) -> str | None:
    offset = 0
    end = size
    while offset < end:
        element = _element_at(stream, offset)
        if element is None:
            return f"it has a hole at byte {offset}"
        element_end = element.start + (element.length or 0)
        if element_end > size:
            return f"it ends after {size} bytes, within a part"
        if element.id == _MATROSKA_SEGMENT and element.length is not None:
            end = element_end
        holds_frames = element.id in (_MATROSKA_SEGMENT, _MATROSKA_CLUSTER)
        offset = element.start if holds_frames else element_end
    return None


def _element_at(stream: BinaryIO, offset: int) -> _Element | None:
    """None if no valid element starts there."""
    stream.seek(offset)
    head = stream.read(12).ljust(12, b"\xff")
    # The leading zeros of the ID and of the length tell how many bytes each takes.
    id_bytes = 9 - head[0].bit_length()
    if id_bytes > 4:
        return None
    length_bytes = 9 - head[id_bytes].bit_length()
    if length_bytes > 8:
        return None
    marker = 1 << 7 * length_bytes
    length = int.from_bytes(head[id_bytes : id_bytes + length_bytes]) - marker
    is_unknown = length == marker - 1  # As in a live recording.
    return _Element(
        id=int.from_bytes(head[:id_bytes]),
        start=offset + id_bytes + length_bytes,
        length=None if is_unknown else length,
    )
