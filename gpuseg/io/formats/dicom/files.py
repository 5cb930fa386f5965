"""Recognise a DICOM file, and open it with pydicom in no more memory than its size warrants."""

import io
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, Literal

from gpuseg.core.errors import InputError, import_extra
from gpuseg.io.formats.dicom import fields

SUFFIXES = (".dcm", ".dicom", ".ima")
# Enough to reach the first UID of a file that has no preamble.
HEAD_BYTES = 1024
PREAMBLE_BYTES = 128
MAGIC = b"DICM"

_IMPLICIT_LITTLE_ENDIAN = "1.2.840.10008.1.2"
_EXPLICIT_LITTLE_ENDIAN = "1.2.840.10008.1.2.1"
_EXPLICIT_BIG_ENDIAN = "1.2.840.10008.1.2.2"
_DEFLATED = "1.2.840.10008.1.2.1.99"
_META_GROUP = 0x0002
_PIXEL_GROUP = 0x7FE0
# The explicit value representations whose length takes four bytes, after two that are reserved.
_LONG_VRS = (b"OB", b"OW", b"SQ", b"UN", b"UT")
_SIGNATURE = re.compile(rb"[0-2](\.[0-9]+){2,}[\0 ]?|ACR-NEMA.*")
# A deflated header may grow to this many bytes, and so many times the size of its whole file.
_HEADER_ALLOWANCE = 1 << 20
_HEADER_GROWTH = 20
_CHUNK_BYTES = 1 << 16


def claims(path: Path, head: bytes) -> bool:
    """Whether it is DICOM. Old files have no magic number, and start with group 2 or 8."""
    if head[PREAMBLE_BYTES:].startswith(MAGIC):
        return True
    if head[:2] not in (b"\2\0", b"\x08\0", b"\0\x08"):
        return False
    if path.suffix.lower() in SUFFIXES:
        return True
    return any(map(_SIGNATURE.fullmatch, _first_values(head)))


def _first_values(head: bytes) -> Iterator[bytes]:
    """The values of the leading data elements, for as long as they are well formed."""
    order: Literal["<", ">"] = "<" if head[0] else ">"
    start = 0
    previous = (0, 0)
    while start + 12 <= len(head):
        group, element, vr, length = struct.unpack_from(f"{order}HH2sH", head, start)
        if group not in (2, 8) or (group, element) <= previous:
            return
        previous = (group, element)
        if vr in _LONG_VRS:
            start += 4
        if vr in _LONG_VRS or not (vr.isalpha() and vr.isupper()):
            (length,) = struct.unpack_from(f"{order}L", head, start + 4)
        start += 8
        yield head[start : start + length]
        start += length


class _File(io.BufferedReader):
    """A file that sets aside no more than its own size, whatever length an element states."""

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(str(path)))
        self.size = path.stat().st_size

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(size if size is None else min(size, self.size))


class _Inflated(io.BytesIO):
    """The rest of a deflated file. It is inflated as far as it is read, and never past `limit`."""

    def __init__(self, source: BinaryIO, limit: int) -> None:
        super().__init__()
        self.limit = limit
        self._source = source
        self._inflater = zlib.decompressobj(-zlib.MAX_WBITS)

    def read(self, size: int | None = -1, /) -> bytes:
        start = self.tell()
        if size is None or size < 0 or start + size > self.limit:
            raise InputError(
                "it is deflated, and grows far past what a header and its pixels need: "
                f"over the limit of {self.limit:,} bytes"
            )
        while self.seek(0, io.SEEK_END) < start + size and not self._inflater.eof:
            deflated = self._inflater.unconsumed_tail or self._source.read(_CHUNK_BYTES)
            if not self.write(self._inflater.decompress(deflated, _CHUNK_BYTES)) and not deflated:
                break
        self.seek(start)
        return super().read(size)


def read_dataset(path: Path, *, pixel_bytes: int = 0) -> Any:
    """pydicom's dataset, with a transfer syntax even if the file names none.

    It has its pixels if `pixel_bytes` gives the most that they can take.
    """
    pydicom = import_extra("pydicom", "dicom")
    with _File(path) as stream:
        meta = _read_meta(stream)
        if fields.text(meta, "TransferSyntaxUID") == _DEFLATED:
            dataset = _read_deflated(stream, pixel_bytes)
            dataset.file_meta = meta
            return dataset
        stream.seek(0)
        dataset = pydicom.dcmread(stream, force=True, stop_before_pixels=not pixel_bytes)
    if not dataset.file_meta.get("TransferSyntaxUID"):
        dataset.file_meta.TransferSyntaxUID = _transfer_syntax(*dataset.original_encoding)
    return dataset


def _read_meta(stream: _File) -> Any:
    pydicom = import_extra("pydicom", "dicom")
    pydicom.filereader.read_preamble(stream, force=True)
    start = stream.tell()
    is_implicit = not stream.read(6)[4:].isalpha()
    stream.seek(start)
    meta = pydicom.filereader.read_dataset(
        stream, is_implicit, True, stop_when=lambda tag, *_: tag.group != _META_GROUP
    )
    return pydicom.FileMetaDataset(meta)


def _read_deflated(stream: _File, pixel_bytes: int) -> Any:
    """pydicom itself would inflate the whole file before it looked at the header."""
    reader = import_extra("pydicom.filereader", "dicom")
    inflated = _Inflated(stream, _HEADER_ALLOWANCE + _HEADER_GROWTH * stream.size)
    dataset = reader.read_dataset(
        inflated, False, True, stop_when=lambda tag, *_: tag.group == _PIXEL_GROUP and tag.element
    )
    if pixel_bytes:
        inflated.limit += pixel_bytes
        if pixels := next(reader.data_element_generator(inflated, False, True), None):
            dataset[pixels.tag] = pixels
    return dataset


def _transfer_syntax(is_implicit: bool, is_little_endian: bool) -> str:
    if is_implicit:
        return _IMPLICIT_LITTLE_ENDIAN
    return _EXPLICIT_LITTLE_ENDIAN if is_little_endian else _EXPLICIT_BIG_ENDIAN
