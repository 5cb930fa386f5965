"""Compressed DICOM frames, decoded by imagecodecs. pydicom has few decoders of its own."""

import math
import struct
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import imagecodecs
import numpy as np

from gpuseg.core.errors import InputError, import_extra
from gpuseg.core.tensors import Array
from gpuseg.io.formats.dicom.header import Shape

# JPEG's markers. All from C0 to CF start a frame, but for three tables; F7 is JPEG-LS.
_FRAME_MARKERS = {*range(0xC0, 0xD0), 0xF7} - {0xC4, 0xC8, 0xCC}
_LOSSLESS = 0xC3
_JPEG_LS = 0xF7
_JFIF = 0xE0
_ADOBE = 0xEE
_END_OF_IMAGE = b"\xff\xd9"
# The start of a JPEG 2000 codestream, and of its segment of sizes.
_JPEG_2000_START = b"\xff\x4f\xff\x51"
_LUMA_AND_CHROMA = ("YBR_FULL", "YBR_FULL_422")


class _Expected(NamedTuple):
    """What the DICOM header states of each frame."""

    size: tuple[int, ...]
    dtype: np.dtype[Any]
    bits_allocated: int
    bits_stored: int
    is_ybr: bool


class _Decoded(NamedTuple):
    """One frame, how many of its bits count, and whether it is still luma and chroma."""

    values: Array
    bits: int
    is_ybr: bool


def _check_size(size: tuple[int, ...], expected: _Expected) -> None:
    """Before decoding, since only the DICOM header's size has been held against the limit."""
    if size != expected.size:
        raise InputError(f"a frame has the shape {size}, but the header states {expected.size}")


def _jpeg_segments(code: bytes) -> dict[int, bytes]:
    """The content of each marker's segment, up to the first scan."""
    segments: dict[int, bytes] = {}
    start = 2
    while code[start : start + 1] == b"\xff" and code[start + 1 : start + 2] not in b"\xda":
        if code[start + 1] == 0xFF:
            start += 1
            continue
        end = start + 2 + int.from_bytes(code[start + 2 : start + 4])
        segments.setdefault(code[start + 1], code[start + 4 : end])
        start = end
    if code.find(_END_OF_IMAGE, start) < 0:
        raise InputError("a frame is cut short")
    return segments


def _jpeg(code: bytes, expected: _Expected) -> _Decoded:
    """Lossy, lossless or JPEG-LS, as the frame itself states."""
    segments = _jpeg_segments(code)
    marker = next((marker for marker in segments if marker in _FRAME_MARKERS), None)
    if marker is None:
        raise InputError("a frame is not the JPEG that the header states")
    bits, rows, columns, samples = struct.unpack_from(">BHHB", segments[marker])
    _check_size((rows, columns, samples), expected)
    if marker == _LOSSLESS or expected.dtype.kind == "i":
        bits = min(bits, expected.bits_stored)
    if marker == _JPEG_LS:
        values = imagecodecs.jpegls_decode(code)
        if samples > 1 and values.shape != expected.size:
            values = np.moveaxis(values, 0, -1)
        return _Decoded(values, bits, expected.is_ybr)
    if samples != 3:
        return _Decoded(imagecodecs.jpeg_decode(code), bits, is_ybr=False)
    # With both spaces alike, the decoder converts nothing and guesses nothing.
    values = imagecodecs.jpeg_decode(code, colorspace="RGB", outcolorspace="RGB")
    return _Decoded(values, bits, _is_ybr_jpeg(segments, marker, expected))


def _is_ybr_jpeg(segments: dict[int, bytes], marker: int, expected: _Expected) -> bool:
    """What a frame states of its own colours overrules the header, which is often wrong."""
    if segments[marker][6::3].upper() == b"RGB":
        return False
    if marker == _LOSSLESS:
        return expected.is_ybr
    adobe = segments.get(_ADOBE, b"")
    if adobe.startswith(b"Adobe") and (transform := adobe[11:12]):
        return transform != b"\0"
    return expected.is_ybr or segments.get(_JFIF, b"").startswith(b"JFIF")


