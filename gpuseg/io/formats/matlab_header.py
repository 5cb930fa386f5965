"""Check the headers in a MAT-file of level 5. SciPy trusts them, and a faulty one can crash it."""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from gpuseg.core.errors import InputError

_FILE_HEADER_BYTES = 128
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
# An array's flags, sizes, name and type of values lie within this many bytes of its start.
_ARRAY_HEADER_BYTES = 4096
_COMPRESSED = 15
# The bytes in a value of each numeric data type.
_WIDTHS = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800


def complex_arrays(path: Path) -> set[str]:
    """The names of the complex arrays, once each numeric array's header is found sound."""
    names = set()
    for order, head in _array_heads(path):
        parts = _elements(head, order)
        try:
            (flags,) = struct.unpack_from(f"{order}I", next(parts)[2])
            if flags & 0xFF not in _NUMERIC_CLASSES:
                continue
            sizes = [size for (size,) in struct.iter_unpack(f"{order}I", next(parts)[2])]
            name = next(parts)[2].decode("latin-1")
            data_type, length, _ = next(parts)
        except (StopIteration, struct.error):
            raise InputError("it is damaged or cut short, in the header of an array") from None
        if data_type not in _WIDTHS or length != math.prod(sizes) * _WIDTHS[data_type]:
            raise InputError(f"it is damaged: the values of {name} do not fit its shape")
        if flags & _COMPLEX_FLAG:
            names.add(name)
    return names


def _array_heads(path: Path) -> Iterator[tuple[str, bytes]]:
    """The byte order, and the start of each array after its own tag. Level 4 has none."""
    with path.open("rb") as stream:
        header = stream.read(_FILE_HEADER_BYTES)
        order = _BYTE_ORDERS.get(header[-2:])
        if order is None or 0 in header[:4]:
            return
        while len(tag := stream.read(8)) == 8:
            data_type, length = struct.unpack(f"{order}II", tag)
            end = stream.tell() + length
            head = stream.read(min(length, _ARRAY_HEADER_BYTES))
            if data_type == _COMPRESSED:
                head = zlib.decompressobj().decompress(head, _ARRAY_HEADER_BYTES)[8:]
            yield order, head
            stream.seek(end)


def _elements(head: bytes, order: str) -> Iterator[tuple[int, int, bytes]]:
    """Each element's data type, its length, and as much of its data as there is."""
    offset = 0
    while offset + 8 <= len(head):
        data_type, length = struct.unpack_from(f"{order}II", head, offset)
        if short_length := data_type >> 16:  # Up to four bytes lie within the tag.
            yield data_type & 0xFFFF, short_length, head[offset + 4 :][:short_length]
            offset += 8
        else:
            yield data_type, length, head[offset + 8 :][:length]
            offset += 8 + length + -length % 8
