"""Refuse a TIFF that is too large or not whole. tifffile would read past most such faults."""

import math
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gpuseg.core.errors import InputError
from gpuseg.io.content import Request
from gpuseg.io.formats.base import beside

_OME_SIZE = re.compile(r"\sSize([XYZCT])\s*=\s*[\"'](\d+)")
# Tiles up to this size are allowed under any limit.
_USUAL_TILE_VALUES = 1 << 24


def admit_stated(file: Any, request: Request) -> None:
    """Check the size that the description states, before tifffile lists all of its planes."""
    for pixels in re.findall(r"<(?:\w+:)?Pixels\s[^>]*>", file.ome_metadata or ""):
        sizes = {axis: int(size) for axis, size in _OME_SIZE.findall(pixels)}
        request.admit(*sizes.values())
        _check_plane_count(file, math.prod(sizes.get(axis, 1) for axis in "ZCT"))
    if metadata := file.imagej_metadata:
        counts = (int(metadata.get(key, 1)) for key in ("frames", "slices", "channels"))
        request.admit(*counts, *file.pages.first.shape)


def _check_plane_count(file: Any, count: int) -> None:
    """Every plane takes at least a byte of some file of the set."""
    if count > file.filehandle.size and count > sum(x.stat().st_size for x in ome_set(file)):
        raise InputError(f"it is damaged: it is too small for the {count:,} planes that it states")


def ome_set(file: Any) -> list[Path]:
    """The other files that its OME description names."""
    names = re.findall(r"FileName\s*=\s*\"([^\"/\\]+)\"", file.ome_metadata or "")
    return beside(Path(file.filehandle.path), *dict.fromkeys(names))


def admit_tiles(page: Any, request: Request) -> None:
    """A tile is decoded whole, however little of it lies within the picture."""
    if math.prod(page.chunks) > _USUAL_TILE_VALUES:
        request.admit(*page.chunks)


def check_directories(file: Any) -> None:
    """tifffile stops at a broken link between pages, and drops a tag that lies past the end."""
    count = len(file.pages)
    if count == 0:
        raise InputError("it is cut short or damaged: it holds no page")
    first = file.pages.first
    last = file.pages[count - 1]
    _check_directory(file, first)
    next_offset = _check_directory(file, last)
    if next_offset + file.tiff.tagnosize > file.filehandle.size:
        raise InputError(f"it is cut short: the pages after the first {count} are missing")


def _check_directory(file: Any, page: Any) -> int:
    """Check that a page's tags lie within the file, and return the offset of the next page."""
    import tifffile

    handle = file.filehandle
    encoding = file.tiff
    handle.seek(page.offset)
    (tag_count,) = struct.unpack(encoding.tagnoformat, handle.read(encoding.tagnosize))
    table = handle.read(tag_count * encoding.tagsize)
    link = handle.read(encoding.offsetsize)
    if len(link) < encoding.offsetsize:
        raise InputError("it is cut short, within the tags of a page")
    for code, data_type, length, value in struct.iter_unpack(encoding.tagheaderformat, table):
        size = length * struct.calcsize(tifffile.TIFF.DATA_FORMATS.get(data_type, "0B"))
        if size <= len(value):  # The value lies in the table itself.
            continue
        (offset,) = struct.unpack(encoding.offsetformat, value)
        if offset + size > handle.size:
            raise InputError(f"it is cut short: the value of its tag {code} is missing")
    (next_offset,) = struct.unpack(encoding.offsetformat, link)
    return next_offset


def check_planes(file: Any, series: Any) -> None:
    """tifffile gives zeros for a plane that is missing, and a JPEG decoder invents the rest."""
    if max(_overruns(file, series), default=0) > 0:
        raise InputError("it is cut short: some of its pixels are missing")
    page = series.keyframe
    if not page.is_contiguous and len(page.dataoffsets) < math.prod(page.chunked):
        raise InputError(
            f"it is damaged: it has too few tiles or strips for its shape {page.shape}"
        )
    stated = int((file.imagej_metadata or {}).get("images", 0))
    found = sum(each.size // each.keyframe.size for each in file.series)
    if found < stated:
        raise InputError(f"it is cut short: it has {found} of the {stated} pages that it states")


def _overruns(file: Any, series: Any) -> Iterator[int]:
    """By how many bytes each block of pixels runs past the end of the file that holds it."""
    if series.dataoffset is not None:
        yield series.dataoffset + series.nbytes - file.filehandle.size
        return
    for number, page in enumerate(series.pages):
        if page is None:
            raise InputError(f"its plane {number} is missing; is a file of the set not beside it?")
        segments = zip(page.dataoffsets, page.databytecounts, strict=True)
        end = max((start + length for start, length in segments), default=0)
        yield end - page.parent.filehandle.size
