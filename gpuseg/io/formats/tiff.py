"""TIFF, with OME, ImageJ and GeoTIFF, by tifffile."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.image.raster import Raster
from gpuseg.io.content import (
    Pages,
    Request,
    has_data,
    opaque_level,
    over_white,
    paged,
    raster_of,
    upright,
)  # fmt: skip
from gpuseg.io.formats import pillow, tiff_header
from gpuseg.io.formats.base import Format, beside
from gpuseg.io.geometry import Geometry

_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_MEANINGS: dict[str, Pages] = {"Z": "depth", "T": "time", "C": "channels"}
_WHITE_IS_0, _GREY, _RGB, _PALETTE, _YCBCR = 0, 1, 2, 3, 6
# 999 is what Corel's programs write for plain alpha.
_PREMULTIPLIED, _ALPHAS = 1, (1, 2, 999)
_NODATA = 42113


def _opened(path: Path) -> Any:
    import tifffile

    return tifffile.TiffFile(path)


def _pictures(file: Any, request: Request) -> list[Any]:
    """Its series, without reduced copies and masks."""
    tiff_header.check_directories(file)
    tiff_header.admit_stated(file, request)
    full = [x for x in file.series if not (x.keyframe.is_reduced or x.keyframe.is_mask)]
    return full or file.series


def _axes(series: Any, request: Request) -> str:
    """As tifffile has them, unless an array with its channels last was saved as many narrow pages."""
    axes, shape = series.axes, series.shape
    if series.kind == "shaped" and axes.endswith("QYX") and request.pages in (None, "channels"):
        least = min(shape[-3:-1])
        if (
            4 * shape[-1] <= least
            and (shape[-1] <= 4 or request.pages)
            and request.view == "picture"
        ):
            request.notes.append(
                f"read with its channels last, {shape}; --pages depth takes it as stored"
            )
            return axes[:-3] + "YXS"
    return axes


def _describe(path: Path, request: Request) -> Geometry:
    with _opened(path) as file:
        found = _pictures(file, request)
        axes = _axes(found[0], request)
        lead = "?" * (len(found) > 1) + "".join(
            x if x in "ZT" else "?" for x in axes if x not in "YXSC"
        )
        lead = lead or "?" * ("C" in axes and request.pages in ("depth", "time"))
        return tiff_header.geometry_of(file, found[0], lead)


def _side_files(path: Path, request: Request) -> list[Path]:
    """The other files of an OME set, and GDAL's mask."""
    with _opened(path) as file:
        names = re.findall(r"FileName\s*=\s*\"([^\"/\\]+)\"", file.ome_metadata or "")
    return beside(path, f"{path.name}.msk", *dict.fromkeys(names))


def _read(path: Path, request: Request) -> Raster:
    with _opened(path) as file:
        found = _pictures(file, request)
        if len(found) == 1:
            return _series(path, file, found[0], request)
        shapes = ", ".join(str(series.shape) for series in found[:8])
        pages = request.settle(len(found), f"{len(found)} pages of the shapes {shapes}")
        plain = replace(request, pages=None)
        if isinstance(pages, int):
            return _series(path, file, found[pages], plain)
        if len({(x.shape, x.dtype) for x in found}) > 1 or set(found[0].axes) - set("YXSC"):
            raise InputError(
                f"its pages differ in type or shape ({shapes}); give the number of one"
            )
        request.admit(len(found), *found[0].shape)
        parts = [_series(path, file, series, plain) for series in found]
    valid = np.stack([np.ones(x.sizes("YX"), bool) if x.valid is None else x.valid for x in parts])
    stack = np.stack([np.moveaxis(x.values.numpy(), 0, -1) for x in parts])
    return paged(stack, pages, valid=valid, spacing=parts[0].spacing, geometry=parts[0].geometry)


