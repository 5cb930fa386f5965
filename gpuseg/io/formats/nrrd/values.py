"""The values of a NRRD file, after its header or in other files."""

import bz2
import contextlib
import gzip
import io
import math
import re
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath

import numpy as np

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.io.formats import raw_values
from gpuseg.io.formats.base import is_file
from gpuseg.io.formats.nrrd.header import Header

# A name as for printf, and its first number, last number and step.
_NUMBERED = re.compile(r"([^%]*%\d{0,2}d[^%]*?) (-?\d+) (-?\d+) (-?\d+)(?: \d+)?")
# A byte skip of −1 puts the values at the very end of their file.
_AT_THE_END = -1


def data_files(header: Header) -> list[Path]:
    """The files that a detached header names, in order. There are none if its values follow it."""
    return [_existing(header.path.parent, name) for name in _names(header)]


def _names(header: Header) -> Iterator[str]:
    stated = header.fields.get("datafile", "")
    if header.listed:
        yield from header.listed
    elif numbered := _NUMBERED.fullmatch(" ".join(stated.split())):
        first, last, step = map(int, numbered.groups()[1:])
        for number in range(first, last + (1 if step > 0 else -1), step or 1):
            yield numbered[1] % number
    elif stated:
        yield stated


def _existing(folder: Path, name: str) -> Path:
    """The file of that name, or else of its last part, if it has moved along with its header."""
    for path in (folder / name, folder / PureWindowsPath(name).name):
        if is_file(path):
            return path
    raise InputError(f"it is a NRRD header, but its data file {name[:200]} is missing")


def read_values(header: Header) -> Array:
    """With the slowest axis first."""
    sizes = header.sizes
    files = data_files(header)
    if not files:
        return _read_file(header, header.path, header.length, math.prod(sizes)).reshape(sizes[::-1])
    count, rest = divmod(math.prod(sizes), len(files))
    if rest:
        raise InputError(f"its sizes {tuple(sizes)} cannot be shared among {len(files)} data files")
    parts = [_read_file(header, path, 0, count) for path in files]
    values = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return values.reshape(sizes[::-1])


def _read_file(header: Header, path: Path, start: int, count: int) -> Array:
    dtype = header.dtype
    offset = header.skip("byteskip")
    with path.open("rb") as file:
        file.seek(start)
        for _ in range(header.skip("lineskip")):
            if not file.readline():
                break
        if offset == _AT_THE_END and header.encoding == "raw":
            offset = max(path.stat().st_size - file.tell() - count * dtype.itemsize, 0)
        if offset < 0:
            raise InputError(
                f"its byte skip is {offset}, which {header.encoding} values cannot have"
            )
        with _decompressed(file, header.encoding) as stream:
            raw_values.skip(stream, offset, is_compressed=stream is not file)
            if header.encoding == "text":
                return _parsed(stream.read(), header, count)
            return raw_values.read_values(stream, dtype, count, path)


def _decompressed(
    file: io.BufferedReader, encoding: str
) -> contextlib.AbstractContextManager[io.BufferedIOBase]:
    if encoding == "gzip":
        return gzip.GzipFile(fileobj=file)
    if encoding == "bzip2":
        return bz2.BZ2File(file)
    return contextlib.nullcontext(file)


def _parsed(text: bytes, header: Header, count: int) -> Array:
    words = text.replace(b",", b" ").split()
    if len(words) != count:
        raise InputError(f"it holds {len(words):,} numbers, but its header states {count:,}")
    number = float if header.dtype.kind == "f" else int
    return np.array([number(word) for word in words], header.dtype)
