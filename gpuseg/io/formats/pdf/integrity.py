"""Refuse a page that is too large or not whole. PDFium would leave white what it cannot decode."""

import base64
import math
import re
import zlib
from typing import Any, NamedTuple

from gpuseg.core.errors import InputError
from gpuseg.io.content import MAX_VALUES, Request
from gpuseg.io.formats.pdf.document import pdfium
from gpuseg.io.formats.pdf.objects import Entries, name_of

# A byte of drawing commands takes PDFium about as much memory as this many values of a picture.
_VALUES_PER_COMMAND_BYTE = 16
# A picture's stream may hold four 16-bit samples a pixel, and this many bytes of headers.
_MAX_BYTES_PER_PIXEL = 9
_MAX_HEADER_BYTES = 1 << 24
_STRING = re.compile(rb"\((?:\\.|[^\\()])*+\)", re.DOTALL)
_DRAW_COMMAND = re.compile(rb"/([^\s/<>\[\]()]++)\s+Do(?![^\s/])")
_COMPONENTS = {"DeviceRGB": 3, "CalRGB": 3, "Lab": 3, "DeviceCMYK": 4}
_DEFLATE_FLUSH = b"\0\0\xff\xff"
_JPEG_SCAN = b"\xff\xda"
_JPEG_END = b"\xff\xd9"
_FAX_END = "000000000001" * 2


class _Decoded(NamedTuple):
    """A stream's data, and the first of its filters that was not undone."""

    data: bytes
    filter: str | None


def checked_pictures(page: Entries, request: Request) -> list[Entries]:
    """The pictures that a page draws, itself or through its forms, once all are found whole."""
    if not page.listed("Contents"):
        request.note_once("a page has no contents: it is blank, or they are lost")
    budget = max(request.max_values, MAX_VALUES) // _VALUES_PER_COMMAND_BYTE
    pictures = []
    seen = set()
    waiting = [(page.listed("Contents"), [page])]
    while waiting:
        streams, owners = waiting.pop()
        commands = _commands(streams, budget)
        budget -= len(commands)
        for name in dict.fromkeys(_DRAW_COMMAND.findall(_STRING.sub(b" ", commands))):
            item = _resource(name_of(name), owners)
            if item not in seen and item.get("Subtype") == "Form":
                waiting.append(([item], [item, *owners]))
            elif item not in seen and item.get("Subtype") == "Image":
                pictures.append(item)
            seen.add(item)
    for picture in pictures:
        for part in (picture, *masks_of(picture)):
            _check_picture(part, request)
    return pictures


def masks_of(picture: Entries) -> list[Entries]:
    masks = (picture.get("SMask"), picture.get("Mask"))
    return [mask for mask in masks if isinstance(mask, Entries)]


def size_of(picture: Entries) -> tuple[int, int]:
    """Its width and height in pixels."""
    return int(picture.get("Width", 0)), int(picture.get("Height", 0))


def check_decodes(image: Any, request: Request) -> None:
    """For one of PDFium's image objects, which may also lie inline among the commands."""
    width, height = image.get_px_size()
    request.admit(height, width)
    raw = pdfium().raw
    bitmap = raw.FPDFImageObj_GetBitmap(image)
    if not bitmap:
        raise InputError("it is damaged: a picture in it cannot be decoded")
    raw.FPDFBitmap_Destroy(bitmap)


def _commands(streams: list[Any], budget: int) -> bytes:
    parts = []
    for stream in streams:
        if not isinstance(stream, Entries):
            raise InputError("it is damaged: a part of a page's contents is missing")
        decoded = _decoded(stream, budget, "a page's contents")
        budget -= len(decoded.data)
        if decoded.filter is None:
            parts.append(decoded.data)
    return b"\n".join(parts)


def _resource(name: str, owners: list[Entries]) -> Entries:
    for owner in owners:
        item = owner.dictionary("Resources").dictionary("XObject").get(name)
        if isinstance(item, Entries):
            return item
    raise InputError(f"it is damaged: a page draws {name!r}, which is missing")


def _check_picture(picture: Entries, request: Request) -> None:
    width, height = size_of(picture)
    components = _components(picture)
    request.admit(height, width, components)
    bits = picture.get("BitsPerComponent", 1)
    if bits > 8:
        request.note_once(f"a picture in it has {bits:.0f} bits, of which 8 are drawn")
    limit = _MAX_BYTES_PER_PIXEL * width * height + _MAX_HEADER_BYTES
    data, codec = _decoded(picture, limit, "a picture")
    is_short = codec is None and len(data) < height * math.ceil(width * components * bits / 8)
    is_unfinished = codec == "DCTDecode" and data.rfind(_JPEG_END) <= data.rfind(_JPEG_SCAN)
    if is_short or is_unfinished:
        raise InputError("it is damaged: a picture in it is cut short")
    if codec == "CCITTFaxDecode" and _lacks_fax_end(picture, data):
        request.note_once("a fax-coded picture in it has no end mark, and may be cut short")


def _components(picture: Entries) -> int:
    """The samples in a pixel, or 1 if that is not known."""
    family, *details = picture.listed("ColorSpace") or [None]
    if family == "ICCBased" and details:
        return int(details[0].get("N", 1))
    return _COMPONENTS.get(family, 1)


def _lacks_fax_end(picture: Entries, data: bytes) -> bool:
    """Group 4 data end in a mark, unless their parameters say that they do not."""
    stated = [item for item in picture.listed("DecodeParms") if isinstance(item, Entries)]
    if not stated or stated[-1].get("K", 0) >= 0 or not stated[-1].get("EndOfBlock", True):
        return False
    # Anywhere, since Pillow leaves a TIFF directory after it. No run's code can look like it.
    return _FAX_END not in f"{int.from_bytes(data):0{8 * len(data)}b}"


def _decoded(stream: Entries, limit: int, what: str) -> _Decoded:
    data = stream.data
    for name in stream.listed("Filter"):
        if name == "FlateDecode":
            data = _inflated(data, limit, what)
        elif name == "ASCII85Decode":
            data = _from_ascii85(data, what)
        else:
            return _Decoded(data, name)
    return _Decoded(data, None)


def _from_ascii85(data: bytes, what: str) -> bytes:
    try:
        return base64.a85decode(data.partition(b"~")[0])
    except ValueError as error:
        raise InputError(f"it is damaged: {what} in it cannot be decoded ({error})") from error


def _inflated(data: bytes, limit: int, what: str) -> bytes:
    """Some programs leave out the checksum, or flush the stream and never close it."""
    inflater = zlib.decompressobj(-zlib.MAX_WBITS)
    try:
        plain = inflater.decompress(data[2:], max(limit, 0) + 1)
    except zlib.error as error:
        raise InputError(f"it is damaged: {what} cannot be decompressed") from error
    if len(plain) > limit:
        raise InputError(f"{what} in it would take more than {limit:,} bytes, over the limit")
    if data.strip() and not (inflater.eof or data.endswith(_DEFLATE_FLUSH)):
        raise InputError(f"it is damaged: the data of {what} are cut short")
    checksum = inflater.unused_data[:4]
    if len(checksum) == 4 and int.from_bytes(checksum) != zlib.adler32(plain):
        raise InputError(f"it is damaged: the data of {what} fail their checksum")
    return plain
