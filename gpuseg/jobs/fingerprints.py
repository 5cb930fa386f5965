"""Short digests of settings and files, by which a job tells whether they have changed."""

import dataclasses
import functools
import hashlib
import json
import os
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from gpuseg.core.results import Result
from gpuseg.io.content import Request
from gpuseg.io.formats import files_of
from gpuseg.storage.files import checksum

# A file system's clock may be this coarse, so a younger file can change and keep its times.
_TICK_NS = 2 * 10**9


class Stamp(NamedTuple):
    """A digest of some files' metadata, and whether any later change is sure to alter it."""

    digest: str
    is_settled: bool


class _Status(NamedTuple):
    """A copy may have a file's size and time of modification, but not its inode or time of change.

    Records hold digests of the fields in this order.
    """

    device: int
    inode: int
    size: int
    modified_ns: int
    changed_ns: int


def digest(value: object, encode: Callable[[Any], object] | None = None) -> str:
    """Of its JSON. `encode` replaces the usual conversion of what JSON lacks."""
    text = json.dumps(value, sort_keys=True, default=encode or _encode)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def stamp(paths: Iterable[Path]) -> Stamp:
    statuses = [_status(path) for path in paths]
    return Stamp(digest(statuses), all(map(_is_settled, statuses)))


def content(path: Path) -> str | None:
    """A file's checksum, or None if it cannot be read."""
    status = _status(path)
    try:
        if status is None or not path.is_file():
            return None
        return _cached_checksum(path, status) if _is_settled(status) else checksum(path)
    except OSError:
        return None


@functools.lru_cache(16)
def _cached_checksum(path: Path, status: _Status) -> str:
    """Cached, since each page of a document asks for the same file. `status` is part of the key."""
    return checksum(path)


def _status(path: Path) -> _Status | None:
    try:
        stat = os.stat(path)
    except OSError:
        return None
    return _Status(stat.st_dev, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)


def _is_settled(status: _Status | None) -> bool:
    if status is None:
        return False
    return max(status.modified_ns, status.changed_ns) < time.time_ns() - _TICK_NS


def _encode(value: Any) -> object:
    """What JSON lacks: arrays and files by their content, and objects by their fields."""
    if isinstance(value, Path):
        return [content(path) for path in files_of(value, Request())]
    if isinstance(value, torch.nn.Module):
        return value.state_dict()
    if isinstance(value, Result):
        return value._content()
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, torch.Tensor):
        if value.dtype == torch.bfloat16:  # NumPy has no such type.
            value = value.float()
        value = value.numpy(force=True)
    if hasattr(value, "__array__") or hasattr(value, "__array_interface__"):
        array = np.asanyarray(value)
        return [array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).hexdigest()]
    return repr(value)
