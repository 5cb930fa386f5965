"""TIFF, with OME, ImageJ and GeoTIFF, by tifffile."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.image.raster import Raster
from gpuseg.io.content import Pixels, Request, paged, raster_of
from gpuseg.io.formats import georeference, pillow
from gpuseg.io.formats.base import Format, beside
from gpuseg.io.formats.tiff import integrity, photometric
from gpuseg.io.formats.tiff.header import geometry_of
from gpuseg.io.formats.tiff.layout import PLANE_AXES, Layout, axes_of, layout_of, leading_axes
from gpuseg.io.formats.tiff.series import pictures_in
from gpuseg.io.formats.tiff.writer import write
from gpuseg.io.geometry import Geometry

__all__ = ["FORMAT", "write"]

_MAGIC_NUMBERS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_MAX_LISTED_SHAPES = 8


def _claims(path: Path, head: bytes) -> bool:
    return head.startswith(_MAGIC_NUMBERS)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Faulty tags make tifffile raise errors of any kind, which alone would explain nothing."""
    import tifffile

    try:
        with tifffile.TiffFile(path) as file:
            yield file
    except (InputError, OSError, MemoryError, ImportError):
        raise
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise InputError(f"it is damaged, or a TIFF of an unknown kind ({cause})") from error


def _describe(path: Path, request: Request) -> Geometry:
    with _opened(path) as file:
        all_series = pictures_in(file, request)
        first = all_series[0]
        lead = leading_axes(axes_of(first, request), len(all_series), request)
        return georeference.placed(geometry_of(file, first, lead), path, request)


def _side_files(path: Path, request: Request) -> list[Path]:
    """The other files of an OME set, GDAL's mask, and those that place it on a map."""
    with _opened(path) as file:
        others = [path.with_name(other.name) for other in integrity.ome_set(file)]
    return beside(path, f"{path.name}.msk") + others + georeference.side_files(path)


def _read(path: Path, request: Request) -> Raster:
    with _opened(path) as file:
        all_series = pictures_in(file, request)
        if len(all_series) == 1:
            return _read_series(path, file, all_series[0], request)
        return _read_series_as_pages(path, file, all_series, request)


def _read_series_as_pages(path: Path, file: Any, all_series: list[Any], request: Request) -> Raster:
    """One of several series, or a stack of them all."""
    count = len(all_series)
    shapes = ", ".join(str(series.shape) for series in all_series[:_MAX_LISTED_SHAPES])
    if not isinstance(request.pages, int) and not _are_stackable(all_series):
        raise InputError(
            f"its {count} pages differ in type or shape ({shapes}); give the number of one, "
            "as pages= or --pages"
        )
    pages = request.settle(count, f"{count} pages of the shapes {shapes}")
    page_request = replace(request, pages=None)
    if isinstance(pages, int):
        return _read_series(path, file, all_series[pages], page_request)
    request.admit(count, *all_series[0].shape)
    planes = [_read_series(path, file, series, page_request) for series in all_series]
    valid = np.stack([_valid_pixels(plane) for plane in planes])
    stack = np.stack([np.moveaxis(plane.values.numpy(), 0, -1) for plane in planes])
    return paged(stack, pages, valid=valid, spacing=planes[0].spacing, geometry=planes[0].geometry)


def _are_stackable(all_series: list[Any]) -> bool:
    """Whether all are single planes of one shape and type."""
    kinds = {(series.shape, series.dtype) for series in all_series}
    return len(kinds) == 1 and set(all_series[0].axes) <= set(PLANE_AXES)


def _valid_pixels(plane: Raster) -> Array:
    if plane.valid is None:
        return np.ones(plane.sizes("YX"), bool)
    return plane.valid.numpy()


def _read_series(path: Path, file: Any, series: Any, request: Request) -> Raster:
    request.admit(*series.shape)
    integrity.admit_tiles(series.keyframe, request)
    integrity.check_planes(file, series)
    layout = layout_of(series, request)
    geometry = georeference.placed(geometry_of(file, series, layout.page_names), path, request)
    if not photometric.is_supported(series.keyframe):
        values = _decode_with_pillow(path, series, layout, request)
        return raster_of(values, "YXC", spacing=geometry.spacing, geometry=geometry)

    values = layout.arrange(series.asarray())
    pixels = Pixels(values, _gdal_mask(path, file, values.shape[:-1], request))
    pixels = photometric.interpret(pixels, series.keyframe, geometry, request)
    pixels = pixels.upright(geometry.orientation, len(layout.page_names))
    return _as_raster(pixels, layout, geometry)


def _decode_with_pillow(path: Path, series: Any, layout: Layout, request: Request) -> Array:
    """For colour spaces such as CMYK and Lab, which tifffile does not convert."""
    page = series.keyframe
    if len(layout.page_names) == 1 and isinstance(layout.pages, int):
        page = series.pages[layout.pages]
    elif len(series.pages) > 1:
        raise InputError(f"its pages are in {page.photometric.name}; give the number of one")
    with pillow.own_limit(), Image.open(path) as image:
        image.seek(page.index)
        image.load()  # This turns it upright.
        return pillow.pixels_of(image, request)


def _gdal_mask(path: Path, file: Any, shape: tuple[int, ...], request: Request) -> Array | None:
    """The valid pixels by a mask page of the file, or by a `.msk` file beside it."""
    size = shape[-2:]
    masks = [each.keyframe for each in file.series if each.keyframe.is_mask and each.shape == size]
    arrays = [_mask_values(page, request) for page in masks[:1]]
    for mask_path in beside(path, f"{path.name}.msk"):
        with _opened(mask_path) as mask_file:
            if mask_file.pages.first.shape == size:
                arrays.append(_mask_values(mask_file.pages.first, request))
    if not arrays:
        return None
    return np.broadcast_to(arrays[0] > 0, shape)


def _mask_values(page: Any, request: Request) -> Array:
    integrity.admit_tiles(page, request)
    return page.asarray()


def _as_raster(pixels: Pixels, layout: Layout, geometry: Geometry) -> Raster:
    spacing = geometry.spacing
    if layout.is_volume_sequence or not layout.page_names:
        axes = "TZYXC" if layout.is_volume_sequence else "YXC"
        return raster_of(
            pixels.values, axes, valid=pixels.valid, spacing=spacing, geometry=geometry
        )
    meaning = layout.pages
    if len(layout.page_names) == 2:
        assert isinstance(layout.pages, int)
        pixels = pixels.select(layout.pages)
        meaning = layout.inner_meaning
    return paged(pixels.values, meaning, valid=pixels.valid, spacing=spacing, geometry=geometry)


FORMAT = Format("TIFF", (".tif", ".tiff", ".btf", ".svs"), _claims, _describe, _read, _side_files)
