"""Plain values that a separate header describes, read in no more memory than the file fills."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array

_CHUNK_BYTES = 1 << 22
# What comes before the values in a compressed file has to be inflated, only to be thrown away.
_MAX_COMPRESSED_OFFSET = 1 << 26


def skip(stream: io.BufferedIOBase, offset: int, *, is_compressed: bool) -> None:
    """Pass over this many bytes."""
    if is_compressed and offset > _MAX_COMPRESSED_OFFSET:
        raise InputError(
            f"its header puts the values after {offset:,} compressed bytes, "
            f"over the limit of {_MAX_COMPRESSED_OFFSET:,}"
        )
    stream.seek(offset, io.SEEK_CUR)


def read_values(stream: io.BufferedIOBase, dtype: np.dtype[Any], count: int, path: Path) -> Array:
    """The next `count` values. Whatever follows them is left unread."""
    length = count * dtype.itemsize
    content = bytearray()
    while len(content) < length:
        chunk = stream.read(min(length - len(content), _CHUNK_BYTES))
        if not chunk:
            raise InputError(
                f"{path.name} is cut short: it has {len(content):,} of the {length:,} bytes that "
                "its header states"
            )
        content += chunk
    stream.read(1)  # At its end, a compressed stream checks its sum.
    return np.frombuffer(content, dtype)
