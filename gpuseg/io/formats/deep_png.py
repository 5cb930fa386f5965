"""PNGs of 16 bits, still or animated. Pillow would keep only 8 bits of their colours."""

import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.io.formats.base import first_bytes
from gpuseg.io.geometry import METRES_PER_INCH

_MAGIC = b"\x89PNG\r\n\x1a\n"
_BIT_DEPTH_OFFSET = 24
_OPAQUE = 65535
# The values of a frame's dispose_op and blend_op.
_CLEAR = 1
_RESTORE = 2
_OVER = 1


class _Control(NamedTuple):
    """An fcTL chunk."""

    sequence: int
    width: int
    height: int
    left: int = 0
    top: int = 0
    delay_numerator: int = 0
    delay_denominator: int = 0
    dispose: int = 0
    blend: int = 0


def is_deep(path: Path) -> bool:
    head = first_bytes(path, _BIT_DEPTH_OFFSET + 1)
    return head.startswith(_MAGIC) and head[_BIT_DEPTH_OFFSET:] == b"\x10"


def encode(pixels: Array, profile: bytes | None, dpi: Sequence[float] | None) -> bytes:
    """A file of uint16 `(H,W,3 or 4)`, with an ICC profile and a resolution."""
    import imagecodecs

    header, *rest = _chunks(bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels))))
    added = []
    if profile:
        added.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(profile)))
    if dpi:
        per_metre = (round(dots / METRES_PER_INCH) for dots in dpi)
        added.append((b"pHYs", struct.pack(">IIB", *per_metre, 1)))
    return _MAGIC + b"".join(_chunk(*chunk) for chunk in (header, *added, *rest))


def frames(path: Path) -> Iterator[Array]:
    """Each frame as it is shown, `(H,W,C)` with any alpha last. Pillow numbers them alike."""
    canvas = None
    for control, patch in _patches(path.read_bytes()):
        if canvas is None:
            canvas = np.zeros_like(patch)
        region = canvas[control.top :, control.left :][: control.height, : control.width]
        before = region.copy()
        has_alpha = patch.shape[-1] in (2, 4)
        region[...] = _over(patch, before) if control.blend == _OVER and has_alpha else patch
        yield canvas.copy()
        if control.dispose == _CLEAR:
            region[...] = 0
        elif control.dispose == _RESTORE:
            region[...] = before


def _patches(content: bytes) -> Iterator[tuple[_Control, Array]]:
    """The part of the picture that each frame stores, decoded as a PNG of its own."""
    import imagecodecs

    chunks = list(_chunks(content))
    header = chunks[0][1]
    width, height = struct.unpack_from(">II", header)
    transparency = b"".join(_chunk(kind, data) for kind, data in chunks if kind == b"tRNS")
    # A first picture with no fcTL is no part of the animation, and leaves nothing behind.
    control = _Control(0, width, height, dispose=_CLEAR)
    parts = []
    for kind, data in chunks:
        if kind in (b"IDAT", b"fdAT"):
            parts.append(_chunk(b"IDAT", data if kind == b"IDAT" else data[4:]))
        if kind in (b"fcTL", b"IEND") and parts:
            own_header = _chunk(b"IHDR", struct.pack(">II", *control[1:3]) + header[8:])
            still = b"".join([_MAGIC, own_header, transparency, *parts, _chunk(b"IEND", b"")])
            yield control, np.atleast_3d(imagecodecs.png_decode(still))
            parts = []
        if kind == b"fcTL":
            control = _Control(*struct.unpack(">5I2H2B", data))
        if control.left + control.width > width or control.top + control.height > height:
            raise InputError("it is damaged: a frame lies outside the picture")


def _chunks(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    offset = len(_MAGIC)
    kind = b""
    while kind != b"IEND":
        if offset + 8 > len(content):
            raise InputError("it is cut short: the end of its last frame is missing")
        length, kind = struct.unpack_from(">I4s", content, offset)
        yield kind, content[offset + 8 : offset + 8 + length]
        offset += length + 12


def _chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def _over(top: Array, bottom: Array) -> Array:
    """Both have straight alpha, and so has the result."""
    top_weight = top[..., -1:] / np.float32(_OPAQUE)
    bottom_weight = bottom[..., -1:] / np.float32(_OPAQUE) * (1 - top_weight)
    opacity = top_weight + bottom_weight
    weighted = top[..., :-1] * top_weight + bottom[..., :-1] * bottom_weight
    colors = weighted / np.where(opacity > 0, opacity, 1)
    return np.concatenate([colors, opacity * _OPAQUE], -1).round()
