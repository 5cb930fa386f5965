"""What Pillow leaves out of a JPEG 2000 file: its place on the map, and its bits past the eighth."""

import io
import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.io.content import Request, over_white
from gpuseg.io.formats.base import first_bytes
from gpuseg.io.geometry import Geometry

_CODESTREAM_MAGIC = b"\xff\x4f\xff\x51"
MAGIC_NUMBERS = (b"\0\0\0\x0cjP  \r\n\x87\n", _CODESTREAM_MAGIC)
_OPACITY_CHANNEL = 1
# In a codestream, the byte that holds the first component's sign, and its bits less one.
_DEPTH_OFFSET = 42
_GEOJP2_UUID = bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03")
_GML_LABEL = b"gml.data"
_MAX_BOX_BYTES = 1 << 24
_MAX_BOXES = 10_000


class _Box(NamedTuple):
    kind: bytes
    start: int
    length: int

    def head(self, stream: BinaryIO, count: int) -> bytes:
        stream.seek(self.start)
        return stream.read(min(count, self.length))


def _boxes(stream: BinaryIO) -> Iterator[_Box]:
    """Those at the top level (ISO 15444-1, I.4). A bare codestream counts as one."""
    size = stream.seek(0, io.SEEK_END)
    offset = 0
    has_pixels = False
    for _ in range(_MAX_BOXES):
        stream.seek(offset)
        head = stream.read(16)
        if head.startswith(_CODESTREAM_MAGIC):
            yield _Box(b"jp2c", offset, size - offset)
            return
        length = int.from_bytes(head[:4]) or size - offset
        header_length = 8
        if length == 1:
            length, header_length = int.from_bytes(head[8:]), 16
        if not header_length <= length <= size - offset:
            if has_pixels:  # Anything may follow them.
                return
            raise InputError(f"it is damaged or cut short, in the box at byte {offset}")
        has_pixels |= head[4:8] == b"jp2c"
        yield _Box(head[4:8], offset + header_length, length - header_length)
        offset += length


def check_boxes(path: Path) -> None:
    """Pillow would set aside memory for whatever length a box states."""
    if first_bytes(path, 12).startswith(MAGIC_NUMBERS):
        _box_head(path, b"jp2c", 0)


def _box_head(path: Path, kind: bytes, count: int) -> bytes:
    """The start of the first box of this kind, if there is one."""
    with path.open("rb") as stream:
        return next((box.head(stream, count) for box in _boxes(stream) if box.kind == kind), b"")


def _depth_code(path: Path) -> int:
    return int.from_bytes(_box_head(path, b"jp2c", _DEPTH_OFFSET + 1)[_DEPTH_OFFSET:])


def is_deep(path: Path) -> bool:
    """Whether its samples have a sign, or more than 8 bits."""
    return _depth_code(path) >= 8


def deep_pixels(path: Path, request: Request) -> Array:
    """The samples as they are stored. A last band is alpha only if the header says so."""
    import imagecodecs

    # The decoder goes by the codestream's own header, which Pillow has not seen.
    sizes = _box_head(path, b"jp2c", _DEPTH_OFFSET)
    right, bottom, left, top, components = struct.unpack(">8x4I16xH", sizes)
    request.admit(bottom - top, right - left, components)
    pixels = np.atleast_3d(imagecodecs.jpeg2k_decode(path.read_bytes()))
    _, _, definitions = _box_head(path, b"jp2h", _MAX_BOX_BYTES).partition(b"cdef")
    channels = [definitions[2 + 6 * index :][:4] for index in range(pixels.shape[-1])]
    has_alpha = struct.pack(">HH", pixels.shape[-1] - 1, _OPACITY_CHANNEL) in channels
    if has_alpha and pixels.dtype.kind == "u" and not request.keeps_alpha:
        return over_white(pixels, request, white=2 ** (_depth_code(path) + 1) - 1)
    return pixels


def placed(geometry: Geometry, path: Path, request: Request) -> Geometry:
    """With the place in its GeoJP2 box, which is a GeoTIFF of one pixel."""
    is_map = False
    with path.open("rb") as stream:
        for box in _boxes(stream):
            head = box.head(stream, 32)
            if box.kind == b"uuid" and head.startswith(_GEOJP2_UUID):
                is_map = True
                place = _geotiff_place(box.head(stream, _MAX_BOX_BYTES)[len(_GEOJP2_UUID) :])
                if place is not None and place.map_tags:
                    return replace(geometry, spacing=place.spacing, map_tags=place.map_tags)
            is_map |= box.kind == b"asoc" and _GML_LABEL in head
    if is_map:
        request.note_once(
            "its labels lose its place on the map, which is not in a whole GeoJP2 box"
        )
    return geometry


def _geotiff_place(content: bytes) -> Geometry | None:
    import tifffile

    from gpuseg.io.formats.tiff.header import geometry_of

    try:
        with tifffile.TiffFile(io.BytesIO(content)) as file:
            return geometry_of(file, tifffile.TiffPageSeries([file.pages.first]), "")
    except Exception:  # tifffile raises errors of many kinds, and the picture itself may be whole.
        return None
