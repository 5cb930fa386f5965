"""TIFF, with OME, ImageJ and GeoTIFF, by tifffile."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, ImageOps

from gpuseg.core.errors import InputError
from gpuseg.io.content import ORIENTATION_TAG, Array, Content, Pages, Request, over_white, upright
from gpuseg.io.formats.pillow import own_limit

# Pixel scale, tie points, transformation, and the three parts of the coordinate system.
_GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737)
_MEANINGS: dict[str, Pages] = {"Z": "depth", "T": "time"}
_WHITE_IS_0, _GREY, _RGB, _PALETTE, _YCBCR = 0, 1, 2, 3, 6
# 999 is what Corel's programs write for plain alpha.
_PREMULTIPLIED, _ALPHAS = 1, (1, 2, 999)


def read(path: Path, request: Request) -> Content:
    import tifffile

    with tifffile.TiffFile(path) as file:
        found = _pictures(file)
        if not found:
            raise InputError("it holds no pages")
        if len(found) > 1:
            shapes = ", ".join(str(series.shape) for series in found[:8])
            pages = request.settle(len(found), f"{len(found)} pages of the shapes {shapes}")
            if isinstance(pages, int):
                return _series(path, file, found[pages], replace(request, pages=None))
            if len({(x.shape, x.dtype) for x in found}) > 1:
                raise InputError(
                    f"its pages differ in type or shape ({shapes}); give the number of one"
                )
            request.admit(len(found), *found[0].shape)
            parts = [_series(path, file, x, request).pixels for x in found]
            return Content.of_pages(np.stack([np.asarray(part) for part in parts]), pages)
        return _series(path, file, found[0], request)


def _pictures(file: Any) -> list[Any]:
    """Its series, without reduced copies and masks."""
    return [
        x for x in file.series if not (x.keyframe.is_reduced or x.keyframe.is_mask)
    ] or file.series


def page_axes(path: Path) -> int:
    """How many axes it has besides rows, columns and channels. Several series count as one."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        found = _pictures(file)
        return (len(found) > 1) + sum(axis not in "YXSC" for axis in found[0].axes)


def _series(path: Path, file: Any, series: Any, request: Request) -> Content:
    page, sizes = series.keyframe, dict(zip(series.axes, series.shape, strict=True))
    request.admit(*series.shape)
    if page.photometric not in (_WHITE_IS_0, _GREY, _RGB, _PALETTE) or (
        page.photometric == _PALETTE and series.axes == "YX" and page.bitspersample <= 8
    ):
        is_decoded = page.photometric == _YCBCR and page.compression.name == "JPEG"
        if not is_decoded and len(series.pages) == 1:
            with own_limit(), Image.open(path) as image:
                image.seek(page.index)
                return Content(ImageOps.exif_transpose(image))
        if not is_decoded:
            raise InputError(f"its pages are in {page.photometric.name}; save them as RGB or grey")

    lead = [index for index, axis in enumerate(series.axes) if axis not in "YXSC"]
    names = "".join(series.axes[index] for index in lead)
    count = math.prod(series.shape[index] for index in lead)
    found = f"{count} pages, with axes {series.axes} {series.shape}"
    if len(lead) > 2 or (len(lead) == 2 and not isinstance(request.pages, int)):
        raise InputError(
            f"it holds {found}; pick one along {names[0]} with pages=, or --pages NUMBER"
        )
    pages = request.settle(series.shape[lead[0]], found, _MEANINGS.get(names)) if lead else None

    order = [*lead, *(series.axes.index(axis) for axis in "YXCS" if axis in sizes)]
    pixels = series.asarray().transpose(order)
    pixels = _shown(pixels.reshape(*pixels.shape[: len(lead) + 2], -1), page, request)
    pixels = upright(pixels, page.tags.valueof(ORIENTATION_TAG, 1), len(lead))
    if len(lead) == 2:
        pixels, pages = pixels[pages], _MEANINGS.get(names[1], "depth")
    return Content.of_pages(pixels, pages, _spacing(file, page)) if lead else Content(pixels)


def _shown(pixels: Array, page: Any, request: Request) -> Array:
    """Channels last, as a viewer shows them."""
    white = None if pixels.dtype.kind == "f" else 2**page.bitspersample - 1
    if page.photometric == _PALETTE and not request.labels:
        colors = page.colormap.T
        return (colors >> 8 if colors.max() > 255 else colors).astype(np.uint8)[pixels[..., 0]]
    if page.photometric == _WHITE_IS_0 and not request.labels:
        pixels = ~pixels if pixels.dtype == bool else (white or pixels.max()) - pixels
    has_alpha = len(page.extrasamples) == 1 and page.extrasamples[0] in _ALPHAS
    if has_alpha and pixels.dtype.kind in "uf" and not request.keep_alpha:
        return over_white(pixels, premultiplied=page.extrasamples[0] == _PREMULTIPLIED, white=white)
    return pixels


def _spacing(file: Any, page: Any) -> tuple[float, ...] | None:
    """The size of a voxel, where OME or ImageJ states it."""
    import tifffile

    if file.is_ome:
        image = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
        facts = (image[0] if isinstance(image, list) else image)["Pixels"]
        units = {facts.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"}
        sizes = [facts.get(f"PhysicalSize{axis}", 0) * (len(units) == 1) for axis in "ZYX"]
    else:
        sizes = [(file.imagej_metadata or {}).get("spacing", 0)]
        sizes += [per_unit and 1 / per_unit for per_unit in reversed(page.resolution)]
    return tuple(map(float, sizes)) if all(size > 0 for size in sizes) else None


def geometry(path: Path) -> list[tuple[Any, ...]]:
    """The tags that place a GeoTIFF on the Earth, in the form that `write` takes."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        tags = file.pages.first.tags.values()
        return [(x.code, x.dtype, x.count, x.value, True) for x in tags if x.code in _GEO_TAGS]


def write(stream: BinaryIO, labels: Array, tags: list[tuple[Any, ...]]) -> None:
    """One grey page, or one for each slice."""
    import tifffile

    tifffile.imwrite(
        stream, labels, photometric="minisblack", compression="zlib", extratags=tags,
        metadata={"axes": "ZYX"[-labels.ndim :]},
    )  # fmt: skip
