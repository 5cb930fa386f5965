"""Whether an AVI or Matroska file is whole. FFmpeg skips a hole in one, and says nothing."""

import re
from pathlib import Path
from typing import BinaryIO

_SEGMENT, _CLUSTER = 0x18538067, 0x1F43B675
_CHUNK_NAME = re.compile(rb"[\w ]{4}")


def fault_in(path: Path) -> str | None:
    """What is wrong with the chain of its parts, if anything."""
    with path.open("rb") as stream:
        head, size = stream.read(12), path.stat().st_size
        if head[:4] == b"RIFF" and head[8:] == b"AVI ":
            return _avi_fault(stream, size)
        return _matroska_fault(stream, size) if head[:4] == b"\x1aE\xdf\xa3" else None


def _avi_fault(stream: BinaryIO, size: int) -> str | None:
    at = end = 0
    while at + 8 <= size:
        stream.seek(at)
        head = stream.read(12)
        name, length = head[:4], int.from_bytes(head[4:8], "little")
        if name == b"RIFF" and length in (0, 0xFFFFFFFF):  # It was written to a pipe.
            return None
        if at >= end and name != b"RIFF":  # Anything may follow the end.
            return None
        if not _CHUNK_NAME.fullmatch(name):
            return f"it has a hole at byte {at}"
        if at + 8 + length > size:
            return f"it ends after {size} of {at + 8 + length} bytes"
        end = at + 8 + length if name == b"RIFF" else end
        is_open = name == b"RIFF" or (name == b"LIST" and head[8:] in (b"movi", b"rec "))
        at += 12 if is_open else 8 + length + length % 2
    return None


def _matroska_fault(stream: BinaryIO, size: int) -> str | None:
    at, end = 0, size
    while at < end:
        stream.seek(at)
        head = stream.read(12).ljust(12, b"\xff")
        # Both the name and the length say by their leading zeros how many bytes they take.
        named = 9 - head[0].bit_length()
        sized = 9 - head[named].bit_length() if named <= 4 else 9
        if sized > 8:
            return f"it has a hole at byte {at}"
        name, start = int.from_bytes(head[:named]), at + named + sized
        length = int.from_bytes(head[named : named + sized]) - (1 << 7 * sized)
        is_unknown = length == (1 << 7 * sized) - 1  # As in a live recording.
        if start + (0 if is_unknown else length) > size:
            return f"it ends after {size} bytes, within a part"
        end = start + length if name == _SEGMENT and not is_unknown else end
        at = start if name in (_SEGMENT, _CLUSTER) or is_unknown else start + length
    return None
