"""HEIC and HEIF, by pillow-heif. Its libheif turns each picture upright."""

from pathlib import Path
from typing import Any

import numpy as np

from gpuseg.core.errors import InputError, import_extra
from gpuseg.core.tensors import Array
from gpuseg.image.raster import Raster
from gpuseg.io.content import Pages, Request, over_white, paged
from gpuseg.io.formats.base import Format
from gpuseg.io.geometry import Geometry

_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")


def _claims(path: Path, head: bytes) -> bool:
    """AVIF has the same container, and is left to Pillow."""
    return head[4:8] == b"ftyp" and head[8:12] in _BRANDS and b"avif" not in head[:40]


def _opened(path: Path) -> Any:
    """Not through Pillow, whose list of formats is global and whose colours have 8 bits."""
    return import_extra("pillow_heif", "heic").open_heif(path, convert_hdr_to_8bit=False)


def _describe(path: Path, request: Request) -> Geometry:
    is_stack = request.wants_stack and len(_opened(path)) > 1
    return Geometry(format="HEIC", lead="?" if is_stack else "", lossy=True)


def _read(path: Path, request: Request) -> Raster:
    file = _opened(path)
    pages = _requested_pages(file, request)
    if isinstance(pages, int):
        return paged(_decode([file[pages]], request), 0, geometry=_describe(path, request))
    return paged(_decode(list(file), request), pages, geometry=_describe(path, request))


def _requested_pages(file: Any, request: Request) -> Pages:
    """As the caller asks, or else the index of the primary picture."""
    count = len(file)
    pages = request.settle(count, f"{count} pictures", "time")
    if count == 1:
        return file.primary_index
    if request.pages is None:
        request.notes.append(f"of its {count} pictures the main one was read; see --pages")
        return file.primary_index
    return pages


def _decode(images: list[Any], request: Request) -> Array:
    """The pictures as `(N,H,W,C)`."""
    if len({(image.size, image.mode) for image in images}) > 1:
        raise InputError("its pictures differ in size or type; give the number of one")
    first = images[0]
    width, height = first.size
    bands, _, _ = first.mode.partition(";")  # Such as "RGB;16".
    request.admit(len(images), height, width, len(bands))
    pixels = np.stack([np.atleast_3d(np.asarray(image)) for image in images])
    if first.has_alpha and not request.keeps_alpha:
        white = _white_level(first, pixels)
        return over_white(pixels, request, premultiplied=first.premultiplied_alpha, white=white)
    return pixels


def _white_level(image: Any, pixels: Array) -> int:
    """pillow-heif widens 10 or 12 bits to 16 by a shift, which leaves the low bits 0."""
    bits = image.info["bit_depth"]
    return (2**bits - 1) << (8 * pixels.itemsize - bits)


FORMAT = Format("HEIC", (".heic", ".heif", ".hif"), _claims, _describe, _read)
