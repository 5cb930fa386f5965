"""From a TIFF's samples to what a viewer shows: palettes, inversion, alpha and nodata."""

from typing import Any

import numpy as np

from gpuseg.core.tensors import Array
from gpuseg.io.content import Pixels, Request, opaque_level, over_white, without_nodata
from gpuseg.io.formats.tiff import tags
from gpuseg.io.geometry import Geometry

# The values of PhotometricInterpretation.
_WHITE_IS_ZERO = 0
_BLACK_IS_ZERO = 1
_RGB = 2
_PALETTE = 3
_YCBCR = 6
# The values of ExtraSamples. Corel's programs write 999 for straight alpha.
_PREMULTIPLIED_ALPHA = 1
_ALPHAS = (_PREMULTIPLIED_ALPHA, 2, 999)
# The value of PlanarConfiguration for samples that lie pixel by pixel.
_INTERLEAVED = 1


def is_supported(page: Any) -> bool:
    """Whether tifffile gives this page as grey levels, RGB or a palette's indices."""
    if page.photometric == _YCBCR:
        return page.compression.name == "JPEG"
    return page.photometric in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE)


def interpret(pixels: Pixels, page: Any, geometry: Geometry, request: Request) -> Pixels:
    """The samples, with channels last, in the requested view. They may be changed in place."""
    values, valid = pixels
    has_alpha = _has_alpha(values, page)
    colors = values[..., :-1] if has_alpha else values
    if (nodata := _nodata(page)) is not None:
        measured = without_nodata(colors, nodata, request)
        if measured.values is not colors:
            colors[...] = measured.values
        # GDAL too goes by the mask, where there are both.
        valid = measured.valid if valid is None else valid
    if request.view == "numbers":
        return Pixels(values, valid)
    if page.photometric == _PALETTE:
        return Pixels(_palette_colors(values[..., 0], page), valid)
    if page.photometric == _WHITE_IS_ZERO:
        colors[...] = _inverted(colors, valid, page)
    if has_alpha and not request.keeps_alpha:
        return _apply_alpha(Pixels(values, valid), page, geometry, request)
    return Pixels(values, valid)


def _has_alpha(values: Array, page: Any) -> bool:
    if not page.extrasamples or page.extrasamples[-1] not in _ALPHAS:
        return False
    return values.shape[-1] == page.samplesperpixel


def _nodata(page: Any) -> float | None:
    text = str(page.tags.valueof(tags.GDAL_NODATA, "")).strip()
    return float(text.replace(",", ".")) if text else None


def _white_level(values: Array, page: Any) -> int | None:
    """The greatest value of unsigned samples, which may have fewer bits than their type."""
    if values.dtype.kind != "u":
        return None
    return 2**page.bitspersample - 1


def _palette_colors(indices: Array, page: Any) -> Array:
    table = page.colormap.T
    # The standard asks for 16 bits, but some programs write 8.
    if table.max() > 255:
        table = table >> 8
    return table.astype(np.uint8)[indices.astype(int)]


def _inverted(colors: Array, valid: Array | None, page: Any) -> Array:
    if colors.dtype.kind == "f":
        known = colors if valid is None else colors[valid]
        return np.nanmax(known, initial=0) - colors
    white = _white_level(colors, page)
    return ~colors if white is None else white - colors


def _apply_alpha(pixels: Pixels, page: Any, geometry: Geometry, request: Request) -> Pixels:
    """Use the last band as a map's mask or as opacity, or leave it if it seems to be data."""
    values, valid = pixels
    alpha = values[..., -1]
    is_map = bool(geometry.map_tags)
    white = _white_level(values, page)
    is_opacity = _is_mostly_binary(alpha, white or opaque_level(values), is_map=is_map)
    if is_map and is_opacity:
        visible = alpha > 0
        return Pixels(values[..., :-1], visible if valid is None else valid & visible)

    premultiplied = page.extrasamples[-1] == _PREMULTIPLIED_ALPHA
    is_transparency = is_opacity or premultiplied or _is_drawing(values, page, is_map=is_map)
    if is_transparency and _can_blend(values, page):
        return Pixels(over_white(values, request, premultiplied=premultiplied, white=white), valid)
    request.notes.append(
        "its last band is tagged as alpha but looks like data, and was kept as a band"
    )
    return pixels


def _is_mostly_binary(alpha: Array, opaque: float, *, is_map: bool) -> bool:
    """Whether most pixels are fully clear or fully opaque, and some are opaque."""
    highest = alpha.max()
    # GDAL writes 255 for opaque, whatever the type.
    if is_map and highest == 255:
        opaque = 255
    return bool(((alpha == 0) | (alpha == opaque)).mean() > 0.5 and highest == opaque)


def _is_drawing(values: Array, page: Any, *, is_map: bool) -> bool:
    """Libraries tag any fourth band as alpha. Only 8-bit drawings are often translucent all over."""
    return values.itemsize == 1 and page.planarconfig == _INTERLEAVED and not is_map


def _can_blend(values: Array, page: Any) -> bool:
    return len(page.extrasamples) == 1 and values.dtype.kind in "uf"
