"""The text that starts a NRRD file, or is the whole of a detached `.nhdr`."""

import codecs
import io
import itertools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg.core.errors import InputError

_MAX_HEADER_BYTES = 1 << 22
_MAX_HEADER_LINES = 100_000
_MAX_AXES = 16
_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
# Each NumPy type under the names that the format allows. The first is the one to write.
TYPE_NAMES = {
    "i1": ("int8", "int8_t", "signed char"),
    "u1": ("uint8", "uint8_t", "uchar", "unsigned char"),
    "i2": ("int16", "int16_t", "short", "short int", "signed short", "signed short int"),
    "u2": ("uint16", "uint16_t", "ushort", "unsigned short", "unsigned short int"),
    "i4": ("int32", "int32_t", "int", "signed int"),
    "u4": ("uint32", "uint32_t", "uint", "unsigned int"),
    "i8": (
        "int64", "int64_t", "longlong", "long long", "long long int", "signed long long",
        "signed long long int",
    ),
    "u8": ("uint64", "uint64_t", "ulonglong", "unsigned long long", "unsigned long long int"),
    "f4": ("float",),
    "f8": ("double",),
}  # fmt: skip
_ENCODINGS = {
    "raw": "raw", "gzip": "gzip", "gz": "gzip", "bzip2": "bzip2", "bz2": "bzip2",
    "ascii": "text", "text": "text", "txt": "text",
}  # fmt: skip


class Header(NamedTuple):
    """One file's header.

    Attributes:
        fields: The format's own, by their names in lower case and without spaces.
        custom: The `key:=value` pairs, in which 3D Slicer describes its segments.
        listed: The lines after `data file: LIST`.
        length: In bytes. Attached values start there.
    """

    path: Path
    fields: dict[str, str]
    custom: dict[str, str]
    listed: list[str]
    length: int

    def required(self, name: str) -> str:
        if not self.fields.get(name):
            raise InputError(f"its NRRD header does not state {name}, or is cut short")
        return self.fields[name]

    def integers(self, name: str) -> list[int]:
        stated = self.required(name)
        try:
            return [int(word) for word in stated.split()]
        except ValueError:
            message = f"its {name} field is {stated[:60]!r}, and needs whole numbers"
            raise InputError(message) from None

    def skip(self, name: str) -> int:
        return self.integers(name)[0] if name in self.fields else 0

    @property
    def sizes(self) -> list[int]:
        """The length of each axis, from the fastest."""
        sizes = self.integers("sizes")
        if len(sizes) > _MAX_AXES:
            raise InputError(f"it states {len(sizes):,} sizes; NRRD allows {_MAX_AXES}")
        if self.integers("dimension") != [len(sizes)] or min(sizes) < 1:
            raise InputError(
                f"its sizes, {self.fields['sizes'][:60]}, are not {self.fields['dimension'][:9]} "
                "positive numbers, as its dimension asks"
            )
        return sizes

    @property
    def encoding(self) -> str:
        stated = self.required("encoding").lower()
        if stated not in _ENCODINGS:
            raise InputError(f"its encoding is {stated[:20]!r}; raw, gzip, bzip2 and ascii work")
        return _ENCODINGS[stated]

    @property
    def dtype(self) -> np.dtype[Any]:
        stated = " ".join(self.required("type").lower().split())
        code = next((code for code, names in TYPE_NAMES.items() if stated in names), None)
        if code is None:
            raise InputError(f"its type is {stated[:30]!r}, which is no type of number in NRRD")
        dtype = np.dtype(code)
        if dtype.itemsize == 1 or self.encoding == "text":
            return dtype
        endian = self.required("endian").lower()
        if endian not in ("little", "big"):
            raise InputError(f"its endian field is {endian[:20]!r}, and needs little or big")
        return dtype.newbyteorder("<" if endian == "little" else ">")


def is_header(head: bytes) -> bool:
    """An editor may have saved a detached header with a byte order mark."""
    encoding = "utf-16" if head.startswith(_UTF16_MARKS) else "utf-8-sig"
    return head[:32].decode(encoding, "ignore").lstrip().startswith("NRRD000")


def read_header(path: Path) -> Header:
    lines, length = _lines(path)
    header = Header(path, {}, {}, [], length)
    for line in lines[1:]:
        if header.fields.get("datafile", "").split()[:1] == ["LIST"]:
            header.listed.append(line)
        elif not line.startswith("#"):
            _add(header, line)
    return header


def _add(header: Header, line: str) -> None:
    name, colon, value = line.partition(":")
    if not colon:
        raise InputError(f"its NRRD header is damaged or cut short, at the line {line[:40]!r}")
    if value.startswith("="):
        header.custom[name] = value[1:]
        return
    key = "".join(name.lower().split())
    if header.fields.setdefault(key, value.strip()) != value.strip():
        raise InputError(f"its NRRD header states {name[:40]} twice")


def _lines(path: Path) -> tuple[list[str], int]:
    """The header's lines and its length. An empty line ends it, unless the values lie elsewhere."""
    with path.open("rb") as stream:
        head = stream.read(_MAX_HEADER_BYTES)
    if head.startswith(_UTF16_MARKS):
        head = head.decode("utf-16", "replace").encode()
    if b"\n" not in head:
        head = head.replace(b"\r", b"\n")
    lines = []
    text = io.BytesIO(head)
    is_detached = path.suffix.lower() == ".nhdr" and b"file:" in head.lower()
    for raw in itertools.islice(text, _MAX_HEADER_LINES):
        if line := _decoded(raw).strip():
            lines.append(line)
        elif lines and not is_detached:
            break
    if text.tell() >= _MAX_HEADER_BYTES or head.count(b"\n", 0, text.tell()) >= _MAX_HEADER_LINES:
        raise InputError(
            f"its NRRD header is over the limit of {_MAX_HEADER_BYTES:,} bytes or "
            f"{_MAX_HEADER_LINES:,} lines"
        )
    return lines, text.tell()


def _decoded(line: bytes) -> str:
    try:
        return line.decode("utf-8-sig")
    except UnicodeDecodeError:
        return line.decode("latin-1")