def _jpeg_2000(code: bytes, expected: _Expected) -> _Decoded:
    start = code.find(_JPEG_2000_START)
    if start < 0:
        raise InputError("a frame is not the JPEG 2000 that the header states")
    right, bottom, left, top, samples, depth = struct.unpack_from(">8x4L16xHB", code, start)
    _check_size((bottom - top, right - left, samples), expected)
    values = imagecodecs.jpeg2k_decode(code[start:], planar=False)
    return _Decoded(values, (depth & 0x7F) + 1, expected.is_ybr)


def _jpeg_xl(code: bytes, expected: _Expected) -> _Decoded:
    # A frame of any other size does not fit `out`, and is refused undecoded.
    size = expected.size if expected.size[-1] > 1 else expected.size[:2]
    out = np.empty(size, f"u{expected.dtype.itemsize}")
    return _Decoded(imagecodecs.jpegxl_decode(code, out=out), expected.bits_stored, is_ybr=False)


def _uncompressed(code: bytes, expected: _Expected) -> _Decoded:
    count = math.prod(expected.size)
    if expected.bits_allocated == 1:
        values = np.unpackbits(np.frombuffer(code, np.uint8), bitorder="little")[:count]
    else:
        values = np.frombuffer(code, expected.dtype.newbyteorder("<"), count)
    return _Decoded(values, expected.bits_stored, expected.is_ybr)


def _deflated(code: bytes, expected: _Expected) -> _Decoded:
    length = math.prod(expected.size) * expected.dtype.itemsize
    return _uncompressed(zlib.decompressobj(-zlib.MAX_WBITS).decompress(code, length), expected)


# By transfer syntax (PS3.6, table A-1). From 50 to 70 are JPEG's processes, and then JPEG-LS.
DECODERS: dict[str, Callable[[bytes, _Expected], _Decoded]] = {
    **{f"1.2.840.10008.1.2.4.{end}": _jpeg for end in (*range(50, 67), 70, 80, 81)},
    **{f"1.2.840.10008.1.2.4.{end}": _jpeg_2000 for end in (90, 91, 92, 93, 201, 202, 203)},
    **{f"1.2.840.10008.1.2.4.{end}": _jpeg_xl for end in (110, 111, 112)},
    "1.2.840.10008.1.2.1.98": _uncompressed,
    "1.2.840.10008.1.2.8.1": _deflated,
}


def decompressed(dataset: Any, shape: Shape) -> Array:
    """The stored values of a dataset whose syntax is among `DECODERS`. Colours are RGB."""
    pydicom = import_extra("pydicom", "dicom")
    decoder = DECODERS[dataset.file_meta.TransferSyntaxUID]
    kind = "i" if dataset.PixelRepresentation else "u"
    expected = _Expected(
        size=shape[1:],
        dtype=np.dtype(f"{kind}{math.ceil(dataset.BitsAllocated / 8)}"),
        bits_allocated=dataset.BitsAllocated,
        bits_stored=dataset.BitsStored,
        is_ybr=shape.samples == 3 and dataset.PhotometricInterpretation in _LUMA_AND_CHROMA,
    )
    codes = list(pydicom.encaps.generate_frames(dataset.PixelData, number_of_frames=shape.frames))
    if len(codes) != shape.frames:
        raise InputError(f"it holds {len(codes)} frames, but the header states {shape.frames}")
    return np.stack([_stored_values(decoder(code, expected), expected) for code in codes])


def _stored_values(frame: _Decoded, expected: _Expected) -> Array:
    """In the header's type. Most codecs know no sign, so the highest bit that counts is that."""
    spare_bits = 8 * expected.dtype.itemsize - frame.bits
    if spare_bits < 0:
        raise InputError(f"a frame has {frame.bits} bits, but the header states fewer")
    values = frame.values.reshape(expected.size).astype(expected.dtype)
    values = (values << spare_bits) >> spare_bits
    if frame.is_ybr:
        convert = import_extra("pydicom.pixels", "dicom").convert_color_space
        return convert(values, "YBR_FULL", "RGB")
    return values
