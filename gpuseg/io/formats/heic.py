"""HEIC and HEIF, by pillow-heif. Its libheif turns each picture upright."""

from pathlib import Path
from typing import Any

import numpy as np

from gpuseg.core.errors import InputError, import_extra
from gpuseg.image.raster import Raster
from gpuseg.io.content import Request, over_white, paged
from gpuseg.io.formats.base import Format
from gpuseg.io.geometry import Geometry

_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")


def _opened(path: Path) -> Any:
    """Not through Pillow, whose list of formats is global and whose colours have 8 bits."""
    return import_extra("pillow_heif", "heic").open_heif(path, convert_hdr_to_8bit=False)


def _describe(path: Path, request: Request) -> Geometry:
    is_stack = request.pages in ("depth", "time") and len(_opened(path)) > 1
    return Geometry(format="HEIC", lead="?" * is_stack, lossy=True)


def _read(path: Path, request: Request) -> Raster:
    file = _opened(path)
    pages = request.settle(len(file), f"{len(file)} pictures", "time")
    if request.pages is None or len(file) == 1:
        pages = file.primary_index
        if len(file) > 1:
            request.notes.append(f"of its {len(file)} pictures the main one was read; see --pages")
    images = [file[pages]] if isinstance(pages, int) else list(file)
    if len({(image.size, image.mode) for image in images}) > 1:
        raise InputError("its pictures differ in size or type; give the number of one")
    request.admit(len(images), *images[0].size[::-1], len(images[0].mode.partition(";")[0]))
    pixels = np.stack([np.atleast_3d(np.asarray(image)) for image in images])
    if images[0].has_alpha and not request.keeps_alpha:
        pixels = over_white(pixels, request, premultiplied=images[0].premultiplied_alpha)
    return paged(pixels, 0 if isinstance(pages, int) else pages, geometry=_describe(path, request))


FORMAT = Format(
    "HEIC",
    (".heic", ".heif", ".hif"),
    lambda path, head: head[4:8] == b"ftyp" and head[8:12] in _BRANDS and b"avif" not in head[:40],
    _describe,
    _read,
)
