"""Short digests of settings and files, by which a job tells whether they have changed."""

import dataclasses
import functools
import hashlib
import json
import os
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gpuseg.io.content import Request
from gpuseg.io.formats import files_of
from gpuseg.storage.files import checksum

# A file system's clock may be this coarse, so a younger file can change and keep its times.
_TICK_NS = 2 * 10**9


def digest(value: object, plain: Callable[[Any], object] | None = None) -> str:
    text = json.dumps(value, sort_keys=True, default=plain or _plain)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def stamp(paths: Iterable[Path]) -> tuple[str, bool]:
    """What the file system says of these files, and whether any later change is sure to alter that."""
    found = [_status(path) for path in paths]
    return digest(found), all(map(_is_settled, found))


def content(path: Path) -> str | None:
    """A file's checksum, or None if it cannot be read."""
    status = _status(path)
    try:
        if status is None or not path.is_file():
            return None
        return _remembered(path, status) if _is_settled(status) else checksum(path)
    except OSError:
        return None


@functools.lru_cache(16)
def _remembered(path: Path, status: tuple[int, ...]) -> str:
    """Each page of a book asks for the same file."""
    return checksum(path)


def _status(path: Path) -> tuple[int, ...] | None:
    """Unlike the size and the time of modification, no copy has the same inode and time of change."""
    try:
        found = os.stat(path)
    except OSError:
        return None
    return found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def _is_settled(status: tuple[int, ...] | None) -> bool:
    return status is not None and max(status[-2:]) < time.time_ns() - _TICK_NS


def _plain(value: Any) -> object:
    """What JSON lacks: arrays and files by their content, and objects by their fields."""
    if isinstance(value, Path):
        return [content(path) for path in files_of(value, Request())]
    if isinstance(value, torch.nn.Module):
        return value.state_dict()
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, torch.Tensor):
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    if hasattr(value, "__array__") or hasattr(value, "__array_interface__"):
        array = np.asanyarray(value)
        return [array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).hexdigest()]
    return repr(value)