def _series(path: Path, file: Any, series: Any, request: Request) -> Raster:
    request.admit(*series.shape)
    tiff_header.check_planes(file, series)
    page, axes = series.keyframe, _axes(series, request)
    lead = [index for index, axis in enumerate(axes) if axis not in "YXSC"]
    if not lead and "C" in axes and request.pages not in (None, "channels"):
        lead = [axes.index("C")]
    names, counts = "".join(axes[x] for x in lead), [series.shape[x] for x in lead]
    found = f"{math.prod(counts)} pages, with axes {axes} {series.shape}" if lead else "one picture"
    is_film = sorted(names) == ["T", "Z"] and request.pages in (None, "time", "depth")
    if len(lead) > 2 or (len(lead) == 2 and not is_film and not isinstance(request.pages, int)):
        raise InputError(
            f"it holds {found}; pick one along {names[0]} with pages=, or --pages NUMBER"
        )
    pages = request.settle(counts[0] if lead else 1, found, _MEANINGS.get(names[:1]))
    lead = lead[::-1] if is_film and names == "ZT" else lead
    geometry = tiff_header.geometry_of(file, series, names)

    is_decoded = page.photometric == _YCBCR and page.compression.name == "JPEG"
    if page.photometric not in (_WHITE_IS_0, _GREY, _RGB, _PALETTE) and not is_decoded:
        if len(series.pages) > 1:
            raise InputError(f"its pages are in {page.photometric.name}; save them as RGB or grey")
        with pillow.own_limit(), Image.open(path) as image:
            image.seek(page.index)
            image.load()  # This turns it upright.
            pixels = pillow.pixels_of(image, request)
        return raster_of(pixels, "YXC", spacing=geometry.spacing, geometry=geometry)

    rest = [axes.index(axis) for axis in "YXCS" if axis in axes and axes.index(axis) not in lead]
    pixels = series.asarray().transpose([*lead, *rest])
    pixels = pixels.reshape(*pixels.shape[: len(lead) + 2], -1)
    pixels, valid = _shown(pixels, page, geometry, request, _mask(path, file, pixels.shape[:-1]))
    pixels = upright(pixels, geometry.orientation, len(lead))
    valid = None if valid is None else upright(valid, geometry.orientation, len(lead))
    facts: dict[str, Any] = {"spacing": geometry.spacing, "geometry": geometry}
    if is_film or not lead:
        return raster_of(pixels, "TZYXC" if lead else "YXC", valid=valid, **facts)
    if len(lead) == 2:
        pixels, valid = pixels[pages], None if valid is None else valid[pages]
        pages = _MEANINGS.get(names[1], "depth")
    return paged(pixels, pages, valid=valid, **facts)


def _mask(path: Path, file: Any, shape: tuple[int, ...]) -> Array | None:
    """GDAL's, as a page of the file or in a file beside it."""
    masks = [x.asarray() for x in file.series if x.keyframe.is_mask and x.shape == shape[-2:]]
    for other in beside(path, f"{path.name}.msk"):
        with _opened(other) as twin:
            masks += [twin.pages.first.asarray()] if twin.pages.first.shape == shape[-2:] else []
    return np.broadcast_to(masks[0] > 0, shape) if masks else None


def _shown(
    pixels: Array, page: Any, geometry: Geometry, request: Request, valid: Array | None
) -> tuple[Array, Array | None]:
    """Channels last, as a viewer shows them, and where there is data."""
    has_alpha = bool(page.extrasamples) and page.extrasamples[-1] in _ALPHAS
    has_alpha &= pixels.shape[-1] == page.samplesperpixel
    colors = pixels[..., : pixels.shape[-1] - has_alpha]
    if (nodata := str(page.tags.valueof(_NODATA, "")).strip()) and valid is None:
        valid = has_data(colors, float(nodata.replace(",", ".")))
    if request.view == "numbers":
        return pixels, valid
    white = 2**page.bitspersample - 1 if pixels.dtype.kind == "u" else None
    if page.photometric == _PALETTE:
        table = page.colormap.T
        return (table >> 8 if table.max() > 255 else table).astype(np.uint8)[
            pixels[..., 0].astype(int)
        ], valid
    if page.photometric == _WHITE_IS_0:
        if pixels.dtype.kind == "f":
            colors[...] = np.nanmax(colors if valid is None else colors[valid], initial=0) - colors
        else:
            colors[...] = ~colors if white is None else white - colors
    if not has_alpha or request.keeps_alpha:
        return pixels, valid

    alpha = pixels[..., -1]
    # GDAL writes 255 for opaque, whatever the type.
    opaque = 255 if geometry.map_tags and alpha.max() == 255 else white or opaque_level(pixels)
    is_opacity = ((alpha == 0) | (alpha == opaque)).mean() > 0.5 and alpha.max() == opaque
    if geometry.map_tags and is_opacity:
        return colors, alpha > 0 if valid is None else valid & (alpha > 0)
    # Libraries tag any fourth band as alpha. Only drawings, of 8 bits a pixel, are often sheer all over.
    is_drawing = pixels.itemsize == 1 and page.planarconfig == 1 and not geometry.map_tags
    is_drawing |= (premultiplied := page.extrasamples[-1] == _PREMULTIPLIED)
    if (is_opacity or is_drawing) and len(page.extrasamples) == 1 and pixels.dtype.kind in "uf":
        return over_white(pixels, request, premultiplied=premultiplied, white=white), valid
    request.notes.append(
        "its last band is tagged as alpha but looks like data, and was kept as a band"
    )
    return pixels, valid


def write(stream: BinaryIO, labels: Array, like: Geometry, valid: Array | None) -> None:
    """One grey page, or one for each slice. −1 is GDAL's nodata; `valid` is for a mask, which has none."""
    import tifffile

    axes = (like.lead if len(like.lead) == labels.ndim - 2 else "TZ"[4 - labels.ndim :]) + "YX"
    tags = [*like.map_tags, *[(_NODATA, "s", 0, "-1", True)] * bool(labels.min() == -1)]
    options: dict[str, Any] = {"metadata": {"axes": axes}}
    if not like.map_tags and (like.spacing or like.interval):
        options = _calibrated(labels, axes, like)
    kind = {key: options.pop(key, False) for key in ("ome", "imagej")}
    with tifffile.TiffWriter(stream, **kind) as writer:
        writer.write(
            labels, photometric="minisblack", compression="zlib", extratags=tags, **options
        )
        if valid is not None and labels.ndim == 2 and not any(kind.values()):
            writer.write(
                valid, photometric="mask", subfiletype=4, compression="zlib", metadata=None
            )


def _calibrated(labels: Array, axes: str, like: Geometry) -> dict[str, Any]:
    """In the source's own dialect, where that can hold these labels."""
    sizes = dict(zip("XYZ"[: 2 + ("Z" in axes)], reversed(like.spacing or ()), strict=False))
    facts: dict[str, Any] = {"axes": axes}
    options = {"metadata": facts, "resolution": (1 / sizes.get("X", 1), 1 / sizes.get("Y", 1))}
    if "Z" not in sizes and not like.interval and like.format not in ("OME-TIFF", "ImageJ"):
        if like.unit == "mm":
            return options | {"resolution": (10 / sizes["X"], 10 / sizes["Y"]), "resolutionunit": 3}
        if like.unit in (None, "inch", "cm"):
            return options | {"resolutionunit": {None: 1, "inch": 2, "cm": 3}[like.unit]}
    if like.format == "OME-TIFF" or labels.itemsize > 2:
        unit = {"um": "µm", "micron": "µm", "inch": "in", None: "pixel"}.get(like.unit, like.unit)
        for axis, size in sizes.items():
            facts |= {f"PhysicalSize{axis}": size, f"PhysicalSize{axis}Unit": unit}
        facts |= {"TimeIncrement": like.interval} if like.interval else {}
        return {"ome": True, "metadata": facts}
    unit = like.unit and re.sub("[µμ]", "u", like.unit).encode("ascii", "ignore").decode()
    stated = {"unit": unit, "spacing": sizes.get("Z"), "finterval": like.interval}
    facts |= {key: value for key, value in stated.items() if value}
    return options | {"imagej": True}


FORMAT = Format(
    "TIFF",
    (".tif", ".tiff", ".btf", ".svs"),
    lambda path, head: head.startswith(_MARKS),
    _describe,
    _read,
    _side_files,
)
